//! Failure groups, after Dunagan et al., "FUSE: Lightweight Guaranteed Distributed Failure Notification".
//!
//! A group lives in the replicated state of one shard, its *host*. Members elsewhere join by a write to that,
//! and then keep a liveness path open to its leader. Whenever the path breaks they join again, which tells them
//! whether the group still lives. So the host tells of a failure only by closing the paths, and no news can be lost.
//! Either side that goes without the other for [`PATIENCE`] takes the group for failed.

use std::{sync::Arc, time::Duration};

use momonga_base::codec;
use serde::{Deserialize, Serialize};

use crate::{
    error::{Error, ErrorExt},
    group::{Group, GroupExt},
    shard_map::ShardKey,
};

/// Outlasts an election, and the mending of the overlay after many peers have died at once.
pub const PATIENCE: Duration = Duration::from_secs(15);
/// The pause between tries that fail quickly.
pub const PAUSE: Duration = Duration::from_millis(200);

/// One member: a client, or all the actors of one shard that have joined.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct GroupMember {
    pub group: Group,
    pub member: u64,
}

/// A write to a host. A repeat does no harm, since a member can leave a group only by failing it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum GroupRequest {
    /// A repeat makes another group, which nobody knows of and which soon fails.
    Create {
        service: Arc<str>,
        hash: u64,
        member: u64,
    },
    Join(GroupMember),
    Signal(Group),
}

/// What the group's host owns.
pub fn shard_key(group: &Group) -> ShardKey<'_> {
    group.key().map_or(ShardKey::Hash(group.host().1), ShardKey::Actor)
}

impl GroupRequest {
    pub fn shard_key(&self) -> ShardKey<'_> {
        match self {
            Self::Create { hash, .. } => ShardKey::Hash(*hash),
            Self::Join(GroupMember { group, .. }) | Self::Signal(group) => shard_key(group),
        }
    }

    pub fn host(&self) -> (&str, u64) {
        match self {
            Self::Create { service, hash, .. } => (service, *hash),
            Self::Join(GroupMember { group, .. }) | Self::Signal(group) => group.host(),
        }
    }
}

/// The reply to a [`GroupRequest`] is the group, if it lives.
pub fn decode_reply(bytes: &[u8]) -> Result<Option<Group>, Error> {
    codec::decode(bytes).map_err(Error::bad_reply)
}
