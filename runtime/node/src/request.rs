//! What clients ask of the node, and what one component asks of another on their behalf or its own.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use momonga_model::{
    Error,
    failure_group::GroupMember,
    hash::key_hash,
    import::ImportStep,
    limits,
    protocol::{AdminRequest, ClientRequest},
    query::ServiceQuery,
    shard_map::ShardMap,
    shard_request::{OwnedShardKey, ShardOperation},
    topic::TopicRequest,
};
use momonga_overlay::{KeyName, NameRange};

use crate::wire::topic::TopicRole;

pub enum NodeRequest {
    Call {
        service: compact_str::CompactString,
        hash: u64,
        operation: ShardOperation,
        timeout: Duration,
    },
    Admin(AdminRequest),
    Query(Box<ServiceQuery>),
    Import {
        service: String,
        step: ImportStep,
    },
    OtherPeers,
    Topic(TopicRequest),
    /// Yields the text for Prometheus.
    Metrics,
    /// Fails, with the cause, unless this peer can serve calls.
    Readiness,
    /// Answered when its liveness path to the group's host breaks, or `presence` dies.
    Hold {
        member: GroupMember,
        presence: Weak<()>,
    },
    /// Only the simulator makes this. No client's request becomes one.
    Experiment(OverlayExperiment),
}

/// Uses the overlay directly, in order to measure it.
pub enum OverlayExperiment {
    /// Yields the first keys in the range, encoded.
    Scan { range: NameRange, limit: usize },
    /// Multicasts a [`crate::Message::AskStats`], whose answers the simulator counts.
    Poll { range: NameRange, request_id: u64 },
}

impl NodeRequest {
    /// Does the checking, parsing and hashing, which is kept off the node's thread. `None` if the reply is empty: for a
    /// ping, and for a batch whose calls must come alone.
    ///
    /// `presence` must live as long as the client is there.
    pub fn from_client(request: ClientRequest, presence: &Arc<()>) -> Result<Option<Self>, Error> {
        Ok(Some(match request {
            ClientRequest::Ping | ClientRequest::Abandon => return Ok(None),
            ClientRequest::Call(call, origin) => {
                let (service, hash, timeout) = (call.service.clone(), key_hash(&call.key), call.timeout);
                Self::Call {
                    service,
                    hash,
                    timeout,
                    operation: ShardOperation::Invoke(call.into_invocation(origin)?.into()),
                }
            }
            ClientRequest::Batch(batch) => {
                let Some(checked) = batch.check() else { return Ok(None) };
                let (hash, operation) =
                    (key_hash(checked.first_key()), ShardOperation::Batch(checked.into()));
                Self::Call { service: batch.service, hash, timeout: batch.timeout, operation }
            }
            ClientRequest::OtherPeers => Self::OtherPeers,
            ClientRequest::Locate { service, hash, timeout } => {
                limits::check_service_name(&service)?;
                limits::check_timeout(timeout)?;
                Self::Call { service: service.into(), hash, timeout, operation: ShardOperation::Locate }
            }
            ClientRequest::LocateKey { service, key, timeout } => {
                limits::check_service_name(&service)?;
                limits::check_name("key", &key)?;
                limits::check_timeout(timeout)?;
                let (hash, operation) =
                    (key_hash(&key), ShardOperation::LocateKey(OwnedShardKey::Actor(key)));
                Self::Call { service: service.into(), hash, timeout, operation }
            }
            ClientRequest::Admin(request) => Self::Admin(request),
            ClientRequest::Query(query) => Self::Query(ServiceQuery::parse(query)?.into()),
            ClientRequest::Import { service, step } => {
                step.check().map(|()| Self::Import { service, step })?
            }
            ClientRequest::Topic(request) => request.check().map(|()| Self::Topic(request))?,
            ClientRequest::Group(request, timeout) => {
                let (service, hash) = request.host();
                limits::check_service_name(service)?;
                limits::check_timeout(timeout)?;
                Self::Call {
                    service: service.into(),
                    hash,
                    timeout,
                    operation: ShardOperation::Group(request.into()),
                }
            }
            ClientRequest::Hold(member) => Self::Hold { member, presence: Arc::downgrade(presence) },
        }))
    }
}

/// Who waits for a reply.
#[derive(Clone, Copy, Debug)]
pub enum Waiter {
    Client(u64),
    /// With the id of the task's request.
    Task(u64),
}

#[derive(Clone, Debug)]
pub enum CallTarget {
    /// The shard that owns the operation's key, or else the hash, in whichever service has the name.
    Key { name: compact_str::CompactString, hash: u64 },
    /// The map must have the shard.
    Shard(ShardMap, u16),
}

/// A call for the router.
pub struct Submission {
    pub target: CallTarget,
    pub operation: ShardOperation,
    pub timeout: Duration,
}

/// A replica on this peer, as a query sees it.
pub struct HeldShard {
    /// The one in the overlay that all members hold.
    pub key: KeyName,
    pub map: ShardMap,
    pub shard: u16,
    pub is_leading: bool,
    pub decided: u64,
}

/// A search for the nearest peer in a role. Only the answer to the latest one counts.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TopicSearch {
    pub topic: Arc<str>,
    pub role: TopicRole,
    pub number: u64,
}
