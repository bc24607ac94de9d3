//! What it means to a running peer if one of its files disappears.

use momonga_base::disk::DRAFT_SUFFIX;
use momonga_consensus::wal;
use momonga_migration::snapshot;

/// A peer that loses any other file loses no data.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FileRole {
    /// The peer must stop: it could not keep what it has promised.
    Log,
    /// Report it by [`crate::Event::SnapshotLost`]. The state is still in memory.
    Snapshot,
}

impl FileRole {
    pub fn of(file: &str) -> Option<Self> {
        if wal::is_segment(file) {
            return Some(Self::Log);
        }
        (snapshot::is_snapshot(file) && !file.ends_with(DRAFT_SUFFIX)).then_some(Self::Snapshot)
    }
}
