//! All that goes into the core, and all that comes out.

use std::{
    collections::BTreeSet,
    io,
    sync::{Arc, Weak},
    time::Duration,
};

use bytes::Bytes;
use momonga_base::{Contact, PeerId, Time, VirtualPeerId, disk::DiskOperation};
use momonga_consensus::{ReplicaId, wal};
use momonga_executor::{ExecutorTask, Finished, Module};
use momonga_migration::{DiskPurpose, snapshot};
use momonga_model::{
    Attempt, EffectError, Error,
    effect::ErasedWorker,
    failure_group::GroupMember,
    hash::key_hash,
    limits,
    method::{MethodCall, Reply},
    protocol::{AdminRequest, ClientRequest},
    shard_request::ShardOperation,
    topic::TopicRequest,
};
use momonga_overlay::NameRange;
use serde::{Deserialize, Serialize};

use crate::wire::Message;

#[derive(Clone, Copy, Debug)]
pub struct Now {
    pub time: Time,
    /// The wall clock. It may jump.
    pub unix_millis: u64,
}

pub enum Event {
    Tick,
    Message {
        from: Contact,
        message: Message,
    },
    /// Messages to a peer were dropped. No loss goes without this or [`Event::LinkDown`].
    Dropped(PeerId),
    /// These peers, and no others, have many answers still waiting to be sent to them.
    Congested(BTreeSet<PeerId>),
    /// Our connection to a peer has broken, or could not be made.
    LinkDown(PeerId),
    /// The answer to [`NodeAction::Greet`].
    Met(Contact),
    /// The effect of another peer's [`NodeAction::NotifySuperseded`].
    Superseded(Contact),
    DiskDone {
        tag: DiskTag,
        bytes: Bytes,
    },
    Executed(Finished),
    Performed {
        request_id: u64,
        result: Result<Bytes, EffectError>,
    },
    ModuleChecked {
        request_id: u64,
        module: Result<Arc<Module>, Error>,
    },
    /// The peer is about to stop. Go on until [`super::Core::is_ready_to_stop`], if there is time.
    Stopping,
    Request {
        client: u64,
        request: NodeRequest,
    },
}

pub enum NodeAction {
    /// Messages to one peer on one lane may be lost, but must never overtake each other.
    Send {
        to: Contact,
        lane: Lane,
        message: Message,
    },
    /// Find out which peer of this network, if any, is at an address.
    Greet {
        address: Arc<str>,
        /// It was given at the start, so a failure is worth a warning.
        is_given: bool,
    },
    /// Tell whatever runs at an address that its peer is known by this later contact.
    NotifySuperseded {
        address: Arc<str>,
        later: Contact,
    },
    /// Commits of the log run on their own. All other operations run in order. A failure stops the peer.
    Disk {
        tag: DiskTag,
        operation: DiskOperation,
    },
    Execute(ExecutorTask),
    Perform(EffectAttempt),
    /// Have [`Module::load`] run, and report by [`Event::ModuleChecked`].
    CheckModule {
        request_id: u64,
        module: Bytes,
    },
    Respond {
        client: u64,
        reply: Reply,
    },
    /// This peer is now part of its network.
    Joined,
    Stop(Fatal),
}

/// Each has its own connection, so that heartbeats wait behind nothing, and votes behind neither calls nor transfers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Lane {
    Control,
    Log,
    Calls,
    Bulk,
    Topics,
}

#[derive(Clone, Copy, Debug)]
pub enum DiskTag {
    Commit,
    Migration(VirtualPeerId, ReplicaId, DiskPurpose),
    Load { id: VirtualPeerId, generation: u64 },
    Superseded,
    FreeBytes,
    Unwatched,
}

pub enum NodeRequest {
    Call {
        service: compact_str::CompactString,
        hash: u64,
        operation: ShardOperation,
        timeout: Duration,
    },
    Admin(AdminRequest),
    Topic(TopicRequest),
    /// Yields the text for Prometheus.
    Metrics,
    /// Answered when the tether snaps, or `presence` dies.
    Hold {
        seat: GroupMember,
        presence: Weak<()>,
    },
    /// For the simulator's experiments: a lookup in the overlay, and a multicast of [`Message::AskStats`].
    Scan {
        range: NameRange,
        limit: usize,
    },
    Poll {
        range: NameRange,
        request_id: u64,
    },
}

impl NodeRequest {
    /// Does the checking, parsing and hashing, which is kept off the core's thread. `None` for a ping.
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
            ClientRequest::Locate { service, hash, timeout } => {
                limits::check_service_name(&service)?;
                limits::check_timeout(timeout)?;
                Self::Call { service: service.into(), hash, timeout, operation: ShardOperation::Locate }
            }
            ClientRequest::Admin(request) => Self::Admin(request),
            ClientRequest::Topic(request) => request.check().map(|()| Self::Topic(request))?,
            ClientRequest::Group(act, timeout) => {
                let (service, hash) = act.host();
                limits::check_service_name(service)?;
                limits::check_timeout(timeout)?;
                Self::Call {
                    service: service.into(),
                    hash,
                    timeout,
                    operation: ShardOperation::Group(act.into()),
                }
            }
            ClientRequest::Hold(seat) => Self::Hold { seat, presence: Arc::downgrade(presence) },
        }))
    }
}

/// One attempt at an effect. Report its end by [`Event::Performed`].
pub struct EffectAttempt {
    pub request_id: u64,
    pub worker: Arc<dyn ErasedWorker>,
    pub effect: MethodCall,
    pub attempt: Attempt,
    /// Dead once nobody waits for the result. The attempt need not be begun or reported then.
    pub wanted: Weak<()>,
}

/// Something about its data that a peer cannot safely run with.
#[derive(Debug, thiserror::Error)]
pub enum Fatal {
    #[error("the disk failed: {0}")]
    Disk(#[from] io::Error),
    #[error(transparent)]
    Log(#[from] wal::Error),
    #[error(transparent)]
    Snapshot(#[from] snapshot::Error),
    #[error("{what} is damaged: {cause}")]
    Damaged { what: String, cause: String },
    #[error("{0}, and it knows of no other peer to get the data from")]
    BeyondHelp(String),
    #[error("another process, at {0}, has run as this peer from a copy of its folder")]
    Superseded(Arc<str>),
    #[error("it holds the service {service:?}, and this program has no actor kind {actor:?}")]
    UnknownActor { service: String, actor: String },
}

impl Fatal {
    pub fn damaged(what: impl Into<String>, cause: impl ToString) -> Self {
        Self::Damaged { what: what.into(), cause: cause.to_string() }
    }
}
