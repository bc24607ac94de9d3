//! Shares out the memory that a peer may use for actors' states.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use momonga_store::BlockCache;

/// More would only make a restart longer, and so would the step that lets go of it.
const MAX_SHARD_MEMTABLE_BYTES: u64 = 64 << 20;

/// What a peer keeps of states in memory, in bytes. Its parts are given in sixteenths.
#[derive(Clone, Copy, Debug)]
pub struct MemoryBudget(pub u64);

impl MemoryBudget {
    /// A shard whose memtables hold this much writes them to files.
    pub fn shard_flush_bytes(self) -> u64 {
        self.part(2).min(MAX_SHARD_MEMTABLE_BYTES)
    }

    /// Once all shards' memtables hold this much, those with the most write theirs.
    pub fn peer_flush_bytes(self) -> u64 {
        self.part(3)
    }

    /// From here on, a shard whose memtables grow while they are being written waits until that is done.
    pub fn max_memtable_bytes(self) -> u64 {
        self.part(6)
    }

    fn part(self, sixteenths: u64) -> u64 {
        self.0 / 16 * sixteenths
    }
}

/// The caches that all executors of a peer share.
#[derive(Clone)]
pub struct SharedCaches {
    pub(crate) blocks: Arc<BlockCache>,
    pub(crate) decoded: Arc<DecodedBudget>,
}

/// Counts the memory of the large actors that are decoded.
pub(crate) struct DecodedBudget {
    used_bytes: AtomicUsize,
    max_bytes: usize,
}

impl SharedCaches {
    pub fn new(budget: MemoryBudget) -> Self {
        let max_bytes = budget.part(4).try_into().unwrap_or(usize::MAX);
        let decoded = Arc::new(DecodedBudget { used_bytes: AtomicUsize::new(0), max_bytes });
        Self { blocks: Arc::new(BlockCache::new(budget.part(6))), decoded }
    }
}

impl DecodedBudget {
    pub fn take(&self, bytes: usize) {
        self.used_bytes.fetch_add(bytes, Relaxed);
    }

    pub fn give_back(&self, bytes: usize) {
        self.used_bytes.fetch_sub(bytes, Relaxed);
    }

    /// Idle shards on other threads cannot be made to evict, so a busy one may always keep this much.
    pub fn least_share(&self) -> usize {
        self.max_bytes / 4
    }

    /// How many small actors one executor may keep decoded. Even eight executors with actors of 4 KiB stay within this budget.
    pub fn busy_slots(&self) -> usize {
        (self.max_bytes / (8 << 12)).clamp(4, 16_384)
    }

    pub fn is_exceeded(&self) -> bool {
        self.used_bytes.load(Relaxed) > self.max_bytes
    }
}
