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
    pub(super) fn tables(&self) -> [&Table; 4] {
        [&self.actors.records, &self.timers.by_id, &self.timers.by_due, &self.idempotency.table]
    }

    pub(super) fn tables_mut(&mut self) -> [&mut Table; 4] {
        [
            &mut self.actors.records,
            &mut self.timers.by_id,
            &mut self.timers.by_due,
            &mut self.idempotency.table,
        ]
    }

    /// Clones of all but the actors'.
    pub(super) fn other_tables(&self) -> [Table; 3] {
        let [_, others @ ..] = self.tables();
        others.map(Table::clone)
    }

    /// Whether a flush would let files be dropped, or merged into much smaller ones.
    pub(super) fn has_files_to_free(&self) -> bool {
        self.tables().iter().any(|table| table.has_shrunk()) || self.idempotency.has_expired_files()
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
        let tables = Vec::from_iter(self.tables().into_iter().filter(is_due).map(Table::id));
        if tables.is_empty() && self.files.manifest.is_empty() {
            return None;
        }
        self.tables_mut()
            .into_iter()
            .filter(|table| tables.contains(&table.id()))
            .for_each(Table::prepare_flush);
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
        self.tables_mut().into_iter().for_each(|table| table.use_manifest(&manifest, None));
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
            .iter()
            .map(|table| table.id())
            .filter(|id| *id != IDEMPOTENCY)
            .for_each(|id| manifest.remove_table(id));
        self.actors = ActorTable::new(&self.resources.reader, self.resources.decoded.clone());
        self.timers = Timers::new(&self.resources.reader);
        self.files =
            Files { manifest: Arc::new(manifest), flushing: None, clearings: self.files.clearings + 1 };
    }
}
