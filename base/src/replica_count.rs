//! How many replicas a virtual peer should have.

/// How many members a virtual peer wants.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReplicaCount {
    pub ideal: usize,
    /// What it settles for on a network with fewer than `ideal` peers.
    pub fallback: usize,
}

impl ReplicaCount {
    /// The number to aim for, given how many peers could be members.
    pub fn target(self, usable_peers: usize) -> usize {
        if usable_peers >= self.ideal { self.ideal } else { self.fallback }
    }
}
