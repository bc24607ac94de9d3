//! What has come so far of a module, or of the state for a fork.

use std::sync::Arc;

use bytes::Bytes;
use momonga_sandbox::Module;

use crate::module_trial::ModuleTrial;

#[derive(Default)]
pub(crate) struct Upload {
    pub chunks: Vec<Bytes>,
    /// From format 2, the actors and timers of a state go straight into the shard's tables. This then counts the chunks
    /// that have come, and `chunks` has only their other items, one in each.
    pub streamed: Option<u32>,
    /// The chunks as a module, which is kept only to spare compiling it again.
    pub module: Option<Arc<Module>>,
    pub trial: Option<ModuleTrial>,
    /// From format 2, once that module runs: how many suspended methods it has ended so far.
    pub interrupted: Option<u64>,
}

impl Upload {
    pub fn bytes(&self) -> usize {
        self.chunks.iter().map(Bytes::len).sum()
    }
}
