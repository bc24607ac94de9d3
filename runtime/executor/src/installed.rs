//! The WebAssembly module that a shard runs.

use std::{collections::BTreeSet, sync::Arc};

use compact_str::CompactString;
use momonga_base::Format;
use momonga_sandbox::Module;

use crate::cell::Cell;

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
        self.module.methods().iter().any(|it| it.name == method) && !self.writers.contains(method)
    }
}

/// The module that some actors' images are of, and the one that takes its place.
#[derive(Clone)]
pub(crate) struct ModuleChange {
    pub old: Arc<Module>,
    pub new: Arc<Module>,
}

impl ModuleChange {
    pub fn convert(&self, image: &[u8]) -> Result<Option<Cell>, String> {
        let (mut image, memory_bytes) = self.new.adopt(&self.old, image)?;
        Ok(Cell::encoded(self.new.code(Format::NEWEST), &mut image, memory_bytes, None))
    }
}
