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
    answers::{Kept, Standing},
    cell::{Cell, Stage, Step, Stored},
    groups, keyed,
    laters::Waiter,
    post,
    shard::{Head, Shard, install::Installed},
    timers::{Timer, TimerId},
    topics,
};

#[derive(Serialize, Deserialize)]
pub(super) enum Item {
    Head {
        head: Head,
        horizon: u64,
        age: u64,
    },
    Caller(CallerId, Standing),
    Reply(CallerId, u64, Kept),
    Keyed(keyed::Record),
    Waiter(Waiter),
    Timer(TimerId, Timer),
    Post(post::Item),
    Group(groups::Item),
    /// These two go ahead of the actor, or the module, that they belong to.
    Piece(Bytes),
    Step(Step<'static>),
    Actor {
        key: Box<str>,
        last_piece: Bytes,
        credit: u64,
        memory_bytes: u64,
    },
    Module {
        writers: BTreeSet<CompactString>,
        allow_fork: bool,
    },
    Placement(Arc<Placement>),
    Upload(Bytes),
    Topic(topics::Item),
}

impl Item {
    pub fn push_actor(items: &mut VecDeque<Self>, key: Box<str>, stored: Stored, chunk_bytes: usize) {
        let Stored { mut state, since, credit, memory_bytes } = stored;
        while state.len() > chunk_bytes {
            items.push_back(Self::Piece(state.split_to(chunk_bytes)));
        }
        items.extend(since.into_iter().map(Self::Step));
        items.push_back(Self::Actor { key, last_piece: state, credit, memory_bytes });
    }
}

#[derive(Default)]
pub(super) struct Transfer {
    /// Taken for the snapshot under way, and not yet encoded.
    unencoded: VecDeque<Item>,
    /// Of the actor that is being loaded.
    pieces: Vec<u8>,
    steps: Vec<Step<'static>>,
}

impl Shard {
    /// Returns one more chunk of a snapshot, and whether that is the end.
    pub fn encode(&mut self, first: bool) -> Result<(Vec<u8>, bool), Halt> {
        let (program, chunk_bytes) = (self.program(), self.settings.chunk_bytes);
        let code = program.code()?;
        if first {
            self.transfer.unencoded = self.tables(chunk_bytes);
            self.actors.open_view();
        }
        let mut chunk = Vec::new();
        while chunk.len() < chunk_bytes {
            if let Some(item) = self.transfer.unencoded.pop_front() {
                codec::encode_into(&item, &mut chunk);
                continue;
            }
            let store =
                |key: &str, cell: &mut Cell| cell.store(Stage { code, address: self.place.address(key) });
            let Some((key, stored)) = self.actors.next_in_view(store) else {
                self.transfer = Transfer::default();
                return Ok((chunk, true));
            };
            Item::push_actor(&mut self.transfer.unencoded, key, stored, chunk_bytes);
        }
        Ok((chunk, false))
    }

    pub fn load(&mut self, mut chunk: &[u8]) -> Result<(), Halt> {
        while !chunk.is_empty() {
            match codec::decode_next(&mut chunk)? {
                Item::Head { head, horizon, age } => {
                    (self.head, self.answers.horizon, self.keyed.age) = (head, horizon, age)
                }
                Item::Caller(id, standing) => self.answers.restore(id, standing),
                Item::Reply(id, call, kept) => self.answers.record(id, call, kept),
                Item::Keyed(record) => self.keyed.restore(record),
                Item::Waiter(waiter) => self.laters.restore(waiter),
                Item::Timer(id, timer) => self.timers.set(id, timer),
                Item::Post(item) => self.post.restore(item),
                Item::Group(item) => self.groups.add(item),
                Item::Topic(item) => self.topics.restore(item),
                Item::Piece(piece) => self.transfer.pieces.extend_from_slice(&piece),
                Item::Step(step) => self.transfer.steps.push(step),
                Item::Placement(placement) => self.placement = Some(placement),
                Item::Upload(piece) => self.upload.push(piece),
                Item::Module { writers, allow_fork } => {
                    let module =
                        Module::load(std::mem::take(&mut self.transfer.pieces).into_boxed_slice().into())
                            .map_err(Halt::Module)?;
                    self.installed = Some(Arc::new(Installed { module, writers, allow_fork }));
                }
                Item::Actor { key, last_piece, credit, memory_bytes } => {
                    let Transfer { mut pieces, steps, .. } = std::mem::take(&mut self.transfer);
                    pieces.extend_from_slice(&last_piece);
                    let loaded = Cell::restore(Stored {
                        state: pieces.into_boxed_slice().into(),
                        since: steps,
                        credit,
                        memory_bytes,
                    });
                    self.actors.change(&key, |_| Stored::default(), |cell| *cell = Some(loaded));
                }
            }
        }
        // A leader lists all jobs anyway.
        self.groups.changed.clear();
        self.topics.changed.clear();
        self.program().code().map(drop)
    }

    pub(super) fn tables(&self, chunk_bytes: usize) -> VecDeque<Item> {
        let mut items = VecDeque::from([Item::Head {
            head: self.head,
            horizon: self.answers.horizon,
            age: self.keyed.age,
        }]);
        for (id, standing, replies) in self.answers.callers() {
            items.push_back(Item::Caller(id, standing));
            items.extend(replies.iter().map(|(call, kept)| Item::Reply(id, call, kept.clone())));
        }
        items.extend(self.keyed.records().cloned().map(Item::Keyed));
        items.extend(self.laters.iter().cloned().map(Item::Waiter));
        items.extend(self.timers.iter().map(|(id, timer)| Item::Timer(id.clone(), timer.clone())));
        items.extend(self.post.items().into_iter().map(Item::Post));
        items.extend(self.groups.items().map(Item::Group));
        items.extend(self.topics.items().into_iter().map(Item::Topic));
        items.extend(self.placement.clone().map(Item::Placement));
        items.extend(self.upload.iter().cloned().map(Item::Upload));
        if let Some(Installed { module, writers, allow_fork }) = self.installed.as_deref() {
            items.extend(
                module.bytes.chunks(chunk_bytes).map(|piece| Item::Piece(module.bytes.slice_ref(piece))),
            );
            items.push_back(Item::Module { writers: writers.clone(), allow_fork: *allow_fork });
        }
        items
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn items_keep_their_layout() {
        momonga_base::layout::check::<super::Item>("state");
    }
}
