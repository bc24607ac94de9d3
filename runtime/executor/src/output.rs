//! What the executor reports back to the node.

use std::sync::Arc;

use bytes::Bytes;
use momonga_base::{Format, SnapshotId, VirtualPeerId, codec};
use momonga_model::{
    Error,
    call::CallerId,
    change::Placement,
    job::{Job, JobId},
    provenance::{MethodList, Obstacle, PeerRun},
    shard_request::Answer,
    split::Split,
};
use momonga_store::{Damage, Flush, Manifest, TableId};

use crate::{
    cell::Scratch, installed::Installed, split_state::SplitState, trace::TurnTrace, unconfirmed::RanEntry,
    work::QueuedRead,
};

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
    /// The state is dropped, and the replica needs the records of this file from another member.
    #[error(transparent)]
    DamagedFile(Damage),
    #[error("its state has a table that this program does not know ({0:?})")]
    Table(TableId),
    #[error("its state has format {0}, which this program does not know")]
    Format(Format),
    /// The state is dropped, and the replica needs a sound one.
    #[error("its state differs from the one that the log records")]
    Diverged(Obstacle),
    #[error("it needs version {0} of its actor, which this program lacks")]
    Version(u32),
    #[error("its leader has upgraded it, but here {0}")]
    Upgrade(String),
    #[error("this program cannot run its module: {0}")]
    Module(Error),
}

pub enum WorkResult {
    /// With the state's unconfirmed entries.
    Loaded(Summary, Vec<RanEntry>),
    Applied {
        position: u64,
        summary: Summary,
        output: Box<ApplyOutput>,
    },
    Jobs(Jobs),
    Read {
        answers: Vec<(CallerId, Answer)>,
        rest: Vec<QueuedRead>,
        are_stale: bool,
    },
    /// Whether all actors have been tried.
    Tried(Result<bool, String>),
    Snapshot(SnapshotId, SnapshotStep),
    /// For work that changes no actor, but the room that they take.
    Resized(Summary),
    Seeded(Option<Seed>),
    Dropped,
}

/// The first snapshot of a split's child. It rests on the files of the parent.
pub struct Seed {
    pub split: Arc<Split>,
    pub born_at: u64,
    pub chunks: Vec<Bytes>,
    pub manifest: Arc<Manifest>,
}

/// What has come of one step of a snapshot. It needs a further one, up to its last chunk.
pub enum SnapshotStep {
    Preparing,
    /// It comes before the first chunk, unless the snapshot has the whole state.
    Flush(Box<Flush>),
    Chunk {
        data: Bytes,
        last: bool,
    },
}

/// All in bytes, and estimated.
#[derive(Clone, Copy, Default)]
pub struct StateSize {
    pub bytes: u64,
    /// The part that a split would divide.
    pub actor_bytes: u64,
    /// What a snapshot would write, with its flush.
    pub snapshot_bytes: u64,
    /// The memory that a flush would free.
    pub memtable_bytes: u64,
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
    pub format: Format,
    /// The methods that the log names for this version.
    pub methods: Option<Arc<MethodList>>,
    /// Every entry below this position is confirmed.
    pub confirmed: u64,
    /// Some actors' records are still of this earlier version.
    pub converting_from: Option<u32>,
    pub splits: SplitState,
    /// A new caller's call is refused if it may have been sent before this position.
    pub horizon: u64,
    pub size: StateSize,
    /// The files that it reads.
    pub manifest: Arc<Manifest>,
    /// A snapshot would lead to much less in them.
    pub has_files_to_free: bool,
    /// [`Work::Compact`](crate::Work::Compact) has something to do.
    pub needs_compaction: bool,
    /// What keeps it from being healthy.
    pub warning: Option<String>,
}

impl Summary {
    /// Whether only calls have happened since `before`.
    pub fn is_like(&self, before: &Self) -> bool {
        !self.closed
            && self.version == before.version
            && self.placement == before.placement
            && self.converting_from == before.converting_from
            && self.format == before.format
            && self.splits.is_like(&before.splits)
            && self.methods.as_ref().map(Arc::as_ptr) == before.methods.as_ref().map(Arc::as_ptr)
    }
}

/// What applying entries puts out. Answers, jobs and warnings are kept only on the leader.
#[derive(Default)]
pub struct ApplyOutput {
    pub answers: Vec<(CallerId, Answer)>,
    pub jobs: Jobs,
    /// In format 1.
    pub traces: Vec<TurnTrace>,
    /// From format 2: the entries that have had turns.
    pub ran: Vec<RanEntry>,
    /// As in the task's [`Runner`](crate::Runner).
    pub run: Option<PeerRun>,
    /// Set by [`OutcomeFile`](crate::OutcomeFile), once it has the digests of those that this run may acknowledge.
    pub is_recorded: bool,
    /// It has kept the next entry, and all behind it, from being applied.
    pub obstacle: Option<Obstacle>,
    /// A restart should not have to run these entries again.
    pub wants_snapshot: bool,
    pub seeds: Vec<Seed>,
    /// What no caller will hear of, for the leader to log.
    pub warnings: Vec<String>,
    /// How many timers, messages and callbacks have failed. Each has a warning.
    pub unawaited_failures: u64,
    /// The executor's, for as long as the task runs.
    pub(crate) scratch: Scratch,
}
