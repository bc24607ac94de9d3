//! Writes a shard's state to a snapshot, and loads it from one, a chunk at a time.

use std::{collections::VecDeque, sync::Arc};

use momonga_base::{Format, codec};
use momonga_sandbox::Module;

use crate::{
    cell::{Cell, StoredCell},
    installed::Installed,
    output::Halt,
    shard::Shard,
    snapshot_item::{SnapshotItem, SnapshotProgress},
};

impl Shard {
    /// Returns one more chunk of a snapshot, and whether that is the end.
    pub fn encode(&mut self, first: bool) -> Result<(Vec<u8>, bool), Halt> {
        let (code_handle, chunk_bytes) = (self.code_handle(), self.settings.chunk_bytes);
        let code = code_handle.code()?;
        if first {
            let items = [self.header_item()].into_iter().chain(self.session_items());
            let records = self.idempotency.records().map(SnapshotItem::Idempotency);
            let items = items.chain(records).chain(self.tables(chunk_bytes)).chain(self.provenance_items());
            let (tables, walk) = (Box::new(items), Some(self.actors.begin_walk()));
            self.snapshot = SnapshotProgress { tables: Some(tables), walk, ..SnapshotProgress::default() };
        }
        let mut chunk = Vec::new();
        while chunk.len() < chunk_bytes {
            if let Some(item) = self.snapshot.next_item() {
                codec::encode_into(&item, &mut chunk);
                continue;
            }
            let store = |key: &str, cell: &mut Cell| cell.store(self.identity.invoker(code, key));
            let next = self.snapshot.walk.as_ref().and_then(|walk| self.actors.next_in(walk, store));
            let Some((key, stored)) = next else {
                self.snapshot = SnapshotProgress::default();
                return Ok((chunk, true));
            };
            SnapshotItem::push_actor(&mut self.snapshot.unencoded, key, stored, chunk_bytes);
        }
        Ok((chunk, false))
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

    fn load_item(&mut self, item: SnapshotItem) -> Result<(), Halt> {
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
            SnapshotItem::Fragment(bytes) => self.snapshot.fragments.extend_from_slice(&bytes),
            SnapshotItem::Turn(input) => self.snapshot.turns.push(input),
            SnapshotItem::Placement(placement) => self.placement = Some(placement),
            SnapshotItem::Upload(bytes) => self.upload.push(bytes),
            SnapshotItem::Provenance { format, methods, confirmed } => {
                self.set_format(format)?;
                self.set_methods(methods)?;
                self.unconfirmed.confirmed = confirmed;
            }
            SnapshotItem::Unconfirmed(entry, traces) => self.unconfirmed.push(entry, traces),
            SnapshotItem::Module { writers, allow_fork } => {
                let bytes = std::mem::take(&mut self.snapshot.fragments).into_boxed_slice();
                let module = Module::load(bytes.into()).map_err(Halt::Module)?;
                self.installed = Some(Arc::new(Installed { module, writers, allow_fork }));
            }
            SnapshotItem::Actor { key, last_fragment, credit, memory_bytes } => {
                let SnapshotProgress { mut fragments, turns, .. } = std::mem::take(&mut self.snapshot);
                fragments.extend_from_slice(&last_fragment);
                let state = fragments.into_boxed_slice().into();
                self.compaction.keys.extend(turns.first().map(|_| key.clone()));
                let loaded = Cell::restore(StoredCell { state, since: turns, credit, memory_bytes });
                self.actors.change(&key, |_| StoredCell::default(), |cell| *cell = Some(loaded));
            }
        }
        Ok(())
    }

    /// These concern this shard's own log. So a fork or a backup has none, and is still of format 1.
    fn provenance_items(&self) -> Vec<SnapshotItem> {
        let (format, confirmed) = (self.identity.format, self.unconfirmed.confirmed);
        if format < Format::SECOND {
            return Vec::new();
        }
        let first = SnapshotItem::Provenance { format, methods: self.methods.logged().cloned(), confirmed };
        let unconfirmed = self.unconfirmed.iter().cloned();
        [first]
            .into_iter()
            .chain(unconfirmed.map(|(entry, traces)| SnapshotItem::Unconfirmed(entry, traces)))
            .collect()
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

    /// The items that follow the cached replies, up to the actors.
    pub(super) fn tables(&self, chunk_bytes: usize) -> VecDeque<SnapshotItem> {
        let mut items = VecDeque::new();
        items.extend(self.pending_replies.iter().cloned().map(SnapshotItem::Pending));
        items.extend(self.timers.iter().map(|(id, timer)| SnapshotItem::Timer(id.clone(), timer.clone())));
        items.extend(self.outbox.items().into_iter().map(SnapshotItem::Outbox));
        items.extend(self.groups.items().map(SnapshotItem::Group));
        items.extend(self.topics.items().into_iter().map(SnapshotItem::Topic));
        items.extend(self.placement.clone().map(SnapshotItem::Placement));
        items.extend(self.upload.chunks().iter().cloned().map(SnapshotItem::Upload));
        if let Some(Installed { module, writers, allow_fork }) = self.installed.as_deref() {
            items.extend(
                module
                    .bytes
                    .chunks(chunk_bytes)
                    .map(|bytes| SnapshotItem::Fragment(module.bytes.slice_ref(bytes))),
            );
            items.push_back(SnapshotItem::Module { writers: writers.clone(), allow_fork: *allow_fork });
        }
        items
    }
}
