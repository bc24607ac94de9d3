//! A virtual peer's state as a run of small items, written and read a chunk at a time.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
};

use bytes::Bytes;
use compact_str::CompactString;
use momonga_base::codec;
use momonga_model::{call::CallerId, change::Placement};
use momonga_sandbox::Module;
use serde::{Deserialize, Serialize};

use crate::{
    Halt,
    cell::{Cell, Invoker, StoredCell, TurnInput},
    groups, idempotency, outbox,
    pending_replies::PendingReply,
    sessions::{CachedReply, SessionHeader},
    shard::{Shard, ShardHeader, install::Installed},
    timers::{Timer, TimerId},
    topics,
};

#[derive(Serialize, Deserialize)]
pub(super) enum SnapshotItem {
    Header {
        header: ShardHeader,
        horizon: u64,
        age: u64,
    },
    Session(CallerId, SessionHeader),
    Reply(CallerId, u64, CachedReply),
    Idempotency(idempotency::IdempotencyRecord),
    Pending(PendingReply),
    Timer(TimerId, Timer),
    Outbox(outbox::OutboxItem),
    Group(groups::GroupItem),
    /// These two go ahead of the actor, or the module, that they belong to.
    Fragment(Bytes),
    Turn(TurnInput<'static>),
    Actor {
        key: Box<str>,
        last_fragment: Bytes,
        credit: u64,
        memory_bytes: u64,
    },
    Module {
        writers: BTreeSet<CompactString>,
        allow_fork: bool,
    },
    Placement(Arc<Placement>),
    Upload(Bytes),
    Topic(topics::TopicItem),
}

impl SnapshotItem {
    pub fn push_actor(items: &mut VecDeque<Self>, key: Box<str>, stored: StoredCell, chunk_bytes: usize) {
        let StoredCell { mut state, since, credit, memory_bytes } = stored;
        while state.len() > chunk_bytes {
            items.push_back(Self::Fragment(state.split_to(chunk_bytes)));
        }
        items.extend(since.into_iter().map(Self::Turn));
        items.push_back(Self::Actor { key, last_fragment: state, credit, memory_bytes });
    }
}

#[derive(Default)]
pub(super) struct SnapshotProgress {
    /// Taken for the snapshot under way, and not yet encoded.
    unencoded: VecDeque<SnapshotItem>,
    /// Of the actor that is being loaded.
    fragments: Vec<u8>,
    steps: Vec<TurnInput<'static>>,
}

impl Shard {
    /// Returns one more chunk of a snapshot, and whether that is the end.
    pub fn encode(&mut self, first: bool) -> Result<(Vec<u8>, bool), Halt> {
        let (code_handle, chunk_bytes) = (self.code_handle(), self.settings.chunk_bytes);
        let code = code_handle.code()?;
        if first {
            self.snapshot.unencoded = self.tables(chunk_bytes);
            self.actors.begin_snapshot();
        }
        let mut chunk = Vec::new();
        while chunk.len() < chunk_bytes {
            if let Some(item) = self.snapshot.unencoded.pop_front() {
                codec::encode_into(&item, &mut chunk);
                continue;
            }
            let store = |key: &str, cell: &mut Cell| {
                cell.store(Invoker { code, address: self.identity.address(key) })
            };
            let Some((key, stored)) = self.actors.next_in_snapshot(store) else {
                self.snapshot = SnapshotProgress::default();
                return Ok((chunk, true));
            };
            SnapshotItem::push_actor(&mut self.snapshot.unencoded, key, stored, chunk_bytes);
        }
        Ok((chunk, false))
    }

    pub fn load(&mut self, mut chunk: &[u8]) -> Result<(), Halt> {
        while !chunk.is_empty() {
            match codec::decode_next(&mut chunk)? {
                SnapshotItem::Header { header, horizon, age } => {
                    (self.header, self.sessions.horizon, self.idempotency.age) = (header, horizon, age)
                }
                SnapshotItem::Session(id, header) => self.sessions.restore(id, header),
                SnapshotItem::Reply(id, call, reply) => self.sessions.record(id, call, reply),
                SnapshotItem::Idempotency(record) => self.idempotency.restore(record),
                SnapshotItem::Pending(waiter) => self.pending_replies.restore(waiter),
                SnapshotItem::Timer(id, timer) => self.timers.set(id, timer),
                SnapshotItem::Outbox(item) => self.outbox.restore(item),
                SnapshotItem::Group(item) => self.groups.add(item),
                SnapshotItem::Topic(item) => self.topics.restore(item),
                SnapshotItem::Fragment(bytes) => self.snapshot.fragments.extend_from_slice(&bytes),
                SnapshotItem::Turn(step) => self.snapshot.steps.push(step),
                SnapshotItem::Placement(placement) => self.placement = Some(placement),
                SnapshotItem::Upload(bytes) => self.upload.push(bytes),
                SnapshotItem::Module { writers, allow_fork } => {
                    let module =
                        Module::load(std::mem::take(&mut self.snapshot.fragments).into_boxed_slice().into())
                            .map_err(Halt::Module)?;
                    self.installed = Some(Arc::new(Installed { module, writers, allow_fork }));
                }
                SnapshotItem::Actor { key, last_fragment, credit, memory_bytes } => {
                    let SnapshotProgress { mut fragments, steps, .. } = std::mem::take(&mut self.snapshot);
                    fragments.extend_from_slice(&last_fragment);
                    let loaded = Cell::restore(StoredCell {
                        state: fragments.into_boxed_slice().into(),
                        since: steps,
                        credit,
                        memory_bytes,
                    });
                    self.actors.change(&key, |_| StoredCell::default(), |cell| *cell = Some(loaded));
                }
            }
        }
        // A leader lists all jobs anyway.
        self.groups.changed.clear();
        self.topics.changed.clear();
        self.code_handle().code().map(drop)
    }

    pub(super) fn tables(&self, chunk_bytes: usize) -> VecDeque<SnapshotItem> {
        let mut items = VecDeque::from([SnapshotItem::Header {
            header: self.header,
            horizon: self.sessions.horizon,
            age: self.idempotency.age,
        }]);
        for (id, header, replies) in self.sessions.iter() {
            items.push_back(SnapshotItem::Session(id, header));
            items.extend(replies.iter().map(|(call, reply)| SnapshotItem::Reply(id, call, reply.clone())));
        }
        items.extend(self.idempotency.records().cloned().map(SnapshotItem::Idempotency));
        items.extend(self.pending_replies.iter().cloned().map(SnapshotItem::Pending));
        items.extend(self.timers.iter().map(|(id, timer)| SnapshotItem::Timer(id.clone(), timer.clone())));
        items.extend(self.outbox.items().into_iter().map(SnapshotItem::Outbox));
        items.extend(self.groups.items().map(SnapshotItem::Group));
        items.extend(self.topics.items().into_iter().map(SnapshotItem::Topic));
        items.extend(self.placement.clone().map(SnapshotItem::Placement));
        items.extend(self.upload.iter().cloned().map(SnapshotItem::Upload));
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

#[cfg(test)]
mod tests {
    #[test]
    fn items_keep_their_layout() {
        momonga_base::layout::check::<super::SnapshotItem>("state");
    }
}
