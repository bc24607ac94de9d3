//! What the node asks of the executor.

use std::sync::Arc;

use bytes::Bytes;
use momonga_base::{SnapshotId, Time, VirtualPeerId};
use momonga_consensus::Entry;
use momonga_model::{
    call::CallerId, kinds::Kind, program::Build, provenance::PeerRun, service::ServiceRecord,
    shard_request::ShardRequest,
};
use momonga_store::Manifest;

/// Work for one shard.
pub struct ExecutorTask {
    pub id: VirtualPeerId,
    /// Changes with each [`Work::Open`], so that results about an earlier state can be ignored. It also changes after
    /// an obstacle, since the tasks that were queued behind that are dropped.
    pub generation: u64,
    pub work: Work,
}

pub enum Work {
    /// Starts from the empty state.
    Open(Arc<ServiceRecord>, Arc<Kind>),
    /// Takes the files of the snapshot that is about to be loaded.
    LoadManifest(Arc<Manifest>),
    /// Adds one chunk of a snapshot.
    Load(Bytes),
    /// Applies decided entries, of which the first is at position `from`.
    Apply {
        from: u64,
        entries: Vec<Entry>,
        leading: bool,
        runner: Runner,
    },
    /// Lists all jobs, for a new leader.
    Lead,
    /// Runs reads until their replies fill one batch, or they have burnt one call's fuel.
    Read {
        reads: Vec<QueuedRead>,
        unix_millis: u64,
    },
    /// Converts some actors to a version, only to see whether that works.
    TryUpgrade(u32, TrialStep),
    /// Begins a snapshot of the state as it is now, and takes its first step. With `frees_memory`, it flushes all memtables.
    BeginSnapshot {
        snapshot: SnapshotId,
        frees_memory: bool,
    },
    ContinueSnapshot(SnapshotId),
    CancelSnapshot,
    /// A snapshot or a merge has made this manifest. The shard goes on with it, if it fits.
    UseManifest(Arc<Manifest>),
    /// Encodes some of the large actors that have been written, to find out whether they have shrunk. Also lets
    /// go of captures that have been abandoned.
    Compact {
        unix_millis: u64,
    },
    /// For a state that has been loaded in the middle of a split. One that applies the split does this unasked.
    SeedChild,
    /// Forgets the state.
    Drop,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TrialStep {
    First,
    Next,
    /// If this one is the end of it, later writes need not be kept track of.
    Last,
}

/// The member that applies the entries.
#[derive(Clone, Copy, Default)]
pub struct Runner {
    pub build: Build,
    /// The digests of the entries that this run may acknowledge are written to a file.
    pub run: Option<PeerRun>,
    /// The end of its log when it started. The entries below it may have run here before, under another program.
    pub replay_end: u64,
    /// The entries below this position run with this program's code, whatever the log says of them.
    pub accepts_below: u64,
}

/// A read that waits for the executor.
pub struct QueuedRead {
    pub caller: CallerId,
    pub request: ShardRequest,
    pub queued: Time,
}
