//! The replicated state of one virtual peer. Members that apply the same log hold the same one.

use std::sync::Arc;

use bytes::Bytes;
use momonga_base::codec;
use serde::{Deserialize, Serialize};

use super::{
    actors::Actors,
    answers::{Answers, Seen, Standing},
    keyed::{self, Keyed},
};
use crate::{
    ErrorCode,
    actor::{Input, Methods, Output},
    call::{Answer, Batch, CallerId, Invocation, Operation, Reply, Request, Requests, Verdict},
    limits::MAX_PAGE,
};

pub(super) struct Shard {
    methods: Arc<Methods>,
    /// The number of writes run so far.
    serial: u64,
    closed: bool,
    actors: Actors,
    answers: Answers,
    keyed: Keyed,
    /// What the snapshot under way has yet to take, apart from the actors.
    unencoded: std::vec::IntoIter<Item>,
}

/// A snapshot is a run of these.
#[derive(Serialize, Deserialize)]
enum Item {
    Head { serial: u64, closed: bool, horizon: u64, age: u64 },
    Caller(CallerId, Standing),
    Reply(CallerId, u64, Reply),
    Keyed(keyed::Record),
    Actor(String, Bytes),
}

impl Shard {
    pub fn new(methods: Arc<Methods>) -> Self {
        Self {
            methods,
            serial: 0,
            closed: false,
            actors: Actors::default(),
            answers: Answers::default(),
            keyed: Keyed::default(),
            unencoded: Vec::new().into_iter(),
        }
    }

    pub fn is_closed(&self) -> bool {
        self.closed
    }

    pub fn apply(
        &mut self,
        position: u64,
        batch: Batch,
        max_callers: usize,
        out: &mut Vec<(CallerId, Answer)>,
    ) {
        self.keyed.pass_time(batch.elapsed);
        for Requests { caller, finished, requests } in batch.writes {
            self.answers.visit(caller, finished, position);
            for request in requests {
                let verdict = self.apply_once(caller, &request);
                out.extend(verdict.map(|verdict| (caller, Answer { attempt: request.attempt, verdict })));
            }
        }
        self.answers.shrink(max_callers);
    }

    pub fn read(&self, operation: &Operation) -> Verdict {
        match operation {
            Operation::Invoke(invocation) if !self.closed => {
                Verdict::Done(self.run(invocation).map(|output| output.reply))
            }
            Operation::Scan { after, limit } => {
                let page: Vec<_> = self.actors.after(after.as_deref()).take(MAX_PAGE.min(*limit)).collect();
                Verdict::Done(Ok(codec::encode(&page).into()))
            }
            _ => Verdict::Closed,
        }
    }

    /// Returns about `chunk_bytes` more of a snapshot, and whether that is the end.
    pub fn encode(&mut self, first: bool, chunk_bytes: usize) -> (Vec<u8>, bool) {
        if first {
            self.unencoded = self.tables().into_iter();
            self.actors.open_view();
        }
        let mut chunk = Vec::new();
        let mut put = |item: &Item| {
            codec::encode_into(item, &mut chunk);
            chunk.len() < chunk_bytes
        };
        let last = self.unencoded.all(|item| put(&item))
            && self
                .actors
                .drain_view(|key, state| put(&Item::Actor(key.to_owned(), Bytes::copy_from_slice(state))));
        if last {
            self.unencoded = Vec::new().into_iter();
        }
        (chunk, last)
    }

    pub fn load(&mut self, mut chunk: &[u8]) -> Result<(), codec::Error> {
        while !chunk.is_empty() {
            match codec::decode_next(&mut chunk)? {
                Item::Head { serial, closed, horizon, age } => {
                    (self.serial, self.closed, self.answers.horizon, self.keyed.age) =
                        (serial, closed, horizon, age);
                }
                Item::Caller(id, standing) => self.answers.restore(id, standing),
                Item::Reply(id, call, reply) => self.answers.record(id, call, reply),
                Item::Keyed(record) => self.keyed.restore(record),
                Item::Actor(key, state) => self.actors.set(&key, Some(Vec::from(state).into())),
            }
        }
        Ok(())
    }

    fn tables(&self) -> Vec<Item> {
        let Self { serial, closed, .. } = *self;
        let mut items =
            vec![Item::Head { serial, closed, horizon: self.answers.horizon, age: self.keyed.age }];
        for (id, standing, replies) in self.answers.callers() {
            items.push(Item::Caller(id, standing));
            items.extend(replies.iter().map(|(call, reply)| Item::Reply(id, *call, reply.clone())));
        }
        items.extend(self.keyed.records().cloned().map(Item::Keyed));
        items
    }

    fn apply_once(&mut self, caller: CallerId, request: &Request) -> Option<Verdict> {
        let Operation::Invoke(invocation) = &request.operation else {
            self.closed |= matches!(request.operation, Operation::Close);
            return Some(Verdict::Done(Ok(Bytes::new())));
        };
        Some(match self.answers.look_up(caller, request.attempt.call, request.since) {
            Seen::Finished => return None,
            Seen::Answered(reply) => Verdict::Done(reply),
            Seen::Forgotten => Verdict::Forgotten,
            Seen::Never if self.closed => Verdict::Closed,
            Seen::Never => {
                let known = invocation.idempotency.and_then(|idempotency| self.keyed.look_up(idempotency));
                let reply = known.unwrap_or_else(|| self.write(invocation));
                self.answers.record(caller, request.attempt.call, reply.clone());
                Verdict::Done(reply)
            }
        })
    }

    fn write(&mut self, invocation: &Invocation) -> Reply {
        self.serial += 1;
        let writes = self.methods.get(&invocation.method)?.writes;
        let reply = self.run(invocation).map(|Output { reply, state }| {
            if writes {
                self.actors.set(&invocation.key, state);
            }
            reply
        });
        // A call that never reached its method leaves the key free for the corrected one.
        let reached = !reply.as_ref().is_err_and(|error| error.code() == ErrorCode::BadArguments);
        if let Some(idempotency) = invocation.idempotency.filter(|_| reached) {
            self.keyed.record(idempotency, reply.clone());
        }
        reply
    }

    fn run(&self, invocation: &Invocation) -> Result<Output, crate::Error> {
        let input = Input {
            state: self.actors.get(&invocation.key),
            arguments: &invocation.arguments,
            serial: self.serial,
        };
        self.methods.get(&invocation.method)?.run(input)
    }
}
