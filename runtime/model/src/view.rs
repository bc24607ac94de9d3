//! What each peer shows of itself on the dashboard. Nothing else relies on it.

use std::{collections::VecDeque, sync::Arc};

use bytes::Bytes;
use momonga_base::{Contact, PeerId, VirtualPeerId, codec};
use momonga_consensus::Era;
use serde::{Deserialize, Serialize};

use crate::{report::State, service::ServiceRecord, shard_map::Children};

const MAX_EVENTS: usize = 64;

/// The peers that one peer has found, by asking each for its neighbours.
#[derive(Serialize, Deserialize)]
pub struct Overview {
    /// The one that has asked comes first. Each that has answered has its encoded [`PeerView`].
    pub peers: Vec<(Contact, Option<Bytes>)>,
    /// There are more.
    pub is_partial: bool,
    /// The path of a lookup, up to a holder of the key.
    pub route: Vec<PeerId>,
    /// The services in the directory, if that has answered.
    pub listed: Option<Vec<(Arc<ServiceRecord>, Children)>>,
}

#[derive(Serialize, Deserialize)]
pub struct PeerView {
    pub is_draining: bool,
    pub calls: CallStats,
    /// For each level of the Skip Graph: the peer whose own key follows this one's.
    pub levels: Vec<Option<PeerId>>,
    pub services: Vec<(Arc<ServiceRecord>, Vec<ReplicaView>)>,
    pub events: VecDeque<TimelineEvent>,
    /// From a peer whose folder is of format 2. They are encoded behind the rest.
    #[serde(skip)]
    pub troubles: Vec<Trouble>,
}

/// What `status` would say of a shard that this peer leads, and that is not healthy.
#[derive(Serialize, Deserialize)]
pub struct Trouble {
    pub id: VirtualPeerId,
    pub state: State,
    /// Left out if an earlier shard of the service has the same.
    pub warning: Option<String>,
}

impl PeerView {
    pub fn encode(&self) -> Bytes {
        let mut bytes = codec::encode(self);
        if !self.troubles.is_empty() {
            codec::encode_into(&self.troubles, &mut bytes);
        }
        bytes.into()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, codec::Error> {
        let (view, troubles) = codec::decode_with_trailer(bytes)?;
        Ok(Self { troubles: troubles.unwrap_or_default(), ..view })
    }
}

/// The calls through this peer since it started.
#[derive(Serialize, Deserialize)]
pub struct CallStats {
    pub failed: u64,
    /// With the longest time in each, in microseconds.
    pub buckets: Vec<(u64, u64)>,
}

#[derive(Serialize, Deserialize)]
pub struct ReplicaView {
    pub shard: u16,
    pub era: Era,
    pub epoch: u64,
    pub members: Vec<PeerId>,
    pub leader: Option<PeerId>,
    pub decided: u64,
    /// Only the leader sets this field and the next.
    pub is_degraded: bool,
    pub transfer: Option<TransferProgress>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct TransferProgress {
    pub to: PeerId,
    pub fetched_bytes: u64,
    pub snapshot_bytes: u64,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct TimelineEvent {
    pub unix_millis: u64,
    pub id: VirtualPeerId,
    pub epoch: u64,
    pub kind: EventKind,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum EventKind {
    TookLead,
    NewMembers { joined: Vec<PeerId>, left: Vec<PeerId> },
}

/// A peer's latest events.
#[derive(Default)]
pub struct Timeline(pub VecDeque<TimelineEvent>);

impl Timeline {
    pub fn add(&mut self, event: TimelineEvent) {
        if self.0.len() == MAX_EVENTS {
            self.0.pop_front();
        }
        self.0.push_back(event);
    }
}
