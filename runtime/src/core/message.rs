//! All that peers say to each other.

use std::sync::Arc;

use momonga_base::{Contact, VirtualPeerId, Zone};
use momonga_consensus::{Configuration, Envelope, Era, Extent, Leader, Token};
use momonga_migration::{Heartbeat, Vitals};
use serde::{Deserialize, Serialize};

use super::{Lane, fences, topics::TopicMessage, vetting::Tally};
use crate::{
    call::{Answer, Requests},
    executor::Digest,
    service::{Founders, Service},
};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Message {
    Heartbeat(Heartbeat, Tally),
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
    AskVitals {
        ticket: u64,
    },
    Vitals {
        ticket: u64,
        vitals: Vitals,
    },
    Drain {
        ticket: u64,
        is_draining: bool,
    },
    Draining {
        ticket: u64,
        progress: crate::Drain,
    },
    AskView {
        ticket: u64,
    },
    View {
        ticket: u64,
        shown: Box<Shown>,
    },
    Overlay(momonga_overlay::Message),
    Consensus(VirtualPeerId, Envelope),
    /// Only copies of one era deal with each other. For consensus, the tokens see to that.
    Migration(VirtualPeerId, Era, momonga_migration::Message),

    Topic(TopicMessage),

    Find(Sought),
    Sighting(Sighting),
    Requests(VirtualPeerId, Requests),
    Answers(Answers),

    /// "Store empty copies of these shards."
    Reserve {
        ticket: u64,
        service: Arc<Service>,
        shards: Vec<u16>,
    },
    /// They are durable, under this token; or the peer cannot run the service.
    Reserved {
        ticket: u64,
        token: Option<Token>,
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
    AskRemnants {
        ticket: u64,
        service: u64,
    },
    Remnants {
        ticket: u64,
        remnants: Vec<Remnant>,
    },
    Revive(Arc<Revival>),
    Fences(fences::News),

    /// "Do you have this version of the actor's code?" Only a yes is sent.
    AskVersion(VirtualPeerId, u32),
    HasVersion(VirtualPeerId, u32),
    Digests(VirtualPeerId, Digests),
    Diverged(VirtualPeerId, String),
}

/// A peer's encoded [`crate::view::View`], and the peers that it deals with.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Shown {
    pub live: Vec<Contact>,
    pub silent: Vec<Contact>,
    pub view: bytes::Bytes,
}

/// One peer's copy of a shard that may have lost its majority.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Remnant {
    pub shard: u16,
    pub holder: Contact,
    pub configuration: Arc<Configuration>,
    pub rank: Rank,
    pub decided: u64,
    /// The time of its last entry, in milliseconds since 1970.
    pub stamp: u64,
    pub has_leader: bool,
    pub votes: bool,
    pub holds_state: bool,
    pub is_halted: bool,
}

/// How far a copy has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Rank {
    pub era: Era,
    pub epoch: u64,
    pub extent: Extent,
}

/// "Go on alone in this era, if your copy is still as it was." Without `from`, it begins empty.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Revival {
    pub service: Arc<Service>,
    pub shard: u16,
    pub from: Option<Rank>,
    pub era: Era,
}

/// What the leader's actors did in the turns from `first` on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Digests {
    pub shape: u32,
    pub first: u64,
    pub digests: Vec<Digest>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Sought {
    Owner { name: String, hash: u64 },
    VirtualPeer(VirtualPeerId),
}

/// A copy's word on its virtual peer.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Sighting {
    pub service: Arc<Service>,
    pub shard: u16,
    pub era: Era,
    pub configuration: Arc<Configuration>,
    /// The zone that its members belong in.
    pub scope: Zone,
    /// Set only by the leader itself: a follower's word could send a call to the dead.
    pub leading: Option<Leader>,
    pub decided: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Answers {
    pub id: VirtualPeerId,
    pub run: u64,
    pub decided: u64,
    pub answers: Vec<Answer>,
}

impl Message {
    pub fn lane(&self) -> Lane {
        match self {
            Self::Consensus(..) => Lane::Log,
            Self::Migration(.., message) if message.is_bulk() => Lane::Bulk,
            // A sighting must keep its place among the answers.
            Self::Sighting(_) | Self::Requests(..) | Self::Answers(_) | Self::Digests(..) => Lane::Calls,
            // These can be large, and must not hold up heartbeats.
            Self::View { .. } | Self::Remnants { .. } => Lane::Calls,
            Self::Topic(_) => Lane::Topics,
            _ => Lane::Control,
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn messages_keep_their_layout() {
        momonga_base::layout::check::<(super::Message, crate::service::ShardReport, crate::view::View)>(
            "link",
        );
    }
}
