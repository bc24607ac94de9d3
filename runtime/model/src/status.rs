//! What users are told about services and peers.

use momonga_base::{Contact, PeerId, VirtualPeerId};
use serde::{Deserialize, Serialize};

use crate::{
    deployment::Deployment,
    report::{ShardReport, State},
    travel::Destination,
};

/// The result of deploying.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Deployed {
    /// False if the service was there already.
    pub created: bool,
    /// How many suspended methods an upgrade has ended.
    pub interrupted: u64,
    /// Its health right afterwards.
    pub status: ServiceStatus,
}

/// A service and the health of its virtual peers.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ServiceStatus {
    /// The service's name.
    pub name: String,
    /// The kind of actor.
    pub actor: String,
    /// The members that each virtual peer wants.
    pub replicas: u32,
    /// The zone that it was deployed to. See also [`VirtualPeerStatus::moved_to`].
    pub zone: Option<String>,
    /// One for each shard.
    pub virtual_peers: Vec<VirtualPeerStatus>,
}

/// One shard of a service.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct VirtualPeerStatus {
    /// Never used again, even by a later service of the same name.
    pub id: String,
    /// Rises with each change of members. 0 if no member answered.
    pub epoch: u64,
    /// The id of the leading peer, if a majority has just confirmed it.
    pub leader: Option<String>,
    /// Peer ids, longest-serving first.
    pub members: Vec<String>,
    /// Whether it works.
    pub state: State,
    /// The version of the actor's code that it runs, if its leader answered.
    pub version: Option<u32>,
    /// The SHA-256 of the WebAssembly module that it runs.
    pub module: Option<String>,
    /// Where it was last told to go.
    pub moved_to: Option<Destination>,
    /// An upgrade that is stopped, an actor that is not deterministic, why it takes no calls, or which members do not
    /// work.
    pub warning: Option<String>,
}

/// A peer, as others reach it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PeerInfo {
    /// Stays the same for the life of its data folder.
    pub id: String,
    /// Where other peers connect.
    pub address: String,
    /// Such as `eu/paris`.
    pub zone: Option<String>,
}

/// How far a peer is drained.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Drain {
    /// Its id.
    pub peer: String,
    /// The replicas of virtual peers that it still holds. With none, it is safe to switch off.
    pub copies: u32,
    /// Those among them that wait for their other members to work.
    pub waiting: u32,
    /// Those that no other peer can take.
    pub stranded: u32,
}

/// What recovering a service by force would do.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RecoveryPlan {
    /// The service's name.
    pub service: String,
    /// The shards that cannot go on by themselves. The others are left alone.
    pub lost: Vec<LostVirtualPeer>,
    /// Stands for this very plan. A recovery is refused if the plan has changed since.
    pub confirmation: String,
    /// Set this to give up the data of shards without a survivor. Otherwise their recovery is refused.
    #[serde(skip)]
    pub allow_empty: bool,
}

/// A shard without a majority.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LostVirtualPeer {
    /// As in [`VirtualPeerStatus`].
    pub id: String,
    /// The peer with the most advanced replica. Without one, the shard would begin empty.
    pub survivor: Option<String>,
    /// The time of that replica's last entry. Writes that were acknowledged later are lost.
    pub last_entry_unix_millis: Option<u64>,
    /// The members that have not answered with a replica, as far as the survivors know them.
    pub missing: Vec<String>,
}

/// Part of a listing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Page<T> {
    /// This page's items.
    pub items: Vec<T>,
    /// The cursor of the next page, if there may be one.
    pub next: Option<String>,
}

// Other crates cannot write literals of these types, and constructors on them would be promised to users.

pub fn deployed(created: bool, interrupted: u64, status: ServiceStatus) -> Deployed {
    Deployed { created, interrupted, status }
}

/// With no shards yet.
pub fn service_status(deployment: &Deployment) -> ServiceStatus {
    let Deployment { name, actor, replicas, zone, .. } = deployment.clone();
    ServiceStatus { name, actor, replicas, zone, virtual_peers: Vec::new() }
}

pub fn virtual_peer_status(id: VirtualPeerId, report: ShardReport) -> VirtualPeerStatus {
    VirtualPeerStatus {
        id: id.to_string(),
        epoch: report.configuration.epoch,
        leader: report.leader.map(|leader| leader.to_string()),
        members: report.configuration.peers().map(|member| member.to_string()).collect(),
        state: report.state,
        version: report.version,
        module: report.module,
        moved_to: report.placement.map(|(placement, _)| placement.destination()),
        warning: report.warning,
    }
}

pub fn peer_info(contact: &Contact) -> PeerInfo {
    let zone = contact.zone.name().map(str::to_owned);
    PeerInfo { id: contact.id.to_string(), address: contact.address.to_string(), zone }
}

pub fn drain(peer: PeerId, copies: u32, waiting: u32, stranded: u32) -> Drain {
    Drain { peer: peer.to_string(), copies, waiting, stranded }
}

pub fn recovery_plan(service: &str, lost: Vec<LostVirtualPeer>, confirmation: String) -> RecoveryPlan {
    RecoveryPlan { service: service.to_owned(), lost, confirmation, allow_empty: false }
}

pub fn lost_virtual_peer(
    id: VirtualPeerId,
    survivor: Option<PeerId>,
    last_entry_unix_millis: Option<u64>,
    missing: &[PeerId],
) -> LostVirtualPeer {
    LostVirtualPeer {
        id: id.to_string(),
        survivor: survivor.map(|peer| peer.to_string()),
        last_entry_unix_millis,
        missing: missing.iter().map(PeerId::to_string).collect(),
    }
}

pub fn page<T>(items: Vec<T>, next: Option<String>) -> Page<T> {
    Page { items, next }
}
