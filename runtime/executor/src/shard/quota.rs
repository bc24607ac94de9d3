//! What a shard's sandboxed actors may use up. All of it follows from the log, so every member refuses the same calls.

use std::collections::BTreeSet;

use momonga_model::{
    Error, ErrorCode, abi::ABORT, action::ActorAction, error::ErrorExt, limits::MAX_FUEL, turn::Turn,
};

use crate::{cell::Quota, outbox::Outbox, shard::Shard};

/// Once an entry has burnt this much, its timers and letters wait for the next. At the second, calls are refused.
pub(super) const YIELD_FUEL: u64 = MAX_FUEL;
pub(super) const REFUSE_FUEL: u64 = 8 * MAX_FUEL;
/// Callbacks cannot be put off. So from here on, each gets very little.
const LOW_FUEL_AFTER: u64 = 16 * MAX_FUEL;
const LOW_FUEL: u64 = MAX_FUEL / 1000;
/// Beyond the limit on memory, so that a method can be ended for having met that.
const ABORT_RESERVE_BYTES: u64 = 16 << 20;
/// Timers, letters, effects and callbacks may weigh this part of what the actors may.
const PENDING_SHARE: u64 = 4;
/// The leader's peer has an errand for each of these.
const MAX_EFFECTS: usize = 10_000;
const MAX_MOVES_AND_FORKS: usize = 16;
const MAX_UNKNOWN_NAMES: usize = 256;

impl Shard {
    pub(super) fn quota(&self, method: &str) -> Quota {
        let fuel = if self.fuel_burnt < LOW_FUEL_AFTER { MAX_FUEL } else { LOW_FUEL };
        let most =
            self.settings.limits.sandboxed_bytes + if method == ABORT { ABORT_RESERVE_BYTES } else { 0 };
        Quota { fuel, room: most.saturating_sub(self.header.sandboxed_bytes) }
    }
}

/// Refuses actions that would leave too much pending. Replies and the like are always let through.
pub(super) fn check_actions(
    turn: &Turn,
    outbox: &Outbox,
    other_bytes: usize,
    sandboxed_bytes: u64,
) -> Result<(), Error> {
    let (mut bytes, mut effects, mut moves_and_forks, mut names) = (0, 0, 0, BTreeSet::new());
    for action in &turn.actions {
        match action {
            ActorAction::Send { service, .. } => {
                names.extend((service != turn.service() && !outbox.knows(service)).then_some(service))
            }
            ActorAction::Perform { effect, .. } => {
                (effects, moves_and_forks) =
                    (effects + 1, moves_and_forks + usize::from(effect.method.starts_with('_')))
            }
            ActorAction::SetTimer { .. } | ActorAction::Publish { .. } => {}
            _ => continue,
        }
        bytes += action.weight();
    }
    let pending = outbox.backlog_bytes() + outbox.callback_bytes() + other_bytes;
    let excess = if bytes > 0 && (pending + bytes) as u64 > sandboxed_bytes / PENDING_SHARE {
        "timers, messages and callbacks"
    } else if effects > 0 && outbox.effects().len() + effects > MAX_EFFECTS {
        "effects"
    } else if moves_and_forks > 0
        && outbox.effects().filter(|it| it.message.method.starts_with('_')).count() + moves_and_forks
            > MAX_MOVES_AND_FORKS
    {
        "moves and forks"
    } else if !names.is_empty() && outbox.unbound_names() + names.len() > MAX_UNKNOWN_NAMES {
        "services to look for"
    } else {
        return Ok(());
    };
    Err(Error::new(
        ErrorCode::TooLarge,
        format!("the actors of this shard have too many {excess} pending; ask for fewer at a time"),
    ))
}
