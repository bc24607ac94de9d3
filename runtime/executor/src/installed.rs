//! The WebAssembly module that a shard runs.

use std::{collections::BTreeSet, sync::Arc};

use compact_str::CompactString;
use momonga_sandbox::Module;

/// The module that a virtual peer runs.
pub struct Installed {
    pub module: Arc<Module>,
    /// The methods that have written in any module so far. A repeated call of one must find its first answer.
    pub writers: BTreeSet<CompactString>,
    pub allow_fork: bool,
}

impl Installed {
    pub fn only_reads(&self, method: &str) -> bool {
        self.module.code.find(method).is_some() && !self.writers.contains(method)
    }
}
