//! What the directory's methods take and return. The directory is the service that decides which service has a name.
//!
//! These types are stored and logged by the names of their fields and variants, so none of those can change.

use std::sync::Arc;

use momonga_base::VirtualPeerId;
use serde::{Deserialize, Serialize};

use crate::{
    deployment::Deployment,
    service::{Founders, ServiceRecord},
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

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Owner {
    pub service: Arc<ServiceRecord>,
    pub founders: Founders,
    pub removing: bool,
}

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
    /// For good: its copies may be deleted.
    Removed,
    /// Its claim has lost. A directory that was put back to an earlier state says this of running services too.
    Unfounded,
}

/// This and the next three are the arguments of the methods below.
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
pub struct NoArguments {}
