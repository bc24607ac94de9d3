//! What the directory's methods take and return. The directory is the service that decides which service has a name.
//!
//! These types are stored and logged by the names of their fields and variants, so none of those can change.

use std::sync::Arc;

use momonga_base::VirtualPeerId;
use serde::{Deserialize, Serialize};

use crate::{
    deployment::Deployment,
    service::{Founders, ServiceRecord},
    shard_map::{Children, ShardMap},
    split::SplitPlan,
};

pub const NAME: &str = crate::limits::DIRECTORY;

pub const ID: u64 = crate::service::DIRECTORY_ID;

pub const VIRTUAL_PEER: VirtualPeerId = VirtualPeerId { service: ID, shard: 0 };

pub fn service() -> Arc<ServiceRecord> {
    Arc::new(ServiceRecord::draft(1, Deployment::new(NAME, NAME).with_replicas(5)))
}

/// The part of a name's stored state that the listing of services reads.
#[derive(Deserialize)]
pub struct ListedName {
    pub owner: Option<Owner>,
}

/// The service that has a name.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Owner {
    pub service: Arc<ServiceRecord>,
    pub founders: Founders,
    pub removing: bool,
    #[serde(default, skip_serializing_if = "Scaling::is_empty")]
    pub scaling: Scaling,
}

/// From format 2: how a service has changed since it was deployed. Its shards may know of more children.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Scaling {
    pub children: Children,
    /// It is carried out before any other.
    pub planned: Option<SplitPlan>,
    pub replicas: Option<u32>,
}

impl Owner {
    pub fn new(service: Arc<ServiceRecord>, founders: Founders) -> Self {
        Self { service, founders, removing: false, scaling: Scaling::default() }
    }

    pub fn map(&self) -> ShardMap {
        ShardMap { service: self.service.clone(), children: self.scaling.children.clone() }
    }

    /// With the numbers of shards and replicas that it has now.
    pub fn deployment(&self) -> Deployment {
        let deployed = self.service.deployment.clone();
        let replicas = self.scaling.replicas.unwrap_or(deployed.replicas);
        deployed.with_replicas(replicas).with_shards(self.map().shard_count() as u32)
    }
}

impl Scaling {
    fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

/// The answer to a claim on a name: a number for the new service, or the service that has the name.
#[derive(Serialize, Deserialize)]
pub enum Claim {
    Granted(u64),
    Taken(Owner),
}

/// What has become of a service number.
#[derive(Serialize, Deserialize)]
pub enum Fate {
    Claimed,
    Owner(Owner),
    /// For good: its replicas may be deleted.
    Removed,
    /// Its claim has lost. A directory that was put back to an earlier state says this of running services too.
    Unfounded,
}

/// This and those below are the arguments of the directory's methods.
#[derive(Serialize)]
pub struct ServiceNumber {
    pub id: u64,
}

#[derive(Serialize)]
pub struct Commit {
    pub owner: Owner,
}

#[derive(Serialize)]
pub struct Adopt {
    pub service: Arc<ServiceRecord>,
}

#[derive(Serialize)]
pub struct PlanSplit {
    pub id: u64,
    pub plan: SplitPlan,
}

#[derive(Serialize)]
pub struct AddChildren {
    pub id: u64,
    pub children: Children,
}

#[derive(Serialize)]
pub struct SetReplicas {
    pub id: u64,
    pub replicas: u32,
}

#[derive(Serialize)]
pub struct NoArguments {}

/// The layout tests allow any renaming, since bincode stores no names. Here a renaming would lose data.
#[cfg(test)]
mod tests {
    use serde::de::DeserializeOwned;

    use super::*;

    const SERVICE: &str = concat!(
        r#"{"id":7,"nonce":8,"version":2,"deployment":"#,
        r#"{"name":"shop","actor":"kv","replicas":3,"shards":4,"zone":"eu","wasm":false},"source":5}"#,
    );
    const FOUNDERS: &str = concat!(
        r#"{"members":[{"contact":{"id":11,"incarnation":12,"address":"127.0.0.1:7000","zone":"eu/paris"},"#,
        r#""token":13}],"seating":[[0]]}"#,
    );

    fn owner() -> String {
        format!(r#"{{"service":{SERVICE},"founders":{FOUNDERS},"removing":true}}"#)
    }

    fn read<T: DeserializeOwned>(json: &str) -> T {
        serde_json::from_str(json).unwrap()
    }

    fn write(value: impl Serialize) -> String {
        serde_json::to_string(&value).unwrap()
    }

    #[track_caller]
    fn assert_round_trip<T: Serialize + DeserializeOwned>(json: &str) {
        assert_eq!(write(read::<T>(json)), json);
    }

    #[test]
    fn stored_fields_keep_their_names() {
        assert_round_trip::<Owner>(&owner());
        let listed: ListedName = read(&format!(r#"{{"owner":{},"claims":[],"removed":[]}}"#, owner()));
        assert_eq!(write(listed.owner), owner());
    }

    #[test]
    fn replies_keep_the_names_of_their_variants() {
        assert_eq!(write(Claim::Granted(7)), r#"{"Granted":7}"#);
        assert_round_trip::<Claim>(&format!(r#"{{"Taken":{}}}"#, owner()));
        assert_eq!(
            write([Fate::Claimed, Fate::Removed, Fate::Unfounded]),
            r#"["Claimed","Removed","Unfounded"]"#
        );
        assert_round_trip::<Fate>(&format!(r#"{{"Owner":{}}}"#, owner()));
    }

    #[test]
    fn logged_arguments_keep_their_names() {
        assert_eq!(write(ServiceNumber { id: 7 }), r#"{"id":7}"#);
        assert_eq!(write(Commit { owner: read(&owner()) }), format!(r#"{{"owner":{}}}"#, owner()));
        assert_eq!(write(Adopt { service: read(SERVICE) }), format!(r#"{{"service":{SERVICE}}}"#));
        assert_eq!(write(NoArguments {}), "{}");
    }
}
