//! What a node is started with.

use std::{sync::Arc, time::Duration};

use momonga_base::{Format, PeerId, Zone};
use momonga_executor::MemoryBudget;
use momonga_model::kinds::KindTable;
use momonga_store::StoreTuning;

pub const MOST_DIRECT_SHARDS: usize = 16;

pub struct Settings {
    pub id: PeerId,
    /// Where other peers reach this one.
    pub address: Arc<str>,
    /// Where clients reach it, if they can.
    pub url: Option<Arc<str>>,
    pub zone: Zone,
    /// Addresses at which to look for the network, beside those that the peer remembers.
    pub contacts: Vec<Arc<str>>,
    pub replace_after: Duration,
    pub kinds: KindTable,
    /// A digest of the executable.
    pub executable: u64,
    /// The newest format that this peer speaks. Only the simulator has it differ from the program's.
    pub speaks: Format,
    /// Stays the same until the machine loses its page cache, if the system tells.
    pub boot: Option<u64>,
    pub storage: StorageTuning,
    pub memory: MemoryBudget,
    /// A query asks up to so many shards directly, which takes the fewest hops, and more by multicast.
    pub most_direct_shards: usize,
    /// Must differ between runs: replica ids and call ids come from it.
    pub seed: u64,
}

/// The simulator shrinks these, so that small runs reach what large ones do. Peers may differ in them.
#[derive(Clone, Copy, Debug)]
pub struct StorageTuning {
    pub segment_bytes: u64,
    /// The write-ahead log grows to this, or to half the size of all snapshots' chunks, before new ones are taken.
    pub log_bytes: u64,
    pub store: StoreTuning,
}

impl Default for StorageTuning {
    fn default() -> Self {
        Self { segment_bytes: 8 << 20, log_bytes: 32 << 20, store: StoreTuning::default() }
    }
}
