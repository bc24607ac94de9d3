//! What a member keeps in memory of its files, and of the snapshot that it is taking.

use std::sync::Arc;

use momonga_base::SnapshotId;
use momonga_store::{Manifest, Table, TableId};

use crate::{actors::View, snapshot_item::Items};

/// A snapshot under way.
pub(crate) struct SnapshotProgress {
    pub view: View,
    /// Until the view is settled, if the shard has files or is to get some.
    pub flush: Option<FlushPlan>,
    pub items: Items,
}

#[derive(Default)]
pub(crate) struct Files {
    pub manifest: Arc<Manifest>,
    /// The edition that the latest flush will have, and the clones of the tables in it.
    pub flushing: Option<(u64, Vec<Table>)>,
    /// How often tables have been cleared, which voids a flush that began before.
    pub clearings: u64,
}

/// What a snapshot is to flush, as of the moment that it began.
pub(crate) struct FlushPlan {
    pub tables: Vec<TableId>,
    /// The actors' table comes from the snapshot's view.
    pub others: Vec<Table>,
    pub base: Manifest,
    pub snapshot: SnapshotId,
    pub age: u64,
    pub clearings: u64,
}
