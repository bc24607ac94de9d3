//! Services: what users ask for, how keys map to shards, and what a shard reports.

use std::{fmt, sync::Arc};

use bytes::Bytes;

use momonga_base::{PeerId, VirtualPeerId, Zone};
use momonga_consensus::{Configuration, MAX_MEMBERS, Member};
use momonga_migration::Size;
use serde::{Deserialize, Serialize};

use crate::{
    Error, Kinds, State,
    change::Placement,
    directory,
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
    /// In a listing: it runs a module. To deploy one, use a [`ModuleDeployment`].
    pub wasm: bool,
}

/// A WebAssembly module to run as a new service, or in place of the module of one that exists.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ModuleDeployment {
    /// The service's name.
    pub name: String,
    /// The content of a `.wasm` file, up to 16 MiB.
    pub module: Bytes,
    /// This and the next two are as in [`Deployment`]. If not set, they are the service's own, or else the defaults.
    pub replicas: Option<u32>,
    /// The virtual peers that share the keys.
    pub shards: Option<u32>,
    /// The zone to keep all members in.
    pub zone: Option<String>,
    /// Lets an upgrade end suspended methods, with an error to their callers. Otherwise they stop the upgrade.
    pub interrupt: bool,
    /// Lets its actors fork their service, and so create services without limit.
    pub allow_fork: bool,
}

impl ModuleDeployment {
    /// With nothing else set.
    pub fn new(name: impl Into<String>, module: impl Into<Bytes>) -> Self {
        let (replicas, shards, zone, interrupt, allow_fork) = Default::default();
        Self { name: name.into(), module: module.into(), replicas, shards, zone, interrupt, allow_fork }
    }

    /// What it asks for, with `usual` for the rest.
    pub(crate) fn over(&self, usual: &Deployment, kind: &str) -> Result<Deployment, Error> {
        Deployment {
            replicas: self.replicas.unwrap_or(usual.replicas),
            shards: self.shards.unwrap_or(usual.shards),
            zone: self.zone.clone().or(usual.zone.clone()),
            wasm: true,
            ..Deployment::new(&self.name, kind)
        }
        .checked()
    }
}

impl fmt::Debug for ModuleDeployment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ModuleDeployment").field("name", &self.name).finish_non_exhaustive()
    }
}

impl Deployment {
    /// One shard of three members.
    pub fn new(name: impl Into<String>, actor: impl Into<String>) -> Self {
        Self { name: name.into(), actor: actor.into(), replicas: 3, shards: 1, zone: None, wasm: false }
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

    /// With its zone tidied.
    pub(crate) fn checked(self) -> Result<Self, Error> {
        let zone = parse_zone(self.zone.as_deref().unwrap_or_default())?;
        limits::check_service_name(&self.name)?;
        limits::check_name("actor kind", &self.actor)?;
        for (what, value, most) in
            [("replicas", self.replicas, MAX_MEMBERS as u32), ("shards", self.shards, MAX_SHARDS)]
        {
            if !(1..=most).contains(&value) {
                return Err(Error::bad_request(format!("{what} is {value}; use 1 to {most}")));
            }
        }
        Ok(Self { zone: zone.name().map(str::to_owned), ..self })
    }

    /// The version of a native actor to start with.
    pub(crate) fn version(&self, kinds: &Kinds) -> Result<u32, Error> {
        if self.wasm {
            Err(Error::bad_request("a WebAssembly service needs its module; deploy that"))
        } else if self.actor == directory::NAME || self.actor.starts_with('_') && !self.name.starts_with('_')
        {
            Err(kinds.unknown(&self.actor))
        } else {
            kinds.get(&self.actor).map(|kind| kind.newest())
        }
    }
}

pub(crate) fn parse_zone(text: &str) -> Result<Zone, Error> {
    text.parse::<Zone>().map_err(|cause| Error::bad_request(cause.to_string()))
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
    /// The number of the service that it is a fork of, or the mark of the backup that it is restored from.
    pub source: Option<u64>,
}

impl Service {
    /// Without a number, or with the directory's.
    pub fn draft(version: u32, deployment: Deployment) -> Self {
        Self { id: directory::ID, nonce: 0, version, deployment, source: None }
    }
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

    /// Where its members may be, until they are moved.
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
    pub module: Option<String>,
    /// And whether its members are there.
    pub placement: Option<(Arc<Placement>, bool)>,
    pub warning: Option<String>,
}

impl ShardReport {
    pub fn unavailable(service: Arc<Service>, configuration: Arc<Configuration>) -> Self {
        let wanted = service.size().target(configuration.members.len());
        let warning = format!(
            "no majority of its members answers; bring them back, or if they are gone for good, run `momonga recover {}`",
            shell_word(service.name())
        );
        Self {
            service,
            configuration,
            leader: None,
            wanted,
            state: State::Unavailable,
            version: None,
            module: None,
            placement: None,
            warning: Some(warning),
        }
    }
}

/// So that advice can be pasted.
fn shell_word(name: &str) -> String {
    let is_plain = name.chars().all(|it| it.is_alphanumeric() || "_-./".contains(it));
    if is_plain { name.to_owned() } else { format!("'{}'", name.replace('\'', r"'\''")) }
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
            let service = Service::draft(1, Deployment::new("s", "kv").with_shards(shards));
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
