//! What one entry and one turn may use up. All of it follows from the log, so every member refuses the same calls.

use std::collections::BTreeSet;

use momonga_base::Format;
use momonga_model::{
    Error, ErrorCode, abi::ABORT, action::ActorAction, error::ErrorExt, limits::MAX_FUEL, method::MethodCall,
    travel::QUERY, turn::Turn,
};

use crate::{outbox::Outbox, settings::StateLimits, topics::TopicTable};

/// The most timers, and the most notices of topics, that one entry runs. More would keep calls waiting.
pub(crate) const MAX_FIRINGS_PER_ENTRY: usize = 1024;

// Clients are refused once the backlog reaches `StateLimits::backlog_bytes`. These are multiples of that.
/// Timers, notices and other actors' messages are held back, unless that could deadlock a ring of shards.
pub(crate) const HOLD_BACK_FACTOR: usize = 2;
/// Messages are held back even then.
pub(crate) const HARD_STOP_FACTOR: usize = 32;
/// The limit on the weight of callbacks, and on that of the handlers of topics.
pub(crate) const CALLBACKS_FACTOR: usize = 8;

/// Once timers, notices or a batch of messages have burnt this much, the rest of them wait for a later entry.
pub(crate) const YIELD_FUEL: u64 = MAX_FUEL;
/// Once an entry has burnt this much, its calls are refused.
pub(crate) const REFUSE_FUEL: u64 = 8 * MAX_FUEL;
/// Callbacks cannot be put off. So an entry that has burnt this much is in low-fuel mode: each turn gets [`LOW_FUEL`].
const LOW_FUEL_AFTER: u64 = 16 * MAX_FUEL;
const LOW_FUEL: u64 = MAX_FUEL / 1000;

/// Memory beyond the limit, so that a suspended method that has run into the limit can still be ended.
const ABORT_RESERVE_BYTES: u64 = 16 << 20;
/// Timers, messages, effects and callbacks may weigh [`StateLimits::sandboxed_bytes`] divided by this.
const PENDING_SHARE: u64 = 4;
// Each effect, move, fork and lookup of a name takes a task on the leader's peer.
const MAX_EFFECTS: usize = 10_000;
const MAX_MOVES_AND_FORKS: usize = 16;
const MAX_UNKNOWN_NAMES: usize = 256;
const MAX_SUBSCRIBED_TOPICS: usize = 4096;

/// What one turn may use up. Only sandboxed actors are held to it.
pub(crate) struct Quota {
    /// Goes down by what is burnt.
    pub fuel: u64,
    /// By how many bytes the actor may grow.
    pub room: u64,
}

impl Quota {
    /// For a turn in an entry that has burnt `fuel_burnt`, in a shard whose actors take `used_bytes`.
    pub fn new(method: &str, fuel_burnt: u64, used_bytes: u64, limits: &StateLimits) -> Self {
        let fuel = if fuel_burnt < LOW_FUEL_AFTER { MAX_FUEL } else { LOW_FUEL };
        let max_bytes = limits.sandboxed_bytes + if method == ABORT { ABORT_RESERVE_BYTES } else { 0 };
        Self { fuel, room: max_bytes.saturating_sub(used_bytes) }
    }
}

/// The entry's total of fuel at which notices or messages stop, if they begin at `fuel_burnt`. They have a share of
/// their own because timers come first in an entry, and must not be able to shut them out.
pub(crate) fn yield_after(fuel_burnt: u64) -> u64 {
    REFUSE_FUEL.min(fuel_burnt + YIELD_FUEL)
}

/// Refuses actions that would leave too much pending. Replies and the like are always let through.
///
/// `other_bytes` is the weight of what is pending outside the outbox.
pub(crate) fn check_sandboxed_actions(
    turn: &Turn,
    outbox: &Outbox,
    other_bytes: usize,
    limits: &StateLimits,
) -> Result<(), Error> {
    let moves_or_forks = |effect: &MethodCall| {
        effect.method.starts_with('_') && (effect.method != QUERY || turn.format < Format::SECOND)
    };
    let (mut bytes, mut effects, mut moves_and_forks, mut names) = (0, 0, 0, BTreeSet::new());
    for action in &turn.actions {
        match action {
            ActorAction::Send { service, .. } => {
                names.extend((service != turn.service() && !outbox.knows(service)).then_some(service))
            }
            ActorAction::Perform { effect, .. } => {
                (effects, moves_and_forks) =
                    (effects + 1, moves_and_forks + usize::from(moves_or_forks(effect)))
            }
            ActorAction::SetTimer { .. } | ActorAction::Publish { .. } => {}
            _ => continue,
        }
        bytes += action.weight(turn.format);
    }
    let pending = outbox.backlog_bytes() + outbox.callback_bytes() + other_bytes;
    let excess = if bytes > 0 && (pending + bytes) as u64 > limits.sandboxed_bytes / PENDING_SHARE {
        "timers, messages and callbacks"
    } else if effects > 0 && outbox.effects().len() + effects > MAX_EFFECTS {
        "effects"
    } else if moves_and_forks > 0
        && outbox.effects().filter(|it| moves_or_forks(&it.message)).count() + moves_and_forks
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

/// Refuses a turn, native or sandboxed, that would leave the shard with too many subscriptions.
pub(crate) fn check_subscriptions(
    turn: &Turn,
    topics: &TopicTable,
    limits: &StateLimits,
) -> Result<(), Error> {
    let (mut bytes, mut new) = (0, BTreeSet::new());
    for action in &turn.actions {
        if let ActorAction::Subscribe { topic, .. } = action {
            bytes += action.weight(turn.format) + turn.key.len();
            new.extend((!topics.is_subscribed(topic)).then_some(topic));
        }
    }
    let is_over = || {
        topics.subscribed_topics() + new.len() > MAX_SUBSCRIBED_TOPICS
            || topics.handler_bytes() + bytes > limits.backlog_bytes * CALLBACKS_FACTOR
    };
    if bytes > 0 && is_over() {
        let detail = "the actors of this shard have too many subscriptions; end some, or use more shards";
        return Err(Error::new(ErrorCode::TooLarge, detail));
    }
    Ok(())
}
