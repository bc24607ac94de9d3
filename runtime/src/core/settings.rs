use std::{sync::Arc, time::Duration};

use momonga_base::{PeerId, Zone};

use crate::Kinds;

pub(crate) struct Settings {
    pub id: PeerId,
    /// Where other peers reach this one.
    pub address: Arc<str>,
    pub zone: Zone,
    /// Addresses at which to look for the network, beside those that the peer remembers.
    pub contacts: Vec<Arc<str>>,
    pub replace_after: Duration,
    pub kinds: Kinds,
    /// The same for peers that run the same executable.
    pub build: u32,
    pub tuning: Tuning,
    /// Must differ between runs: tokens and call ids come from it.
    pub seed: u64,
}

/// Sizes that the simulator shrinks, so that small runs reach what large ones do.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tuning {
    pub segment_bytes: u64,
    /// The write-ahead log grows to this, or to half the size of all snapshots, before new ones are taken.
    pub log_bytes: u64,
    pub chunk_bytes: usize,
    /// The callers in a virtual peer's table of answers. It must be the same on all peers.
    pub remembered_callers: usize,
    /// The weight of a virtual peer's messages and effects at which it pushes back. The same on all peers.
    pub backlog_bytes: usize,
    /// What the sandboxed actors of a virtual peer may take together. The same on all peers.
    pub sandboxed_bytes: u64,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            segment_bytes: 8 << 20,
            log_bytes: 32 << 20,
            chunk_bytes: 1 << 20,
            remembered_callers: 10_000,
            backlog_bytes: 8 << 20,
            sandboxed_bytes: 1 << 30,
        }
    }
}
