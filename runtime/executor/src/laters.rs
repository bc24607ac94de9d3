//! Who waits for the replies that actors owe.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use momonga_base::VirtualPeerId;
use momonga_model::{call::CallerId, service::ServiceRecord, shard_request::AttemptId};
use serde::{Deserialize, Serialize};

/// Longer than any client waits, or any idempotency key is promised. Actors wait without a limit.
const GIVE_UP_MILLIS: u64 = 15 * 60_000;
const MAX_WAITERS: usize = 100_000;

/// An actor's key, and the serial of the turn that first owed the reply.
pub(super) type LaterId = (String, u64);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Recipient {
    Call {
        /// Its place in the table of answers.
        call: (CallerId, u64),
        /// Its latest attempt, and the peer that made it.
        asker: (CallerId, AttemptId),
        idempotency_key: Option<u128>,
    },
    Actor {
        service: Arc<ServiceRecord>,
        shard: u16,
        key: String,
        callback: u64,
    },
}

/// The same for all attempts of one call.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Who {
    Call(CallerId, u64),
    Actor(VirtualPeerId, u64),
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Waiter {
    pub later: LaterId,
    pub recipient: Recipient,
    /// The age of the virtual peer at which it is given up.
    until: Option<u64>,
}

#[derive(Default)]
pub(super) struct Laters {
    waiters: BTreeMap<LaterId, BTreeMap<Who, Waiter>>,
    count: usize,
    by_expiry: BTreeSet<(u64, LaterId, Who)>,
}

impl Recipient {
    fn who(&self) -> Who {
        match self {
            Self::Call { call, .. } => Who::Call(call.0, call.1),
            Self::Actor { service, shard, callback, .. } => {
                Who::Actor(service.virtual_peer(*shard), *callback)
            }
        }
    }
}

impl Laters {
    pub fn is_full(&self) -> bool {
        self.count >= MAX_WAITERS
    }

    pub fn add(&mut self, later: LaterId, age: u64, recipient: Recipient) {
        let until = matches!(recipient, Recipient::Call { .. }).then_some(age + GIVE_UP_MILLIS);
        let until = self.remove(&later, recipient.who()).map_or(until, |earlier| earlier.until);
        self.restore(Waiter { later, recipient, until });
    }

    pub fn take(&mut self, later: &LaterId) -> Vec<Waiter> {
        let all: Vec<Who> = self.waiters.get(later).into_iter().flat_map(BTreeMap::keys).copied().collect();
        all.into_iter().filter_map(|who| self.remove(later, who)).collect()
    }

    /// Of one actor, or of all.
    pub fn take_all(&mut self, key: Option<&str>) -> Vec<Waiter> {
        let from_first = self.waiters.range((key.unwrap_or_default().to_owned(), 0)..).map(|(id, _)| id);
        let ids: Vec<_> = from_first.take_while(|id| key.is_none_or(|key| id.0 == key)).cloned().collect();
        ids.iter().flat_map(|id| self.take(id)).collect()
    }

    pub fn take_expired(&mut self, age: u64) -> Option<Waiter> {
        let (_, later, who) = self.by_expiry.first().filter(|(until, ..)| *until <= age)?.clone();
        self.remove(&later, who)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Waiter> {
        self.waiters.values().flat_map(BTreeMap::values)
    }

    pub fn restore(&mut self, waiter: Waiter) {
        let who = waiter.recipient.who();
        self.by_expiry.extend(waiter.until.map(|until| (until, waiter.later.clone(), who)));
        self.count +=
            usize::from(self.waiters.entry(waiter.later.clone()).or_default().insert(who, waiter).is_none());
    }

    fn remove(&mut self, later: &LaterId, who: Who) -> Option<Waiter> {
        let waiters = self.waiters.get_mut(later)?;
        let waiter = waiters.remove(&who)?;
        if waiters.is_empty() {
            self.waiters.remove(later);
        }
        self.count -= 1;
        waiter.until.map(|until| self.by_expiry.remove(&(until, later.clone(), who)));
        Some(waiter)
    }
}
