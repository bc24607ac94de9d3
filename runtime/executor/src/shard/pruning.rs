//! Deletes the actors and timers that have gone to the other half of a split, a few with each entry.
//!
//! Until then no call reaches them, and none of those timers fires. Idempotency keys do not name their actors, so both
//! halves keep all until they expire.

use momonga_model::{code::Code, shard_map::ShardKey};

use crate::{
    cell::Cell,
    shard::Shard,
    split_state::Pruning,
    timers::{Timer, TimerId},
};

/// What one entry looks at, and what it deletes. Every member must do the same, so these are part of the format.
const RECORDS_PER_STEP: usize = 512;
const BYTES_PER_STEP: usize = 2 << 20;

impl Shard {
    pub(super) fn prune_some(&mut self, code: &Code) {
        // What a sandboxed actor counts for is known only once it has been converted.
        if self.actors.upgrades.modules.is_some() {
            return;
        }
        self.splits.pruning = match self.splits.pruning.take() {
            None => None,
            Some(Pruning::Actors(start)) => self
                .prune_actors(code, &start)
                .map(Pruning::Actors)
                .or(Some(Pruning::Timers(TimerId::default()))),
            Some(Pruning::Timers(start)) => self.prune_timers(&start).map(Pruning::Timers),
        };
    }

    /// As they are now, without those that have yet to be pruned.
    pub(super) fn own_timers(&self) -> impl Iterator<Item = (TimerId, Timer)> + use<> {
        let owns = self.ownership();
        self.timers.iter().filter(move |((key, _), _)| owns(ShardKey::Actor(key)))
    }

    /// The same for the actors' keys from `start` on.
    pub(super) fn own_keys(&self, start: &str) -> impl Iterator<Item = String> + use<> {
        let owns = self.ownership();
        self.actors.keys(start).filter(move |key| owns(ShardKey::Actor(key)))
    }

    /// This and the next return where to go on.
    fn prune_actors(&mut self, code: &Code, start: &str) -> Option<String> {
        let (owns, mut bytes) = (self.ownership(), 0);
        for (count, (key, record_bytes)) in self.actors.sizes(start).enumerate() {
            if count >= RECORDS_PER_STEP || bytes >= BYTES_PER_STEP {
                return Some(key);
            }
            if !owns(ShardKey::Actor(&key)) {
                bytes += record_bytes;
                self.drop_actor(code, &key, record_bytes);
            } else if self.identity.service.deployment.ordered {
                return self.own_map().range(self.identity.shard).end;
            }
        }
        None
    }

    fn prune_timers(&mut self, start: &TimerId) -> Option<TimerId> {
        let owns = self.ownership();
        for (count, (id, _)) in self.timers.starting_at(start).enumerate() {
            if count >= RECORDS_PER_STEP {
                return Some(id);
            }
            if !owns(ShardKey::Actor(&id.0)) {
                self.timers.cancel(&id);
            }
        }
        None
    }

    fn drop_actor(&mut self, code: &Code, key: &str, record_bytes: usize) {
        self.indexes.iter_mut().for_each(|indexes| indexes.update(key, &Default::default(), None));
        if !code.is_sandboxed() {
            return self.actors.remove(key, record_bytes);
        }
        let before =
            self.actors.change(self.identity.invoker(code, key), |cell| Cell::bytes(cell.take().as_ref()));
        self.header.count_bytes(code, before, None);
    }
}
