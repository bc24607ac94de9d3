//! What it means to a running peer if one of its files disappears.

use momonga_base::disk::DRAFT_SUFFIX;
use momonga_consensus::wal;
use momonga_migration::snapshot;
use momonga_store::FileId;

/// A peer that loses any other file loses no data.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FileRole {
    /// The peer must stop: it could not keep what it has promised.
    Log,
    /// Report it by [`crate::Event::SnapshotLost`]. It is a snapshot, or a file that one lists.
    Snapshot,
}

impl FileRole {
    pub fn of(file: &str) -> Option<Self> {
        if wal::is_segment(file) {
            return Some(Self::Log);
        }
        (snapshot::is_snapshot(file) && !file.ends_with(DRAFT_SUFFIX) || FileId::from_name(file).is_some())
            .then_some(Self::Snapshot)
    }
}
