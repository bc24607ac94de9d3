//! The messages of Sequence Paxos, as they are sent.
//!
//! They match omnipaxos 0.2.4's field for field, but are our own, so that no other version of it can change the
//! bytes. `n` is always the sender's ballot, and `accepted_idx` the end of its log.

use serde::{Deserialize, Serialize};

use crate::{ballot::Ballot, log::Entry};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum PaxosMsg {
    PrepareReq(PrepareReq),
    Prepare(Prepare),
    Promise(Promise),
    AcceptSync(AcceptSync),
    AcceptDecide(AcceptDecide),
    Accepted(Accepted),
    NotAccepted(NotAccepted),
    Decide(Decide),
    // The rest are never sent. They are part of the format, so they decode, and are then dropped.
    ProposalForward(Vec<Entry>),
    Compaction(Compaction),
    AcceptStopSign(AcceptStopSign),
    ForwardStopSign(StopSign),
}

/// "If you lead, send me a Prepare."
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct PrepareReq {
    pub n: Ballot,
}

/// "Follow this ballot."
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Prepare {
    pub n: Ballot,
    pub decided_idx: usize,
    pub n_accepted: Ballot,
    pub accepted_idx: usize,
}

/// "I follow no lower ballot from now on."
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Promise {
    pub n: Ballot,
    pub n_accepted: Ballot,
    pub decided_idx: usize,
    pub accepted_idx: usize,
    /// What the candidate lacks, if the sender's log is the more advanced.
    pub log_sync: Option<LogSync>,
}

/// "Make your log like mine."
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct AcceptSync {
    pub n: Ballot,
    pub seq_num: SequenceNumber,
    pub decided_idx: usize,
    pub log_sync: LogSync,
}

/// "Append these."
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct AcceptDecide {
    pub n: Ballot,
    pub seq_num: SequenceNumber,
    pub decided_idx: usize,
    pub entries: Vec<Entry>,
}

/// A follower's vote.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Accepted {
    pub n: Ballot,
    pub accepted_idx: usize,
}

/// "I have promised this higher ballot."
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct NotAccepted {
    pub n: Ballot,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Decide {
    pub n: Ballot,
    pub seq_num: SequenceNumber,
    pub decided_idx: usize,
}

/// Lets a follower notice a lost message. Each [`AcceptSync`] begins a session.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct SequenceNumber {
    pub session: u64,
    pub counter: u64,
}

/// Replaces everything from `sync_idx` on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct LogSync {
    /// Never set.
    pub decided_snapshot: Option<SnapshotType>,
    pub suffix: Vec<Entry>,
    pub sync_idx: usize,
    /// Never set.
    pub stopsign: Option<StopSign>,
}

// The types below are only within what is never sent.

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Compaction {
    Trim(usize),
    Snapshot(Option<usize>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum SnapshotType {
    Complete(NoSnapshot),
    Delta(NoSnapshot),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct NoSnapshot;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct AcceptStopSign {
    pub n: Ballot,
    pub seq_num: SequenceNumber,
    pub ss: StopSign,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct StopSign {
    pub next_config: ClusterConfig,
    pub metadata: Option<Vec<u8>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ClusterConfig {
    pub configuration_id: u32,
    pub nodes: Vec<u64>,
    pub flexible_quorum: Option<FlexibleQuorum>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct FlexibleQuorum {
    pub read_quorum_size: usize,
    pub write_quorum_size: usize,
}
