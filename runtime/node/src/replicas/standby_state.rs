//! What a member remembers of its leader's questions about its code.

use momonga_base::{PeerId, Time};

use crate::wire::standing::AskStanding;

#[derive(Default)]
pub struct StandbyState {
    /// The latest question.
    pub asked: Option<(PeerId, AskStanding)>,
    /// The state counts as catching up until it has got here. Under load it never gets to the very end.
    pub catch_up_to: Option<u64>,
    /// What the leader was last told, and when.
    pub told: Option<(Progress, Time)>,
    /// It fetches a snapshot at this position or later, unless the offer lapses.
    pub wanted_snapshot: Option<(u64, Time)>,
    /// It has given up the leadership, and until then leaves it to others.
    pub resigned_until: Time,
}

/// The part of a standing whose change is news to the leader.
#[derive(Clone, Copy, PartialEq)]
pub struct Progress {
    pub is_catching_up: bool,
    pub obstacle_at: Option<u64>,
    /// Its state is sound as far as the leader had decided when it asked.
    pub has_arrived: bool,
}
