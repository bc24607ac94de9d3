//! Holds an instance to its limits, and tells those from a lack of memory on this machine.

use std::alloc::{Layout, handle_alloc_error};

use momonga_model::limits::MAX_MEMORY_BYTES;
use wasmi::{
    ResourceLimiter, StoreLimits, StoreLimitsBuilder,
    errors::{MemoryError, TableError},
};
use wasmi_core::LimiterError;

use crate::image::PAGE_BYTES;

pub(super) const MAX_TABLE_ELEMENTS: usize = 100_000;

/// Failing the call would make this member differ from the others, so the process ends, as for any other allocation.
pub(super) fn out_of_memory() -> ! {
    handle_alloc_error(Layout::new::<[u8; PAGE_BYTES]>())
}

/// Growth past a limit traps, alike on every member. wasmi's own limiter would trap in the same way if the system
/// refused the memory.
pub(super) struct Limiter(StoreLimits);

impl Limiter {
    pub fn new() -> Self {
        let limits = StoreLimitsBuilder::new()
            .memory_size(MAX_MEMORY_BYTES)
            .tables(1)
            .table_elements(MAX_TABLE_ELEMENTS);
        Self(limits.trap_on_grow_failure(true).build())
    }
}

impl ResourceLimiter for Limiter {
    fn memory_growing(
        &mut self,
        now: usize,
        wanted: usize,
        most: Option<usize>,
    ) -> Result<bool, LimiterError> {
        self.0.memory_growing(now, wanted, most)
    }

    fn table_growing(
        &mut self,
        now: usize,
        wanted: usize,
        most: Option<usize>,
    ) -> Result<bool, LimiterError> {
        self.0.table_growing(now, wanted, most)
    }

    fn memory_grow_failed(&mut self, cause: &MemoryError) -> Result<(), LimiterError> {
        match cause {
            MemoryError::OutOfSystemMemory => out_of_memory(),
            _ => self.0.memory_grow_failed(cause),
        }
    }

    fn table_grow_failed(&mut self, cause: &TableError) -> Result<(), LimiterError> {
        match cause {
            TableError::OutOfSystemMemory => out_of_memory(),
            _ => self.0.table_grow_failed(cause),
        }
    }

    fn instances(&self) -> usize {
        self.0.instances()
    }

    fn tables(&self) -> usize {
        self.0.tables()
    }

    fn memories(&self) -> usize {
        self.0.memories()
    }
}
