//! Actors that have been deleted, and have kept only their [count of writes](momonga_model::code::WriteCount).
//!
//! Format 1 has a state for each of those, and so may a fork or a backup.

use momonga_model::{code::Code, method::StateEncoding};

use crate::{shard::Shard, snapshot_item::SnapshotItem};

impl Shard {
    /// Deletes the actor's state if it holds nothing but its count.
    pub(super) fn drop_if_deleted(&mut self, code: &Code, key: &str) {
        let Some(write_count) = code.write_count else { return };
        let invoker = self.identity.invoker(code, key);
        self.actors.change(invoker, |cell| {
            let actor = cell.as_mut().and_then(|cell| code.load(Some(&cell.store(invoker).state)).ok());
            if let Some(count) = actor.and_then(|actor| (write_count.of_deleted)(&actor)) {
                (*cell, self.highest_deleted) = (None, count.max(self.highest_deleted));
            }
        });
    }

    /// For a fork or a backup: the highest count, as an actor whose key no call can name.
    pub(super) fn highest_deleted_item(&self, code: &Code) -> Option<SnapshotItem> {
        let (write_count, mut state) = (code.write_count.filter(|_| self.highest_deleted > 0)?, Vec::new());
        code.store(&mut (write_count.deleted_at)(self.highest_deleted), StateEncoding::Compact, &mut state)
            .ok()?;
        Some(SnapshotItem::Actor { key: "".into(), last_fragment: state.into(), credit: 0, memory_bytes: 0 })
    }
}
