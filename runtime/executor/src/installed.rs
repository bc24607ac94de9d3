//! The WebAssembly module that a shard runs.

use std::{collections::BTreeSet, sync::Arc};

use compact_str::CompactString;
use momonga_sandbox::Module;

/// A module, and what its deployments have settled.
pub struct Installed {
    pub module: Arc<Module>,
    /// The methods that have written in any module so far. Their calls stay logged, so that a repeat finds
    /// its cached reply.
    pub writers: BTreeSet<CompactString>,
    pub allow_fork: bool,
}

impl Installed {
    pub fn only_reads(&self, method: &str) -> bool {
        self.module.code.find(method).is_some() && !self.writers.contains(method)
    }
}
