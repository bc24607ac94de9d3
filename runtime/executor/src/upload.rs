//! What has come so far of a module, or of the state for a fork.

use bytes::Bytes;

#[derive(Default)]
pub(crate) struct Upload {
    pub chunks: Vec<Bytes>,
    /// From format 2, the actors and timers of a state go straight into the shard's tables. This then counts the chunks
    /// that have come, and `chunks` has only their other items, one in each.
    pub streamed: Option<u32>,
}

impl Upload {
    pub fn bytes(&self) -> usize {
        self.chunks.iter().map(Bytes::len).sum()
    }
}
