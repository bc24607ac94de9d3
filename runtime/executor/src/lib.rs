//! Runs the actors: the replicated state of every virtual peer on this peer.
//!
//! It is as pure as the core, but apart from it, so that a slow method or a big snapshot delays no
//! vote and no heartbeat. The core hands it [`ExecutorTask`]s, which must be run in order.

mod actors;
mod cell;
mod decoded_cache;
mod groups;
mod idempotency;
mod outbox;
mod pending_replies;
mod sessions;
mod settings;
mod shard;
#[cfg(test)]
mod tests;
mod timers;
mod topics;

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use momonga_base::{SnapshotId, Time, VirtualPeerId, codec};
use momonga_consensus::Entry;
use momonga_model::{
    Error,
    call::CallerId,
    change::Placement,
    job::{Job, JobId},
    kinds::Kind,
    limits::MAX_FUEL,
    service::ServiceRecord,
    shard_request::{Answer, ShardRequest},
    weight::MAX_BATCH_BYTES,
};
pub use momonga_sandbox::Module;
use serde::{Deserialize, Serialize};

use crate::shard::Shard;
pub use crate::{
    settings::{ExecutorSettings, StateLimits},
    shard::Installed,
};

pub struct ExecutorTask {
    pub id: VirtualPeerId,
    /// Changes with each [`Work::Open`], so that results about an earlier state can be ignored.
    pub generation: u64,
    pub work: Work,
}

pub enum Work {
    /// Starts from the empty state.
    Open(Arc<ServiceRecord>, Arc<Kind>),
    /// Adds one chunk of a snapshot.
    Load(Bytes),
    Apply {
        from: u64,
        entries: Vec<Entry>,
        leading: bool,
    },
    /// Lists all jobs, for a new leader.
    Lead,
    /// Runs reads until their replies fill a parcel, or they have burnt one call's fuel.
    Read {
        reads: Vec<QueuedRead>,
        unix_millis: u64,
    },
    /// Converts every actor to a version, only to see whether that works.
    TryUpgrade(u32),
    /// Encodes the next chunk of the state as it was at the `first` such task.
    Encode {
        snapshot: SnapshotId,
        first: bool,
    },
    Drop,
}

pub struct QueuedRead {
    pub caller: CallerId,
    pub request: ShardRequest,
    pub queued: Time,
}

pub struct Finished {
    pub id: VirtualPeerId,
    pub generation: u64,
    pub result: Result<WorkResult, Halt>,
}

/// Why a virtual peer's state cannot go on here.
#[derive(Debug, thiserror::Error)]
pub enum Halt {
    #[error(transparent)]
    Damaged(#[from] codec::Error),
    #[error("it needs version {0} of its actor, which this program lacks")]
    Version(u32),
    #[error("its leader has upgraded it, but here {0}")]
    Upgrade(String),
    #[error("this program cannot run its module: {0}")]
    Module(Error),
}

pub enum WorkResult {
    Loaded(Summary),
    Applied { position: u64, summary: Summary, output: ApplyOutput },
    Jobs(Jobs),
    Read { answers: Vec<(CallerId, Answer)>, rest: Vec<QueuedRead> },
    Tried(Result<(), String>),
    Encoded { snapshot: SnapshotId, data: Bytes, last: bool },
}

/// Jobs to start afresh, or with `None`, to call off.
pub type Jobs = Vec<(JobId, Option<Job>)>;

/// What the core must know of the state.
#[derive(Clone, Default)]
pub struct Summary {
    pub closed: bool,
    pub version: u32,
    /// Of the latest entry.
    pub time: u64,
    /// When the leader should log an entry so that a timer fires, in milliseconds since 1970.
    pub next_timer: Option<u64>,
    pub installed: Option<Arc<Installed>>,
    pub placement: Option<Arc<Placement>>,
    /// Why it takes no calls yet.
    pub unready: Option<Error>,
}

impl Summary {
    /// Whether only calls have happened since `before`.
    pub fn is_like(&self, before: &Self) -> bool {
        !self.closed && self.version == before.version && self.placement == before.placement
    }
}

/// What applying entries puts out. Answers and jobs are kept only on the leader.
#[derive(Default)]
pub struct ApplyOutput {
    pub answers: Vec<(CallerId, Answer)>,
    pub jobs: Jobs,
    pub traces: Vec<TurnTrace>,
    /// Failures that no caller will hear of.
    pub complaints: Vec<String>,
    /// For encoding states in, one after another.
    scratch: Vec<u8>,
}

/// What one run of a method did, for members to compare.
pub struct TurnTrace {
    pub serial: u64,
    pub digest: TurnDigest,
    pub key: compact_str::CompactString,
    pub method: compact_str::CompactString,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct TurnDigest {
    /// Of the reply, and all that was asked of the context.
    output: u32,
    /// Only if the state was encoded, which for a large actor is not after the same calls on all members.
    state: Option<u32>,
}

impl TurnDigest {
    pub fn contradicts(self, other: Self) -> bool {
        self.output != other.output || self.state.zip(other.state).is_some_and(|(own, other)| own != other)
    }
}

pub struct Executor {
    settings: ExecutorSettings,
    shards: BTreeMap<VirtualPeerId, Shard>,
}

impl Executor {
    pub fn new(settings: ExecutorSettings) -> Self {
        Self { settings, shards: BTreeMap::new() }
    }

    pub fn run(&mut self, ExecutorTask { id, generation, work }: ExecutorTask) -> Option<Finished> {
        let result = match work {
            Work::Open(service, kind) => {
                self.shards.insert(id, Shard::new(service, id.shard, kind, self.settings));
                return None;
            }
            Work::Drop => {
                self.shards.remove(&id);
                return None;
            }
            work => perform(self.shards.get_mut(&id)?, work)?,
        };
        if result.is_err() {
            // Tasks that are queued behind this one expect a state that it never reached.
            self.shards.remove(&id);
        }
        Some(Finished { id, generation, result })
    }
}

fn perform(shard: &mut Shard, work: Work) -> Option<Result<WorkResult, Halt>> {
    Some(match work {
        Work::Open(..) | Work::Drop => return None,
        Work::Load(data) => shard.load(&data).map(|()| WorkResult::Loaded(shard.summary())),
        Work::Apply { from, entries, leading } => apply(shard, from, &entries, leading),
        Work::Lead => Ok(WorkResult::Jobs(shard.all_jobs())),
        Work::Read { reads, unix_millis } => read(shard, reads, unix_millis),
        Work::TryUpgrade(version) => Ok(WorkResult::Tried(shard.convert(version).map(drop))),
        Work::Encode { snapshot, first } => {
            shard.encode(first).map(|(data, last)| WorkResult::Encoded { snapshot, data: data.into(), last })
        }
    })
}

fn read(shard: &mut Shard, reads: Vec<QueuedRead>, unix_millis: u64) -> Result<WorkResult, Halt> {
    let (mut reads, mut answers, mut bytes, mut fuel_burnt) = (reads.into_iter(), Vec::new(), 0, 0);
    while bytes < MAX_BATCH_BYTES
        && fuel_burnt < MAX_FUEL
        && let Some(QueuedRead { caller, request, .. }) = reads.next()
    {
        let mut fuel = MAX_FUEL;
        let answer =
            Answer { attempt: request.attempt, result: shard.read(&request, unix_millis, &mut fuel)? };
        (bytes, fuel_burnt) = (bytes + answer.weight(), fuel_burnt + MAX_FUEL - fuel);
        answers.push((caller, answer));
    }
    Ok(WorkResult::Read { answers, rest: reads.collect() })
}

fn apply(shard: &mut Shard, from: u64, entries: &[Entry], leading: bool) -> Result<WorkResult, Halt> {
    let mut output = ApplyOutput::default();
    for (position, entry) in (from..).zip(entries) {
        if let Entry::Data(bytes) = entry {
            shard.apply(position, codec::decode(bytes)?, &mut output)?;
        }
        if !leading {
            output.answers.clear();
            output.complaints.clear();
        }
    }
    output.scratch = Vec::new();
    output.jobs = shard.changed_jobs(leading);
    Ok(WorkResult::Applied { position: from + entries.len() as u64, summary: shard.summary(), output })
}
