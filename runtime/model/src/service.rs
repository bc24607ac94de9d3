//! A service that exists: its record, and the peers that it begins on.

use momonga_base::{ReplicaCount, VirtualPeerId, Zone};
use momonga_consensus::{Configuration, MAX_MEMBERS, Member};
use serde::{Deserialize, Serialize};

use crate::{deployment::Deployment, limits::MAX_SHARDS};

/// The number of the directory, which is a service too.
pub const DIRECTORY_ID: u64 = 0;

/// A deployment that the directory has given a number.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ServiceRecord {
    pub id: u64,
    /// Random, so that ids and random numbers differ from those of any other network.
    pub nonce: u64,
    /// The version of the actor's code when it was deployed.
    pub version: u32,
    pub deployment: Deployment,
    /// The number of the service that it is a fork of, or the mark of the backup that it is restored from.
    pub source: Option<u64>,
}

impl ServiceRecord {
    /// A record that has yet to get its number. Until then it has the directory's.
    pub fn draft(version: u32, deployment: Deployment) -> Self {
        Self { id: DIRECTORY_ID, nonce: 0, version, deployment, source: None }
    }

    pub fn name(&self) -> &str {
        &self.deployment.name
    }

    /// How many it was deployed with. See [`crate::shard_map`].
    pub fn original_shards(&self) -> u16 {
        self.deployment.shards.clamp(1, MAX_SHARDS) as u16
    }

    pub fn virtual_peer(&self, shard: u16) -> VirtualPeerId {
        VirtualPeerId { service: self.id, shard }
    }

    /// `replicas` is the number that it has been scaled to, if any.
    pub fn size(&self, replicas: Option<u32>) -> ReplicaCount {
        let ideal = (replicas.unwrap_or(self.deployment.replicas) as usize).clamp(1, MAX_MEMBERS);
        ReplicaCount { ideal, fallback: if self.id == DIRECTORY_ID { 3 } else { ideal } }
    }

    /// Where its members may be, until they are moved.
    pub fn zone(&self) -> Zone {
        self.deployment.zone.iter().flat_map(|name| name.split('/')).collect()
    }
}

/// The peers that a service begins on.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Founders {
    pub members: Vec<Member>,
    #[serde(rename = "seating")]
    pub assignment: FounderAssignment,
}

impl Founders {
    pub fn first_epoch(&self, shard: u16) -> Configuration {
        let members = self.assignment.of(shard).iter().filter_map(|index| self.members.get(*index));
        Configuration { epoch: 1, members: members.take(MAX_MEMBERS).cloned().collect() }
    }
}

/// Lists of indexes into [`Founders::members`], each with its leader first. The shards take the lists in turn.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct FounderAssignment(pub Vec<Vec<usize>>);

impl FounderAssignment {
    pub fn of(&self, shard: u16) -> &[usize] {
        usize::from(shard).checked_rem(self.0.len()).map_or(&[], |list| &self.0[list])
    }
}
