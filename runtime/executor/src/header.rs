//! The few numbers and flags that belong to a shard as a whole.

use momonga_model::{change::ForkOrigin, code::Code};
use serde::{Deserialize, Serialize};

use crate::cell::Cell;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct ShardHeader {
    /// The version of the actor's code.
    pub version: u32,
    /// The number of turns so far.
    pub serial: u64,
    /// The latest stamp of any entry, in milliseconds since 1970.
    pub time: u64,
    /// The service is being removed, so the shard runs no more calls.
    pub closed: bool,
    /// The memory that the sandboxed actors take together.
    pub sandboxed_bytes: u64,
    /// The number of the latest upload.
    pub upload: u64,
    /// Set once a forked or restored shard has its state.
    pub fork_origin: Option<ForkOrigin>,
    /// The number of the latest effect by which an actor has moved the shard.
    pub placed_by: u64,
}

impl ShardHeader {
    /// Accounts for an actor that took `before` bytes, and is now `cell`.
    pub fn count_bytes(&mut self, code: &Code, before: u64, cell: Option<&Cell>) {
        if code.is_sandboxed() {
            self.sandboxed_bytes = (self.sandboxed_bytes + Cell::bytes(cell)).saturating_sub(before);
        }
    }
}
