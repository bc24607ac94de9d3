//! What users are told about services and peers.

use momonga_base::{Contact, Format, PeerId, VirtualPeerId};
use serde::{Deserialize, Serialize};

use crate::{
    deployment::Deployment,
    program::Program,
    report::{ShardReport, State},
    shard_map::ShardMap,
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
    /// What to know beyond its health: that it has yet to be upgraded, or what accepting a replay has done.
    #[serde(default)]
    pub notice: Option<String>,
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
    /// The format of its state, if its leader answered.
    #[serde(default = "only_format_of_first_release")]
    pub format: Option<u32>,
    /// The members that log and vote but run nothing, since their code is not that of the log.
    #[serde(default)]
    pub standby: Vec<String>,
    /// A change of code that has yet to take effect.
    #[serde(default)]
    pub switch: Option<String>,
    /// About what its actors and their timers take, if its leader answered. Release 0.1.0 states none.
    #[serde(default)]
    pub bytes: Option<u64>,
    /// In an ordered service: the least key that it owns.
    #[serde(default)]
    pub first_key: Option<String>,
}

fn only_format_of_first_release() -> Option<u32> {
    Some(Format::FIRST.0.into())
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
    /// The version of Momonga that it runs. This field and those below are `None` if it has not answered in time.
    #[serde(default)]
    pub release: Option<String>,
    /// The newest format that it speaks.
    #[serde(default)]
    pub format: Option<u32>,
    /// The format of its data folder.
    #[serde(default)]
    pub data_format: Option<u32>,
    /// The same for peers that run the same executable with the same actors. Release 0.1.0 states none.
    #[serde(default)]
    pub build: Option<String>,
    /// Whether it is being drained or is stopping, and so takes no new work.
    #[serde(default)]
    pub draining: bool,
}

/// The result of upgrading a network.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Upgraded {
    /// The format that it has now.
    pub format: u32,
    /// How many peers have their folders in that format.
    pub peers: u64,
    /// How many shards have their states in it, which is all.
    pub shards: u64,
    /// The ids of the peers that did not answer. Each follows when it returns, unless its program is too old.
    pub away: Vec<String>,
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

// Other crates cannot write literals of these types, and constructors on them would be promised to users.

pub fn deployed(created: bool, interrupted: u64, status: ServiceStatus) -> Deployed {
    Deployed { created, interrupted, status }
}

/// With no shards yet.
pub fn service_status(deployment: &Deployment) -> ServiceStatus {
    let Deployment { name, actor, replicas, zone, .. } = deployment.clone();
    ServiceStatus { name, actor, replicas, zone, virtual_peers: Vec::new(), notice: None }
}

/// For a service of which some shard is still in the first format.
pub fn format_notice(shards: &[VirtualPeerStatus]) -> Option<String> {
    let text =
        "in format 1, a deploy of changed code can rewrite a shard's history; `momonga upgrade` ends that";
    shards.iter().any(|shard| shard.format == Some(Format::FIRST.0.into())).then(|| text.to_owned())
}

pub fn virtual_peer_status(map: &ShardMap, shard: u16, report: ShardReport) -> VirtualPeerStatus {
    // A leader says nothing of its code until its folder is upgraded.
    let is_format_known = report.code.is_some() || report.leader.is_some();
    let bytes = report.code.is_some().then_some(report.splits.bytes);
    let code = report.code.unwrap_or_default();
    VirtualPeerStatus {
        id: map.virtual_peer(shard).to_string(),
        epoch: report.configuration.epoch,
        leader: report.leader.map(|leader| leader.to_string()),
        members: report.configuration.peers().map(|member| member.to_string()).collect(),
        state: report.state,
        version: report.version,
        module: report.module,
        moved_to: report.placement.map(|(placement, _)| placement.destination()),
        warning: report.warning,
        format: is_format_known.then_some(code.format.0.into()),
        standby: code.standby.iter().map(PeerId::to_string).collect(),
        switch: code.switch,
        bytes,
        first_key: map.deployment.ordered.then(|| map.range(shard).start),
    }
}

pub fn peer_info(contact: &Contact, program: Option<&Program>) -> PeerInfo {
    PeerInfo {
        id: contact.id.to_string(),
        address: contact.address.to_string(),
        zone: contact.zone.name().map(str::to_owned),
        release: program.map(|it| it.release.to_string()),
        format: program.map(|it| it.speaks.0.into()),
        data_format: program.map(|it| it.folder.0.into()),
        build: program.and_then(|it| it.build).map(|build| build.to_string()),
        draining: false,
    }
}

pub fn upgraded(format: Format, peers: usize, shards: usize, away: &[PeerId]) -> Upgraded {
    let away = away.iter().map(PeerId::to_string).collect();
    Upgraded { format: format.0.into(), peers: peers as u64, shards: shards as u64, away }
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

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::{directory, report::CodeReport};

    #[test]
    fn what_the_first_release_answers_is_read() {
        let status: ServiceStatus = serde_json::from_str(
            r#"{"name": "a", "actor": "kv", "replicas": 1, "zone": null, "virtual_peers": [{"id": "1.0", "epoch": 1,
            "leader": "7", "members": ["7"], "state": "healthy", "version": 1, "module": null, "moved_to": null,
            "warning": null}]}"#,
        )
        .unwrap();
        assert_eq!((status.virtual_peers[0].format, status.notice), (Some(1), None));
        let peer: PeerInfo = serde_json::from_str(r#"{"id": "7", "address": "a:1", "zone": null}"#).unwrap();
        assert_eq!((peer.release, peer.format), (None, None));
    }

    #[test]
    fn only_a_shard_that_is_known_to_be_in_the_first_format_gets_the_notice() {
        let upgraded = CodeReport { format: Format::SECOND, ..CodeReport::default() };
        for (leader, code, format) in
            [(None, None, None), (Some(PeerId(7)), None, Some(1)), (Some(PeerId(7)), Some(upgraded), Some(2))]
        {
            let report = ShardReport {
                leader,
                code,
                ..ShardReport::unavailable(directory::service(), Arc::default(), String::new())
            };
            let shard = virtual_peer_status(&directory::service().into(), 0, report);
            assert_eq!(shard.format, format);
            assert_eq!(format_notice(&[shard]).is_some(), format == Some(1));
        }
    }
}
