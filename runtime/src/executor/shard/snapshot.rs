//! A virtual peer's state as a run of small items, written and read a chunk at a time.

use std::collections::VecDeque;

use bytes::Bytes;
use momonga_base::codec;
use serde::{Deserialize, Serialize};

use super::{Head, Shard};
use crate::{
    call::CallerId,
    executor::{
        Halt,
        answers::{Kept, Standing},
        cell::{Cell, Stage, Step, Stored},
        groups, keyed,
        laters::Waiter,
        post,
        timers::{Timer, TimerId},
    },
};

#[derive(Serialize, Deserialize)]
enum Item {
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
    /// These two go ahead of the actor that they belong to.
    Piece(Bytes),
    Step(Step<'static>),
    Actor {
        key: Box<str>,
        last_piece: Bytes,
        credit: u64,
    },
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
        let (kind, chunk_bytes) = (self.kind.clone(), self.tuning.chunk_bytes);
        let code = self.code(&kind)?;
        if first {
            self.transfer.unencoded = self.tables();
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
            let Some((key, Stored { mut state, since, credit })) = self.actors.next_in_view(store) else {
                self.transfer = Transfer::default();
                return Ok((chunk, true));
            };
            let items = &mut self.transfer.unencoded;
            while state.len() > chunk_bytes {
                items.push_back(Item::Piece(state.split_to(chunk_bytes)));
            }
            items.extend(since.into_iter().map(Item::Step));
            items.push_back(Item::Actor { key, last_piece: state, credit });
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
                Item::Piece(piece) => self.transfer.pieces.extend_from_slice(&piece),
                Item::Step(step) => self.transfer.steps.push(step),
                Item::Actor { key, last_piece, credit } => {
                    let Transfer { mut pieces, steps, .. } = std::mem::take(&mut self.transfer);
                    pieces.extend_from_slice(&last_piece);
                    let loaded = Cell::restore(Stored {
                        state: pieces.into_boxed_slice().into(),
                        since: steps,
                        credit,
                    });
                    self.actors.change(&key, |_| Stored::default(), |cell| *cell = Some(loaded));
                }
            }
        }
        // A leader lists all jobs anyway.
        self.groups.changed.clear();
        self.code(&self.kind).map(drop)
    }

    fn tables(&self) -> VecDeque<Item> {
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
        items
    }
}
