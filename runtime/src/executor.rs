//! Runs the actors: the replicated state of every virtual peer on this peer.
//!
//! It is as pure as the core, but apart from it, so that a slow method or a big snapshot delays no
//! vote and no heartbeat. The core hands it [`Task`]s, which must be run in order.

mod actors;
mod answers;
mod keyed;
mod shard;

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use momonga_base::{Time, VirtualPeerId, codec};
use momonga_consensus::Entry;
use momonga_migration::snapshot::SnapshotId;
use shard::Shard;

use crate::{
    actor::Methods,
    call::{Answer, CallerId, PARCEL_BYTES, Request},
    core::Tuning,
};

pub(crate) struct Task {
    pub id: VirtualPeerId,
    /// Changes with each [`Work::Open`], so that results about an earlier state can be ignored.
    pub generation: u64,
    pub work: Work,
}

pub(crate) enum Work {
    /// Starts from the empty state.
    Open(Arc<Methods>),
    /// Adds one chunk of a snapshot.
    Load(Bytes),
    Apply {
        from: u64,
        entries: Vec<Entry>,
        answer: bool,
    },
    /// Runs reads until their replies fill a parcel.
    Read(Vec<Read>),
    /// Encodes the next chunk of the state as it was at the `first` such task.
    Encode {
        snapshot: SnapshotId,
        first: bool,
    },
    Drop,
}

pub(crate) struct Read {
    pub caller: CallerId,
    pub request: Request,
    pub queued: Time,
}

pub(crate) struct Finished {
    pub id: VirtualPeerId,
    pub generation: u64,
    pub result: Result<Outcome, codec::Error>,
}

pub(crate) enum Outcome {
    Loaded { closed: bool },
    Applied { position: u64, closed: bool, answers: Vec<(CallerId, Answer)> },
    Read { answers: Vec<(CallerId, Answer)>, rest: Vec<Read> },
    Encoded { snapshot: SnapshotId, data: Bytes, last: bool },
}

pub(crate) struct Executor {
    tuning: Tuning,
    shards: BTreeMap<VirtualPeerId, Shard>,
}

impl Executor {
    pub fn new(tuning: Tuning) -> Self {
        Self { tuning, shards: BTreeMap::new() }
    }

    pub fn run(&mut self, Task { id, generation, work }: Task) -> Option<Finished> {
        let result = match work {
            Work::Open(methods) => {
                self.shards.insert(id, Shard::new(methods));
                return None;
            }
            Work::Drop => {
                self.shards.remove(&id);
                return None;
            }
            Work::Load(data) => {
                let shard = self.shards.get_mut(&id)?;
                shard.load(&data).map(|()| Outcome::Loaded { closed: shard.is_closed() })
            }
            Work::Apply { from, entries, answer } => {
                apply(self.shards.get_mut(&id)?, from, &entries, answer, &self.tuning)
            }
            Work::Read(reads) => Ok(read(self.shards.get(&id)?, reads)),
            Work::Encode { snapshot, first } => {
                let (data, last) = self.shards.get_mut(&id)?.encode(first, self.tuning.chunk_bytes);
                Ok(Outcome::Encoded { snapshot, data: data.into(), last })
            }
        };
        Some(Finished { id, generation, result })
    }
}

fn read(shard: &Shard, reads: Vec<Read>) -> Outcome {
    let (mut reads, mut answers, mut bytes) = (reads.into_iter(), Vec::new(), 0);
    while bytes < PARCEL_BYTES
        && let Some(Read { caller, request, .. }) = reads.next()
    {
        let answer = Answer { attempt: request.attempt, verdict: shard.read(&request.operation) };
        bytes += answer.weight();
        answers.push((caller, answer));
    }
    Outcome::Read { answers, rest: reads.collect() }
}

fn apply(
    shard: &mut Shard,
    from: u64,
    entries: &[Entry],
    answer: bool,
    tuning: &Tuning,
) -> Result<Outcome, codec::Error> {
    let mut answers = Vec::new();
    for (position, entry) in (from..).zip(entries) {
        if let Entry::Data(bytes) = entry {
            shard.apply(position, codec::decode(bytes)?, tuning.remembered_callers, &mut answers);
        }
        if !answer {
            answers.clear();
        }
    }
    Ok(Outcome::Applied { position: from + entries.len() as u64, closed: shard.is_closed(), answers })
}
