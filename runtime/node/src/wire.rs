//! All that peers say to each other.
//!
//! The codec writes a variant's number and no names. So a field is never added or moved, and a new variant goes last.
//! A released peer closes a link on a message that it does not know. So a new one belongs to the next format, and only
//! a peer whose folder has that format may send it.

pub mod condition;
pub mod gather;
pub mod standing;
pub mod topic;

use std::{collections::BTreeMap, sync::Arc};

use condition::Condition;
use momonga_base::{Contact, VirtualPeerId, Zone};
use momonga_consensus::{Configuration, Envelope, Era, Extent, Leader, ReplicaId, wal::CommitNumber};
use momonga_executor::TurnDigest;
use momonga_migration::{Heartbeat, PeerStats};
use momonga_model::{
    service::{Founders, ServiceRecord},
    shard_map::Children,
    shard_request::{Answer, ShardRequests},
    split::SplitPlan,
};
use serde::{Deserialize, Serialize};
use standing::{AskStanding, Standing};
use topic::TopicMessage;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    Heartbeat(Heartbeat, SyncMark),
    /// "Your run `incarnation` lacks writes that I saw your run `of_run` sync."
    LostWrites {
        incarnation: u64,
        of_run: u64,
    },
    /// "Some of my messages to you were lost."
    Recheck,
    AskContacts,
    Contacts(Vec<Contact>),
    /// "I keep you as a way back to the network."
    Remembering,
    /// "Too many do. Keep this peer instead."
    Referral(Contact),
    AskStats {
        request_id: u64,
    },
    Stats {
        request_id: u64,
        stats: PeerStats,
    },
    Drain {
        request_id: u64,
        is_draining: bool,
    },
    Draining {
        request_id: u64,
        progress: momonga_model::Drain,
    },
    AskView {
        request_id: u64,
    },
    View {
        request_id: u64,
        reply: Box<ViewReply>,
    },
    Overlay(momonga_overlay::Message),
    Consensus(VirtualPeerId, Envelope),
    /// Only replicas of one era deal with each other. For consensus, the replica ids see to that.
    Migration(VirtualPeerId, Era, momonga_migration::Message),

    Topic(TopicMessage),

    FindRoute(RouteQuery),
    RouteInfo(RouteInfo),
    Requests(VirtualPeerId, ShardRequests),
    Answers(Answers),

    /// "Store empty replicas of these shards."
    Reserve {
        request_id: u64,
        service: Arc<ServiceRecord>,
        shards: Vec<u16>,
    },
    /// They are durable, under this id; or the peer cannot run the service.
    Reserved {
        request_id: u64,
        replica_id: Option<ReplicaId>,
    },
    /// The directory has given the name to this service.
    Founded {
        service: u64,
        founders: Founders,
    },
    /// This service has been removed.
    Removed {
        service: u64,
    },
    /// The claim to this number has lost, or the directory knows nothing of it.
    Unfounded {
        service: u64,
    },

    /// "What do you hold of this service?"
    AskSurvivors {
        request_id: u64,
        service: u64,
    },
    Survivors {
        request_id: u64,
        survivors: Vec<SurvivorReport>,
    },
    ForceRecovery(Arc<ForcedRecovery>),
    Fences(FenceNews),

    /// "Do you have this version of the actor's code?" Only a yes is sent.
    AskVersion(VirtualPeerId, u32),
    HasVersion(VirtualPeerId, u32),
    /// These two are for a state of format 1. From format 2, the digests are in the log.
    Digests(VirtualPeerId, Digests),
    Diverged(VirtualPeerId, String),

    // From format 2.
    AskStanding(VirtualPeerId, AskStanding),
    Standing(VirtualPeerId, Box<Standing>),
    /// Takes the place of [`Message::Heartbeat`].
    HeartbeatWithCondition(Heartbeat, SyncMark, Condition),
    /// From the leader of a shard to its members: "store an empty replica of this child".
    ReserveChild {
        parent: VirtualPeerId,
        era: Era,
        attempt: u64,
        plan: Arc<SplitPlan>,
    },
    /// It is durable, under this id.
    ChildReserved {
        parent: VirtualPeerId,
        attempt: u64,
        replica_id: ReplicaId,
    },
    /// Takes the place of [`Message::ForceRecovery`], for a service with these children.
    ForceRecoveryWithChildren(Arc<ForcedRecovery>, Children),
    Gather {
        request_id: u64,
        gather: Box<gather::Gather>,
    },
    /// With an encoded [`momonga_model::query::PartialAnswer`].
    Gathered {
        request_id: u64,
        answer: bytes::Bytes,
    },
}

/// A peer's encoded [`momonga_model::view::PeerView`], and the peers that it deals with.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ViewReply {
    pub live: Vec<Contact>,
    pub silent: Vec<Contact>,
    pub view: bytes::Bytes,
}

/// One peer's replica of a shard that may have lost its majority.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SurvivorReport {
    pub shard: u16,
    pub holder: Contact,
    pub configuration: Arc<Configuration>,
    pub progress: ReplicaProgress,
    pub decided: u64,
    /// The time of its last entry, in milliseconds since 1970.
    pub stamp: u64,
    pub has_leader: bool,
    pub votes: bool,
    pub holds_state: bool,
    pub is_halted: bool,
}

/// How far a replica has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ReplicaProgress {
    pub era: Era,
    pub epoch: u64,
    pub extent: Extent,
}

/// "Go on alone in this era, if your replica is still as it was." Without `from`, it begins empty.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ForcedRecovery {
    pub service: Arc<ServiceRecord>,
    pub shard: u16,
    pub from: Option<ReplicaProgress>,
    pub era: Era,
}

/// What the leader's actors did in the turns from `first` on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Digests {
    /// Stands for the sender's executable. Only peers with the same one compare their digests.
    pub shape: u32,
    pub first: u64,
    pub digests: Vec<TurnDigest>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum RouteQuery {
    Owner { name: String, hash: u64 },
    VirtualPeer(VirtualPeerId),
}

/// What a replica tells a router of where its virtual peer is.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RouteInfo {
    pub service: Arc<ServiceRecord>,
    pub shard: u16,
    pub era: Era,
    pub configuration: Arc<Configuration>,
    /// The zone that its members belong in.
    pub scope: Zone,
    /// Set only by the leader itself: a follower may name a leader that has died.
    pub leading: Option<Leader>,
    pub decided: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Answers {
    pub id: VirtualPeerId,
    pub run: u64,
    pub decided: u64,
    pub answers: Vec<Answer>,
}

/// Each has its own connection, so that heartbeats wait behind nothing, and votes behind neither calls nor transfers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Lane {
    Control,
    Log,
    Calls,
    Bulk,
    Topics,
}

/// How far the sender's log has come, for the receiver's check for lost writes.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct SyncMark {
    /// The end of the log when this run began.
    pub began_at: CommitNumber,
    pub durable: CommitNumber,
    /// This run has heard of its loss, and has durably stopped the votes that it bears on.
    pub is_quarantined: bool,
}

pub type Eras = BTreeMap<VirtualPeerId, Era>;

/// The sender's fences, or only their digest.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FenceNews {
    pub digest: u32,
    pub eras: Eras,
}

impl Message {
    pub fn lane(&self) -> Lane {
        match self {
            Self::Consensus(..) => Lane::Log,
            Self::Migration(.., message) if message.is_bulk() => Lane::Bulk,
            // News of a leader must keep its place among the answers.
            Self::RouteInfo(_) | Self::Requests(..) | Self::Answers(_) | Self::Digests(..) => Lane::Calls,
            // These can be large, and must not hold up heartbeats.
            Self::View { .. } | Self::Survivors { .. } | Self::Standing(..) => Lane::Calls,
            Self::Gather { .. } | Self::Gathered { .. } => Lane::Calls,
            Self::Topic(_) => Lane::Topics,
            _ => Lane::Control,
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn messages_keep_their_layout() {
        momonga_base::layout::check::<(
            super::Message,
            momonga_model::report::ShardReport,
            momonga_model::view::PeerView,
        )>("link");
    }
}
