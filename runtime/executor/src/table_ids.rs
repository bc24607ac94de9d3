//! The numbers of a shard's tables in the store. Files and snapshots have them, so they never change.

use momonga_store::TableId;

pub(crate) const ACTORS: TableId = TableId(0);
pub(crate) const TIMERS: TableId = TableId(1);
pub(crate) const TIMERS_BY_DUE: TableId = TableId(2);
pub(crate) const IDEMPOTENCY: TableId = TableId(3);
pub(crate) const INDEX_ENTRIES: TableId = TableId(4);
pub(crate) const INDEX_FIELDS: TableId = TableId(5);
