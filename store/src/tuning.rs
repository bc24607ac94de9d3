//! The sizes that files are written with.

/// The simulator shrinks these, so that small runs reach what large ones do. Peers may differ in them.
#[derive(Clone, Copy, Debug)]
pub struct StoreTuning {
    /// The least that one lookup reads.
    pub block_bytes: usize,
    /// What one job writes and syncs, or reads for another member. A longer sync would hold up the log's.
    pub step_bytes: usize,
    pub largest_file_bytes: u64,
}

/// A merge frees its input file by file, so it needs room for a few of them. A small table thus gets small files.
const FILES_PER_TABLE: u64 = 16;

impl Default for StoreTuning {
    fn default() -> Self {
        Self { block_bytes: 4 << 10, step_bytes: 1 << 20, largest_file_bytes: 64 << 20 }
    }
}

impl StoreTuning {
    pub fn file_bytes(&self, table_bytes: u64) -> u64 {
        (table_bytes / FILES_PER_TABLE).max(4 * self.step_bytes as u64).min(self.largest_file_bytes)
    }
}
