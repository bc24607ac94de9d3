//! What the node asks of the executor.

use std::sync::Arc;

use bytes::Bytes;
use momonga_base::{SnapshotId, Time, VirtualPeerId};
use momonga_consensus::Entry;
use momonga_model::{
    call::CallerId, kinds::Kind, program::Build, provenance::PeerRun, service::ServiceRecord,
    shard_request::ShardRequest,
};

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
    /// Adds one chunk of a snapshot.
    Load(Bytes),
    /// Applies decided entries, of which the first is at position `from`.
    Apply { from: u64, entries: Vec<Entry>, leading: bool, runner: Runner },
    /// Lists all jobs, for a new leader.
    Lead,
    /// Runs reads until their replies fill one batch, or they have burnt one call's fuel.
    Read { reads: Vec<QueuedRead>, unix_millis: u64 },
    /// Converts every actor to a version, only to see whether that works.
    TryUpgrade(u32),
    /// Encodes the next chunk of a snapshot. It shows the state as it was at the task that had `first` set.
    Encode { snapshot: SnapshotId, first: bool },
    /// Encodes some of the large actors that have been written, to find out whether they have shrunk.
    Compact,
    /// Forgets the state.
    Drop,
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
