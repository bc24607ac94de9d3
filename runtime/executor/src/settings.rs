//! The sizes that an executor works with. The simulator shrinks them, so that small runs reach what large ones do.

use std::sync::Arc;

use momonga_store::Reader;

use crate::memory::DecodedBudget;

#[derive(Clone, Copy, Debug)]
pub struct ExecutorSettings {
    pub limits: StateLimits,
    /// The size of one chunk of a snapshot. Peers may differ in it.
    pub chunk_bytes: usize,
    /// A snapshot flushes a memtable of this size to a file. It holds a smaller one itself.
    pub least_flush_bytes: usize,
    /// From format 2: while there is memory for it, a large actor stays decoded through other calls of this weight.
    pub least_idle_weight: usize,
    /// What one task spends on one query, which takes some milliseconds. See `search`.
    pub search_steps: usize,
}

/// What all shards of one executor share.
#[derive(Clone)]
pub(crate) struct ExecutorResources {
    pub settings: ExecutorSettings,
    pub reader: Arc<Reader>,
    pub decoded: Arc<DecodedBudget>,
}

/// These decide the outcome of logged calls. So they are part of the format, and the same on all peers.
#[derive(Clone, Copy, Debug)]
pub struct StateLimits {
    /// The most client sessions that a shard keeps.
    pub remembered_callers: usize,
    /// The weight of a shard's outgoing messages and effects at which it pushes back.
    pub backlog_bytes: usize,
    /// The memory that the sandboxed actors of a shard may take together.
    pub sandboxed_bytes: u64,
    /// The most actors that one entry converts, or tries a module on.
    pub actors_per_step: usize,
}

impl Default for ExecutorSettings {
    fn default() -> Self {
        Self {
            limits: StateLimits::default(),
            chunk_bytes: 1 << 20,
            least_flush_bytes: 1 << 20,
            least_idle_weight: 4 << 20,
            search_steps: 32_768,
        }
    }
}

impl Default for StateLimits {
    fn default() -> Self {
        Self {
            remembered_callers: 10_000,
            backlog_bytes: 8 << 20,
            sandboxed_bytes: 1 << 30,
            actors_per_step: 256,
        }
    }
}
