//! The number of a round of Paxos, as it is sent and stored.

use std::cmp::Ordering;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Ballot {
    /// 1, except in the zero ballot: the envelope names the epoch.
    pub config_id: u32,
    pub n: u32,
    /// Always 0.
    pub priority: u32,
    /// See [`crate::paxos::owner`].
    pub pid: u64,
}

/// It must agree with omnipaxos, where `config_id` counts for equality but not for order.
impl Ord for Ballot {
    fn cmp(&self, other: &Self) -> Ordering {
        (self.n, self.priority, self.pid).cmp(&(other.n, other.priority, other.pid))
    }
}

impl PartialOrd for Ballot {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}
