//! All that peers say to each other.

use std::sync::Arc;

use momonga_base::{Contact, VirtualPeerId, Zone};
use momonga_consensus::{Configuration, Envelope, Leader, Token};
use momonga_migration::{Heartbeat, Vitals};
use serde::{Deserialize, Serialize};

use super::{Lane, topics::TopicMessage, vetting::Tally};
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
    Overlay(momonga_overlay::Message),
    Consensus(VirtualPeerId, Envelope),
    Migration(VirtualPeerId, momonga_migration::Message),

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

    /// "Do you have this version of the actor's code?" Only a yes is sent.
    AskVersion(VirtualPeerId, u32),
    HasVersion(VirtualPeerId, u32),
    Digests(VirtualPeerId, Digests),
    Diverged(VirtualPeerId, String),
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
            Self::Migration(_, message) if message.is_bulk() => Lane::Bulk,
            // A sighting must keep its place among the answers.
            Self::Sighting(_) | Self::Requests(..) | Self::Answers(_) | Self::Digests(..) => Lane::Calls,
            Self::Topic(_) => Lane::Topics,
            _ => Lane::Control,
        }
    }
}
