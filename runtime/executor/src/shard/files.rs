//! A shard's side of its files: which memtables a snapshot flushes, and which manifest its tables read.
//!
//! The executor writes no file. It hands clones of its tables over, and is later told of the manifest that has them.

use std::sync::Arc;

use momonga_base::{Format, SnapshotId};
use momonga_store::{Flush, Manifest, Table};

use crate::{
    actors::ActorTable,
    idempotency::KEEP_MILLIS,
    shard::Shard,
    snapshot_progress::{Files, FlushPlan},
    table_ids::{ACTORS, IDEMPOTENCY},
    timers::Timers,
};

impl Shard {
    /// The actors' comes first.
    pub(super) fn tables(&self) -> impl Iterator<Item = &Table> {
        let always = [&self.actors.records, &self.timers.by_id, &self.timers.by_due, &self.idempotency.table];
        always.into_iter().chain(self.indexes.iter().flat_map(|it| [&it.entries, &it.fields]))
    }

    pub(super) fn tables_mut(&mut self) -> impl Iterator<Item = &mut Table> {
        let Self { actors, timers, idempotency, indexes, .. } = self;
        let always = [&mut actors.records, &mut timers.by_id, &mut timers.by_due, &mut idempotency.table];
        always.into_iter().chain(indexes.iter_mut().flat_map(|it| [&mut it.entries, &mut it.fields]))
    }

    /// Clones of all but the actors'.
    pub(super) fn other_tables(&self) -> Vec<Table> {
        self.tables().skip(1).cloned().collect()
    }

    /// Makes the next calls to these actors cheaper.
    pub(super) fn prefetch<'a>(&self, keys: impl Iterator<Item = &'a str> + Clone) {
        self.indexes.iter().for_each(|indexes| indexes.fields.prefetch(keys.clone()));
        self.actors.prefetch(keys);
    }

    /// Whether a flush would let files be dropped, or merged into much smaller ones.
    pub(super) fn has_files_to_free(&self) -> bool {
        self.tables().any(|table| table.has_shrunk()) || self.idempotency.has_expired_files()
    }

    /// `None` if the snapshot can do without files.
    pub(super) fn plan_flush(&mut self, id: SnapshotId, frees_memory: bool) -> Option<FlushPlan> {
        self.files.flushing = None;
        if self.identity.format < Format::SECOND {
            return None;
        }
        let least_bytes = if frees_memory { 1 } else { self.resources.settings.least_flush_bytes };
        let is_due = |table: &&Table| {
            let unsaved_bytes = match table.id() {
                ACTORS => self.actors.decoded_bytes() / 2,
                _ => 0,
            };
            table.memtable_bytes() + unsaved_bytes >= least_bytes
                || table.has_shrunk()
                || table.id() == IDEMPOTENCY && self.idempotency.has_expired_files()
        };
        let tables = Vec::from_iter(self.tables().filter(is_due).map(Table::id));
        if tables.is_empty() && self.files.manifest.is_empty() {
            return None;
        }
        self.tables_mut().filter(|table| tables.contains(&table.id())).for_each(Table::prepare_flush);
        let mut base = Manifest::clone(&self.files.manifest);
        let unconfirmed_from = self.unconfirmed.iter().next().map(|(entry, _)| entry.position());
        base.history = self.soundness.replayed_at;
        base.sound_to =
            unconfirmed_from.into_iter().chain(self.soundness.unchecked_from).fold(id.position, u64::min);
        let (others, age, clearings) = (self.other_tables(), self.idempotency.age, self.files.clearings);
        Some(FlushPlan { tables, others, base, snapshot: id, age, clearings })
    }

    pub(super) fn begin_flush(&mut self, plan: FlushPlan, actors: Table) -> Flush {
        let edition = plan.snapshot.serial.max(1);
        let mut flush = Flush::new(plan.base, edition, plan.snapshot.position);
        let mut tables = Vec::from_iter([actors].into_iter().chain(plan.others));
        tables.retain(|table| plan.tables.contains(&table.id()));
        for table in tables.iter().cloned() {
            match table.id() {
                IDEMPOTENCY => flush.add_expiring(table, KEEP_MILLIS, plan.age),
                _ => flush.add(table),
            }
        }
        self.files.flushing = (plan.clearings == self.files.clearings).then_some((edition, tables));
        flush
    }

    /// For a shard that is about to load the snapshot that the manifest belongs to.
    pub fn load_manifest(&mut self, manifest: Arc<Manifest>) {
        self.tables_mut().for_each(|table| table.use_manifest(&manifest, None));
        self.files.manifest = manifest;
    }

    /// Goes on with other files, if they have the records of its present ones, or those of its latest flush.
    pub fn use_manifest(&mut self, manifest: Arc<Manifest>) {
        let flushed = match self.files.flushing.take_if(|(edition, _)| *edition == manifest.edition) {
            Some((_, flushed)) => flushed,
            None if manifest.is_same_edition(&self.files.manifest) => Vec::new(),
            None => return,
        };
        for table in self.tables_mut() {
            table.use_manifest(&manifest, flushed.iter().find(|flushed| flushed.id() == table.id()));
        }
        self.files.manifest = manifest;
    }

    pub(super) fn clear_actors_and_timers(&mut self) {
        let mut manifest = Manifest::clone(&self.files.manifest);
        self.tables()
            .map(|table| table.id())
            .filter(|id| *id != IDEMPOTENCY)
            .for_each(|id| manifest.remove_table(id));
        self.actors = ActorTable::new(&self.resources.reader, self.resources.decoded.clone());
        (self.timers, self.indexes) = (Timers::new(&self.resources.reader), None);
        self.files =
            Files { manifest: Arc::new(manifest), flushing: None, clearings: self.files.clearings + 1 };
    }
}
