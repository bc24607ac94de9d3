//! The peer's side of a context, for native and sandboxed actors alike.

use momonga_base::Format;
use std::sync::Arc;

use compact_str::CompactString;

use crate::{
    abi::OWN_SERVICE,
    action::ActorAction,
    error::{Error, ErrorExt},
    group::{Group, GroupExt},
    hash::{digest, key_hash},
    limits,
    limits::{MAX_FUEL, MAX_TURN_BYTES, MIN_PERIOD_MILLIS},
};

/// One run of one method. All of it follows from the log, so it is alike on every member.
pub struct Turn {
    service: Arc<str>,
    pub key: CompactString,
    unix_millis: u64,
    /// Differs between any two virtual peers, even of different networks.
    origin: u128,
    /// Counts the virtual peer's turns.
    serial: u64,
    pub actions: Vec<ActorAction>,
    /// The first action that was refused. It fails the turn.
    pub fault: Option<Error>,
    /// The fuel that a sandboxed actor has left.
    pub fuel: u64,
    /// Of the shard's state. It decides what the actions weigh.
    pub format: Format,
    pub is_ordered: bool,
    draws: u64,
    action_bytes: usize,
}

impl Turn {
    #[inline]
    pub fn new(service: Arc<str>, key: CompactString, unix_millis: u64, origin: u128, serial: u64) -> Self {
        let (actions, fault, fuel) = (Vec::new(), None, MAX_FUEL);
        Self {
            service,
            key,
            unix_millis,
            origin,
            serial,
            actions,
            fault,
            fuel,
            format: Format::FIRST,
            is_ordered: false,
            draws: 0,
            action_bytes: 0,
        }
    }

    pub fn service(&self) -> &Arc<str> {
        &self.service
    }

    pub fn key(&self) -> &str {
        &self.key
    }

    pub fn unix_millis(&self) -> u64 {
        self.unix_millis
    }

    pub fn serial(&self) -> u64 {
        self.serial
    }

    /// The next random number.
    pub fn draw(&mut self) -> u128 {
        self.draws += 1;
        digest(&[&self.origin.to_le_bytes(), &self.serial.to_le_bytes(), &self.draws.to_le_bytes()])
    }

    pub fn new_group(&mut self) -> Group {
        let group = Group::new((self.service.clone(), key_hash(&self.key)), self.draw());
        let group = if self.is_ordered { group.with_key(&self.key) } else { group };
        self.act(Ok(ActorAction::CreateGroup(group.clone())));
        group
    }

    pub fn act(&mut self, action: Result<ActorAction, Error>) {
        match action.and_then(|action| self.complete(action)) {
            Ok(action) => self.actions.push(action),
            Err(error) => _ = self.fault.get_or_insert(error),
        }
    }

    fn complete(&mut self, mut action: ActorAction) -> Result<ActorAction, Error> {
        match &mut action {
            ActorAction::Send { service, key, .. } => {
                if **service == *OWN_SERVICE {
                    *service = self.service.clone();
                }
                if *service != self.service {
                    limits::check_own_name(service)?;
                }
                limits::check_name("key", key)?;
            }
            ActorAction::Perform { idempotency_key, .. } => *idempotency_key = self.draw(),
            ActorAction::Publish { topic, id, .. } => {
                limits::check_name("topic", topic)?;
                *id = self.draw() as u64;
            }
            ActorAction::Subscribe { topic, .. } => limits::check_name("topic", topic)?,
            ActorAction::SetTimer { name, delay, repeats, .. } => {
                limits::check_name("timer's name", name)?;
                *delay = if *repeats { MIN_PERIOD_MILLIS.max(*delay) } else { *delay };
            }
            // Unless the actor says otherwise, the call has had its effect by now.
            ActorAction::Reply { reply: Err(error), .. } if error.actor_error().is_none() => {
                *error = error.clone().maybe_applied(true);
            }
            _ => {}
        }
        self.action_bytes += action.weight(self.format);
        if self.action_bytes > MAX_TURN_BYTES {
            return Err(limits::too_large("what one call sends and schedules", MAX_TURN_BYTES));
        }
        Ok(action)
    }
}
