//! Writes a shard's state to a snapshot, and loads it from one, a chunk at a time.
//!
//! In format 1 a snapshot has the whole state. From format 2 it has only what the files of the store lack.

use std::{iter, sync::Arc};

use momonga_base::{Format, SnapshotId, codec};
use momonga_model::shard_map::ShardKey;
use momonga_sandbox::Module;
use momonga_store::{Table, TableId};

use crate::{
    actors::View,
    cell::StoredCell,
    installed::{Installed, ModuleChange},
    output::{Halt, SnapshotStep},
    shard::Shard,
    snapshot_item::{Fragments, Items, SnapshotItem, encode_chunk},
    snapshot_progress::SnapshotProgress,
};

/// So much of large actors is encoded in one task, which takes some milliseconds.
pub(super) const SETTLED_BYTES_PER_STEP: usize = 4 << 20;

impl Shard {
    /// `frees_memory`: even small memtables are flushed.
    pub fn begin_snapshot(&mut self, id: SnapshotId, frees_memory: bool) {
        let (chunk_bytes, flush) = (self.resources.settings.chunk_bytes, self.plan_flush(id, frees_memory));
        let view = self.actors.open_view();
        let items: Items = if self.identity.format < Format::SECOND {
            let head = [self.header_item()].into_iter().chain(self.session_items());
            let records = self.idempotency.records().map(SnapshotItem::Idempotency);
            Box::new(head.chain(records).chain(self.exported_items(&view, chunk_bytes)))
        } else {
            let flushed = flush.as_ref().map_or(Vec::new(), |flush| flush.tables.clone());
            Box::new(self.items_beside_tables().into_iter().chain(self.record_items(&view, flushed)))
        };
        self.snapshot = Some(SnapshotProgress { view, flush, items });
    }

    pub fn cancel_snapshot(&mut self) {
        (self.snapshot, self.files.flushing) = (None, None);
    }

    /// A whole snapshot that flushes nothing. No actor may be decoded.
    pub(super) fn unflushed_items(&mut self) -> impl Iterator<Item = SnapshotItem> + use<> {
        let view = self.actors.open_view();
        self.items_beside_tables().into_iter().chain(self.record_items(&view, Vec::new()))
    }

    /// From format 2.
    pub(super) fn items_beside_tables(&self) -> Vec<SnapshotItem> {
        let mut items = vec![self.header_item()];
        items.extend(self.session_items());
        items.extend(self.pending_replies.iter().cloned().map(SnapshotItem::Pending));
        items.extend(self.small_tables(self.resources.settings.chunk_bytes));
        items.extend(self.provenance_items());
        items.extend(self.index_list().cloned().map(SnapshotItem::Indexes));
        items.extend(self.imports.clone().map(SnapshotItem::Imports));
        items.extend(self.failures.iter().cloned().map(SnapshotItem::Failure));
        if let Some(ModuleChange { old, .. }) = &self.actors.upgrades.modules {
            items
                .extend(fragments(old, self.resources.settings.chunk_bytes).chain([SnapshotItem::OldModule]));
        }
        items.push(SnapshotItem::Installation(
            self.upload.trial.clone().map(Box::new),
            self.upload.interrupted,
        ));
        items
    }

    /// `None` if no snapshot is under way.
    pub fn continue_snapshot(&mut self) -> Result<Option<SnapshotStep>, Halt> {
        let (code_handle, Some(mut progress)) = (self.code_handle(), self.snapshot.take()) else {
            return Ok(None);
        };
        let invoker = self.identity.invoker(code_handle.code()?, "");
        let step = if !self.actors.settle(&progress.view, invoker, SETTLED_BYTES_PER_STEP) {
            SnapshotStep::Preparing
        } else if let Some(plan) = progress.flush.take() {
            SnapshotStep::Flush(Box::new(self.begin_flush(plan, progress.view.records())))
        } else {
            let (data, last) = encode_chunk(&mut progress.items, self.resources.settings.chunk_bytes);
            SnapshotStep::Chunk { data: data.into(), last }
        };
        self.snapshot = Some(progress).filter(|_| !matches!(step, SnapshotStep::Chunk { last: true, .. }));
        Ok(Some(step))
    }

    /// Adds one chunk of a snapshot to the state.
    pub fn load(&mut self, chunk: &[u8]) -> Result<(), Halt> {
        self.load_with(chunk, |rest| codec::decode_next(rest))
    }

    pub(super) fn load_with(
        &mut self,
        mut chunk: &[u8],
        decode_next: fn(&mut &[u8]) -> Result<SnapshotItem, codec::Error>,
    ) -> Result<(), Halt> {
        while !chunk.is_empty() {
            self.load_item(decode_next(&mut chunk)?)?;
        }
        // A new leader lists all jobs anyway.
        self.groups.changed.clear();
        self.topics.changed.clear();
        self.code_handle().code().map(drop)
    }

    pub(super) fn load_item(&mut self, item: SnapshotItem) -> Result<(), Halt> {
        match item {
            SnapshotItem::Header { header, horizon, age } => {
                (self.header, self.sessions.horizon, self.idempotency.age) = (header, horizon, age)
            }
            SnapshotItem::Session(id, header) => self.sessions.restore(id, header),
            SnapshotItem::Trimmed(id, trimmed) => self.sessions.restore_trimmed(id, trimmed),
            SnapshotItem::Reply(id, call, reply) => self.sessions.record(id, call, reply),
            SnapshotItem::Idempotency(record) => self.idempotency.restore(record),
            SnapshotItem::Pending(waiter) => self.pending_replies.restore(waiter),
            SnapshotItem::Timer(id, timer) => self.timers.set(id, timer),
            SnapshotItem::Outbox(item) => self.outbox.restore(item),
            SnapshotItem::Group(item) => self.groups.add(item),
            SnapshotItem::Topic(item) => self.topics.restore(item),
            SnapshotItem::Fragment(bytes) => self.fragments.bytes.extend_from_slice(&bytes),
            SnapshotItem::Turn(input) => self.fragments.turns.push(input),
            SnapshotItem::Placement(placement) => self.placement = Some(placement),
            SnapshotItem::Upload(bytes) => self.upload.chunks.push(bytes),
            SnapshotItem::Provenance { format, methods, confirmed, soundness } => {
                self.set_format(format)?;
                self.set_methods(methods)?;
                (self.unconfirmed.confirmed, self.soundness) = (confirmed, soundness);
            }
            SnapshotItem::Unconfirmed(entry, traces) => self.unconfirmed.push(entry, traces),
            SnapshotItem::Module { writers, allow_fork } => {
                self.installed =
                    Some(Arc::new(Installed { module: self.take_module()?, writers, allow_fork }));
            }
            SnapshotItem::OldModule => {
                let old = self.take_module()?;
                self.actors.upgrades.modules = self
                    .installed
                    .as_ref()
                    .map(|installed| ModuleChange { old, new: installed.module.clone() });
            }
            SnapshotItem::Installation(trial, interrupted) => {
                (self.upload.trial, self.upload.interrupted) = (trial.map(|trial| *trial), interrupted)
            }
            SnapshotItem::Actor { key, last_fragment, credit, memory_bytes } => {
                let Fragments { bytes, turns } = std::mem::take(&mut self.fragments);
                let state =
                    if bytes.is_empty() { last_fragment } else { [&bytes, &*last_fragment].concat().into() };
                self.compaction.keys.extend(turns.first().map(|_| key.clone()));
                self.actors.restore(&key, StoredCell { state, since: turns, credit, memory_bytes });
            }
            SnapshotItem::Record(id, key, value) => self.table_mut(id)?.restore(&key, value),
            SnapshotItem::LiveBytes(id, bytes) => self.table_mut(id)?.set_live_bytes(bytes),
            SnapshotItem::TimerTotals(totals) => self.timers.restore(totals),
            SnapshotItem::Upgrades(count, conversion) => {
                (self.actors.upgrades.count, self.conversion) = (count, conversion)
            }
            SnapshotItem::Splits(splits, origins) => {
                (self.splits, self.identity.earlier_origins) = (*splits, origins)
            }
            SnapshotItem::HighestDeleted(count) => self.highest_deleted = count,
            SnapshotItem::StreamedChunks(count) => self.upload.streamed = Some(count),
            SnapshotItem::Indexes(list) => self.indexes_mut().list = list,
            // A backup that has been tampered with may have any.
            SnapshotItem::Index(index) => _ = momonga_query::check_index(index).map(|it| self.keep_index(it)),
            SnapshotItem::Imports(imports) => self.imports = Some(imports),
            SnapshotItem::Failure(failure) => self.failures.add(failure),
        }
        Ok(())
    }

    fn take_module(&mut self) -> Result<Arc<Module>, Halt> {
        Module::load(std::mem::take(&mut self.fragments.bytes).into_boxed_slice().into())
            .map_err(Halt::Module)
    }

    fn table_mut(&mut self, id: TableId) -> Result<&mut Table, Halt> {
        self.tables_mut().find(|table| table.id() == id).ok_or(Halt::Table(id))
    }

    /// These concern this shard's own log. So a fork or a backup has none, and is still of format 1.
    fn provenance_items(&self) -> impl Iterator<Item = SnapshotItem> {
        let (format, methods) = (self.identity.format, self.methods.logged().cloned());
        let (confirmed, soundness) = (self.unconfirmed.confirmed, self.soundness);
        let unconfirmed =
            self.unconfirmed.iter().cloned().map(|(entry, traces)| SnapshotItem::Unconfirmed(entry, traces));
        iter::once(SnapshotItem::Provenance { format, methods, confirmed, soundness })
            .chain(unconfirmed)
            .chain([
                SnapshotItem::Upgrades(self.actors.upgrades.count, self.conversion.clone()),
                SnapshotItem::HighestDeleted(self.highest_deleted),
                SnapshotItem::Splits(Box::new(self.splits.clone()), self.identity.earlier_origins.clone()),
            ])
            .chain(self.upload.streamed.map(SnapshotItem::StreamedChunks))
    }

    /// The memtables that are not `flushed`. The view must be settled before the first is taken.
    fn record_items(&self, view: &View, flushed: Vec<TableId>) -> impl Iterator<Item = SnapshotItem> + use<> {
        let tables = iter::once(view.clone()).map(|view| view.records()).chain(self.other_tables());
        let items = move |table: Table| {
            let (id, changes) = (table.id(), (!flushed.contains(&table.id())).then(|| table.changes()));
            let records =
                changes.into_iter().flatten().map(move |(key, value)| SnapshotItem::Record(id, key, value));
            records.chain([SnapshotItem::LiveBytes(id, table.live_bytes())])
        };
        tables.flat_map(items).chain([SnapshotItem::TimerTotals(self.timers.totals())])
    }

    pub(super) fn header_item(&self) -> SnapshotItem {
        SnapshotItem::Header {
            header: self.header,
            horizon: self.sessions.horizon,
            age: self.idempotency.age,
        }
    }

    fn session_items(&self) -> Vec<SnapshotItem> {
        let mut items = Vec::new();
        for (id, session) in self.sessions.iter() {
            items.push(SnapshotItem::Session(id, session.header));
            items.extend(session.trimmed.map(|trimmed| SnapshotItem::Trimmed(id, trimmed)));
            items.extend(
                session.replies.iter().map(|(call, reply)| SnapshotItem::Reply(id, call, reply.clone())),
            );
        }
        items
    }

    /// All that follows the cached replies in format 1. The view must be settled before the first actor is taken.
    pub(super) fn exported_items(
        &self,
        view: &View,
        chunk_bytes: usize,
    ) -> impl Iterator<Item = SnapshotItem> + use<> {
        let pending = Vec::from_iter(self.pending_replies.iter().cloned().map(SnapshotItem::Pending));
        let timers = self.own_timers().map(|(id, timer)| SnapshotItem::Timer(id, timer));
        let (range, owns) = (self.own_records(), self.ownership());
        let actors = iter::once(view.clone()).flat_map(move |view| view.cells(range.clone()));
        let actors = actors.filter(move |(key, _)| owns(ShardKey::Actor(key)));
        let actors =
            actors.flat_map(move |(key, stored)| SnapshotItem::of_actor(key.into(), stored, chunk_bytes));
        pending.into_iter().chain(timers).chain(self.small_tables(chunk_bytes)).chain(actors)
    }

    /// Those that are bounded, and always in memory.
    fn small_tables(&self, chunk_bytes: usize) -> Vec<SnapshotItem> {
        let mut items = Vec::new();
        items.extend(self.outbox.items().into_iter().map(SnapshotItem::Outbox));
        items.extend(self.groups.items().map(SnapshotItem::Group));
        items.extend(self.topics.items().into_iter().map(SnapshotItem::Topic));
        items.extend(self.placement.clone().map(SnapshotItem::Placement));
        items.extend(self.upload.chunks.iter().cloned().map(SnapshotItem::Upload));
        if let Some(Installed { module, writers, allow_fork }) = self.installed.as_deref() {
            items.extend(fragments(module, chunk_bytes));
            items.push(SnapshotItem::Module { writers: writers.clone(), allow_fork: *allow_fork });
        }
        items
    }
}

fn fragments(module: &Module, chunk_bytes: usize) -> impl Iterator<Item = SnapshotItem> {
    module.bytes.chunks(chunk_bytes).map(|bytes| SnapshotItem::Fragment(module.bytes.slice_ref(bytes)))
}
