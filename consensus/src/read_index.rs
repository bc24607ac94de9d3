//! Linearizable reads that write nothing to the log.
//!
//! A leader may have been replaced without knowing it, and a new one may not yet know all that is decided.
//! So it notes where its log ends, has a majority confirm that it still leads, and reads once that much is decided.

use crate::leadership::Leader;

/// A leader's question: "was I still the leader just now, and is my log up to that moment decided?"
#[derive(Clone, Copy, Debug)]
pub struct ReadIndex {
    pub(crate) leader: Leader,
    pub(crate) probe: u64,
    /// Everything acknowledged before the read index was requested lies below this position.
    pub position: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadIndexState {
    Pending,
    Confirmed,
    /// The leadership or the epoch ended first.
    Lost,
}
