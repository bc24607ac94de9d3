//! What the executor reports back to the node.

use std::sync::Arc;

use bytes::Bytes;
use momonga_base::{SnapshotId, VirtualPeerId, codec};
use momonga_model::{
    Error,
    call::CallerId,
    change::Placement,
    job::{Job, JobId},
    shard_request::Answer,
};

use crate::{installed::Installed, trace::TurnTrace, work::QueuedRead};

/// The result of an [`ExecutorTask`](crate::ExecutorTask).
pub struct Finished {
    pub id: VirtualPeerId,
    pub generation: u64,
    pub result: Result<WorkResult, Halt>,
}

/// Why this peer cannot go on applying a shard's log.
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

/// What the node must know of the state.
#[derive(Clone, Default)]
pub struct Summary {
    pub closed: bool,
    pub version: u32,
    /// The stamp of the latest entry, in milliseconds since 1970.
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

/// What applying entries puts out. Answers, jobs and warnings are kept only on the leader.
#[derive(Default)]
pub struct ApplyOutput {
    pub answers: Vec<(CallerId, Answer)>,
    pub jobs: Jobs,
    pub traces: Vec<TurnTrace>,
    /// Failures that no caller will hear of, for the leader to log as warnings.
    pub complaints: Vec<String>,
    /// A buffer that all turns of the task encode their states in.
    pub(crate) scratch: Vec<u8>,
}
