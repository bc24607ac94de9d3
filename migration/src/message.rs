//! What peers say to each other to add, catch up and delete a replica.

use bytes::Bytes;
use momonga_base::{Contact, SnapshotId};
use momonga_consensus::{Entry, ReplicaId};
use momonga_store::{Manifest, RecordBatch, RecordRequest};
use serde::{Deserialize, Serialize};

/// A message about one virtual peer. All of them may be lost, and are repeated by whoever asks.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    /// From the leader: "make a replica, and catch up with me".
    Invite {
        attempt: u64,
        label: Bytes,
        /// As in [`ReplacementRequest`].
        max_replicas: Option<u32>,
    },
    /// `fetched` only shows that work is going on. `ready_at` is a position that is durable and loaded.
    Progress {
        attempt: u64,
        replica_id: ReplicaId,
        fetched: u64,
        ready_at: Option<u64>,
    },
    Decline {
        attempt: u64,
    },

    /// "Send what is decided from here on."
    Fetch {
        from: u64,
    },
    Entries {
        from: u64,
        entries: Vec<Entry>,
        more: bool,
    },
    /// "Start from this snapshot instead."
    Offer(SnapshotId),
    WantChunk {
        snapshot: SnapshotId,
        offset: u64,
    },
    Chunk {
        snapshot: SnapshotId,
        offset: u64,
        frame: Bytes,
    },
    /// The replica or the snapshot that was asked for is not here.
    Unavailable,

    /// "Mine is damaged. Offer one that is not before this position."
    WantSnapshot {
        least: u64,
    },

    /// To the leader: "is my replica still needed?"
    MayLeave {
        replica_ids: Vec<ReplicaId>,
        epoch: u64,
        request_id: u64,
    },
    Release {
        request_id: u64,
    },
    RequestReplacement(ReplacementRequest),
    /// From the leader, for as long as it works on that.
    Replacing,

    /// From format 2: as [`Message::Offer`], for a snapshot that rests on files. With the outline of its manifest.
    OfferWithFiles(SnapshotId, Box<Manifest>),
    WantRecords(SnapshotId, Box<RecordRequest>),
    Records(SnapshotId, Box<RecordBatch>),
    /// As [`Message::MayLeave`], from a learner whose transfer was cut short after so many bytes.
    MayResume {
        replica_ids: Vec<ReplicaId>,
        epoch: u64,
        request_id: u64,
        copied_bytes: u64,
    },
}

/// A working member's request to the leader: "replace me by one of these peers".
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReplacementRequest {
    pub epoch: u64,
    /// The best comes first. Only the leader knows which of them it has reason to distrust.
    pub successors: Vec<Contact>,
    /// The successor declines if it would then hold more. This keeps many members from choosing it at once.
    pub max_replicas: Option<u32>,
    /// The member's peer is being drained. A distrusted successor will do, or none if there are members to spare.
    pub must_go: bool,
}

impl Message {
    /// Whether it belongs on the connection for bulk data.
    pub fn is_bulk(&self) -> bool {
        matches!(self, Self::Entries { .. } | Self::Chunk { .. } | Self::Records(..))
    }

    /// What a peer that has no replica, and makes none, answers.
    pub fn refusal(&self) -> Option<Self> {
        match self {
            Self::Invite { attempt, .. } => Some(Self::Decline { attempt: *attempt }),
            Self::Fetch { .. }
            | Self::WantChunk { .. }
            | Self::WantSnapshot { .. }
            | Self::WantRecords(..) => Some(Self::Unavailable),
            _ => None,
        }
    }
}
