//! Services: what users ask for, how keys map to shards, and what is reported back.

use std::sync::Arc;

use momonga_base::{PeerId, VirtualPeerId, Zone};
use momonga_consensus::{Configuration, MAX_MEMBERS, Member};
use momonga_migration::Size;
use serde::{Deserialize, Serialize};

use crate::{
    Error, Kinds, directory,
    limits::{self, MAX_SHARDS},
};

/// A service to deploy.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Deployment {
    /// Any text of 1 to 1,024 bytes that does not start with `_`.
    pub name: String,
    /// The kind of actor.
    pub actor: String,
    /// The members of each virtual peer: 1 to 9.
    pub replicas: u32,
    /// The virtual peers that share the keys: 1 to 4,096.
    pub shards: u32,
    /// Keeps all members within this zone, such as `eu`. Without one they are spread over all zones.
    pub zone: Option<String>,
}

impl Deployment {
    /// One shard of three members.
    pub fn new(name: impl Into<String>, actor: impl Into<String>) -> Self {
        Self { name: name.into(), actor: actor.into(), replicas: 3, shards: 1, zone: None }
    }

    /// With so many shards.
    #[must_use]
    pub fn with_shards(self, shards: u32) -> Self {
        Self { shards, ..self }
    }

    /// With so many members for each shard.
    #[must_use]
    pub fn with_replicas(self, replicas: u32) -> Self {
        Self { replicas, ..self }
    }

    /// Pinned to a zone.
    #[must_use]
    pub fn with_zone(self, zone: impl Into<String>) -> Self {
        Self { zone: Some(zone.into()), ..self }
    }

    pub(crate) fn with_tidy_zone(self) -> Result<Self, Error> {
        let zone = self.zone.as_deref().unwrap_or_default().parse::<Zone>();
        let zone = zone.map_err(|cause| Error::bad_request(cause.to_string()))?;
        Ok(Self { zone: zone.name().map(str::to_owned), ..self })
    }

    /// Returns the version of the actor to start with.
    pub(crate) fn check(&self, kinds: &Kinds) -> Result<u32, Error> {
        check_own_name(&self.name)?;
        limits::check_name("actor kind", &self.actor)?;
        for (what, value, most) in
            [("replicas", self.replicas, MAX_MEMBERS as u32), ("shards", self.shards, MAX_SHARDS)]
        {
            if !(1..=most).contains(&value) {
                return Err(Error::bad_request(format!("{what} is {value}; use 1 to {most}")));
            }
        }
        if self.actor == directory::NAME {
            Err(kinds.unknown(&self.actor))
        } else {
            kinds.get(&self.actor).map(|kind| kind.newest())
        }
    }
}

/// Checks the name of a service that users may create, call or remove.
pub(crate) fn check_own_name(name: &str) -> Result<(), Error> {
    limits::check_name("service name", name)?;
    if name.starts_with('_') {
        return Err(Error::bad_request(format!(
            "{name:?} is reserved; use a service name that does not start with `_`"
        )));
    }
    Ok(())
}

/// The result of deploying.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Deployed {
    /// False if the service was there already, just as asked for.
    pub created: bool,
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
    /// The zone that it is pinned to.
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
    /// An upgrade that is stopped, or an actor that is not deterministic.
    pub warning: Option<String>,
}

/// The health of a virtual peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum State {
    /// All the members that it wants are live, and it commits.
    Healthy,
    /// It commits, with fewer live members than it wants, or with members that disagree.
    Degraded,
    /// No leader with a majority answered.
    Unavailable,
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

impl PeerInfo {
    pub(crate) fn new(contact: &momonga_base::Contact) -> Self {
        let zone = contact.zone.name().map(str::to_owned);
        Self { id: contact.id.to_string(), address: contact.address.to_string(), zone }
    }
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

/// A deployment that the directory has given a number.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Service {
    pub id: u64,
    /// Random, so that ids and random numbers differ from those of any other network.
    pub nonce: u64,
    /// Of the actor's code when it was deployed.
    pub version: u32,
    pub deployment: Deployment,
}

impl Service {
    pub fn name(&self) -> &str {
        &self.deployment.name
    }

    pub fn shards(&self) -> u16 {
        self.deployment.shards.clamp(1, MAX_SHARDS) as u16
    }

    pub fn virtual_peer(&self, shard: u16) -> VirtualPeerId {
        VirtualPeerId { service: self.id, shard }
    }

    pub fn shard_of(&self, hash: u64) -> u16 {
        ((u128::from(hash) * u128::from(self.shards())) >> 64) as u16
    }

    /// The greatest hash that the shard owns.
    pub fn last_hash(&self, shard: u16) -> u64 {
        (((u128::from(shard) + 1) << 64).div_ceil(self.shards().into()) - 1) as u64
    }

    pub fn size(&self) -> Size {
        let ideal = (self.deployment.replicas as usize).clamp(1, MAX_MEMBERS);
        Size { ideal, fallback: if self.id == directory::ID { 3 } else { ideal } }
    }

    /// Where its members may be.
    pub fn zone(&self) -> Zone {
        self.deployment.zone.iter().flat_map(|name| name.split('/')).collect()
    }
}

/// The peers that a service begins on.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Founders {
    pub members: Vec<Member>,
    pub seating: Seating,
}

impl Founders {
    pub fn first_epoch(&self, shard: u16) -> Configuration {
        let members = self.seating.of(shard).iter().filter_map(|place| self.members.get(*place));
        Configuration { epoch: 1, members: members.take(MAX_MEMBERS).cloned().collect() }
    }
}

/// Lists of places among the founders, with the one to lead first. The shards take them in turn.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Seating(pub Vec<Vec<usize>>);

impl Seating {
    pub fn of(&self, shard: u16) -> &[usize] {
        usize::from(shard).checked_rem(self.0.len()).map_or(&[], |turn| &self.0[turn])
    }
}

/// What is known of one virtual peer.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ShardReport {
    pub service: Arc<Service>,
    pub configuration: Arc<Configuration>,
    pub leader: Option<PeerId>,
    pub wanted: usize,
    pub state: State,
    pub version: Option<u32>,
    pub warning: Option<String>,
}

impl ShardReport {
    pub fn unavailable(service: Arc<Service>, configuration: Arc<Configuration>) -> Self {
        let wanted = service.size().target(configuration.members.len());
        Self {
            service,
            configuration,
            leader: None,
            wanted,
            state: State::Unavailable,
            version: None,
            warning: None,
        }
    }
}

/// SHA-256 of the parts, cut to 128 bits. It places keys in shards, so it can never change.
pub(crate) fn digest(parts: &[&[u8]]) -> u128 {
    let mut context = ring::digest::Context::new(&ring::digest::SHA256);
    for part in parts {
        context.update(&(part.len() as u32).to_le_bytes());
        context.update(part);
    }
    context.finish().as_ref()[..16].iter().fold(0, |number, byte| number << 8 | u128::from(*byte))
}

pub(crate) fn key_hash(key: &str) -> u64 {
    (digest(&[key.as_bytes()]) >> 64) as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shards_cover_all_hashes_without_overlap() {
        for shards in [1, 3, 7, 4096] {
            let service = Service {
                id: 1,
                nonce: 0,
                version: 1,
                deployment: Deployment { shards, ..Deployment::new("s", "kv") },
            };
            for shard in 0..service.shards() {
                let last = service.last_hash(shard);
                assert_eq!(service.shard_of(last), shard);
                assert_eq!(service.shard_of(last.wrapping_add(1)), (shard + 1) % service.shards());
            }
        }
    }

    #[test]
    fn the_hash_of_a_key_is_stable() {
        assert_eq!(key_hash("home"), 0x5d77_196f_5b90_b07d);
    }
}
