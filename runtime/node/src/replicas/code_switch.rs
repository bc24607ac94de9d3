//! How one leadership stands with the code that runs its shard.

use momonga_model::provenance::PeerRun;
use std::time::Duration;

use momonga_base::{PeerId, Time};
use momonga_consensus::Leader;

use super::standings::Standings;

/// What a leader does with calls.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Phase {
    /// They wait while it runs earlier entries, asks its members, or makes way for one that has come further.
    #[default]
    Settling,
    Serving,
    /// Writes wait while it hands the state to members with other code.
    HandingOver,
    /// They are refused for this reason: no member can run the log.
    Waiting(String),
}

#[derive(Default)]
pub struct CodeSwitch {
    pub leader: Option<Leader>,
    pub phase: Phase,
    pub phase_since: Time,
    /// It decides nothing until the log has been run this far.
    pub barrier: u64,
    /// Its state is known to have every acknowledged outcome.
    pub is_verified: bool,
    /// An operator has asked it to replay the log with its own code.
    pub is_replay_accepted: bool,
    /// Its entry that says so ends at the barrier.
    pub has_logged_replay: bool,
    pub hand_over: Option<HandOver>,
    /// How often it has asked another member to take over, and when it may again.
    pub transfers: (u32, Time),
    pub standings: Standings,
    pub health: CodeHealth,
}

/// It holds writes until these members can go on from the end of the log.
pub struct HandOver {
    pub successors: Vec<PeerId>,
    /// The entry that announces it has been proposed.
    pub is_logged: bool,
    /// The end of the log, once all of it is confirmed and names their methods.
    pub position: Option<u64>,
    /// Since when one of them has been ready.
    pub first_ready: Option<Time>,
    pub is_done: bool,
}

/// For `status`.
#[derive(Default)]
pub struct CodeHealth {
    pub is_degraded: bool,
    /// The code of other members has prevailed, and the hand-over has begun or is about to.
    pub is_outvoted: bool,
    pub standby: Vec<PeerId>,
    pub switch: Option<String>,
    /// The latest outcome that differed in another build, and the run that had it.
    pub difference: Option<(String, PeerRun)>,
    /// The latest sign that an actor is not deterministic, and when it was seen.
    pub finding: Option<(String, Time)>,
}

impl CodeSwitch {
    /// Whether the members and the leadership should be left as they are.
    pub fn is_under_way(&self) -> bool {
        self.leader.is_some() && (self.phase != Phase::Serving || self.health.is_outvoted)
    }

    pub fn phase_age(&self, now: Time) -> Duration {
        now - self.phase_since
    }
}
