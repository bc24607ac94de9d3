//! What a peer tells its co-members of its machine, with every heartbeat.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Condition {
    /// Its own wall clock, whatever it thinks of that.
    pub unix_millis: u64,
    pub room: Room,
}

/// Which writes a peer's disk has room for, beside the snapshots that it must be able to take. Least first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Room {
    /// Services can still be removed.
    ForRemovals,
    /// Calls without arguments, such as `delete`.
    ForDeletes,
    ForSmallWrites,
    #[default]
    Enough,
}
