//! What a client can ask of a peer, whether over HTTP, over its own connection or in the same process.
//!
//! Every answer is a [`crate::call::Reply`]. It is JSON for calls, and for management other than backups and the overview.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};

use crate::{
    Deployment, Destination, Error, ModuleDeployment, backup,
    call::{ClientCall, Operation, Origin},
    core::Order,
    limits,
    seat::{Act, Seat},
    service,
    topic::{Step, TopicRequest},
};

/// The value of `Upgrade` that turns an HTTP connection into one for framed `(number, Request)`
/// and `(number, Reply)`. The peer's first value is its id.
///
/// It names the format version, so that a later peer can tell, and go on serving, the clients of this one.
pub(crate) const UPGRADE: &str = "momonga/1";
const _: () = assert!(momonga_base::codec::FORMAT_VERSION == 1);
pub(crate) const UPGRADE_PATH: &str = "/v1/client";
/// A peer closes a client's connection that has been silent for this long.
pub(crate) const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// After this long it gives up that client's places in failure groups. An idle client pings well before.
pub(crate) const PRESENCE_TIMEOUT: Duration = Duration::from_secs(9);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    Ping,
    Call(ClientCall, Option<Origin>),
    /// Yields an encoded [`crate::call::Located`].
    Locate {
        service: String,
        hash: u64,
        timeout: Duration,
    },
    Manage(Management),
    Group(Act, Duration),
    /// Keeps a client's place in a failure group, and is answered only when that needs renewing.
    Hold(Seat),
    /// Ends the hold that was sent under the same number. It needs no right, and gets no answer of its own.
    Abandon,
    Topic(TopicRequest),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Management {
    Deploy(Deployment),
    Remove(String),
    Status(String),
    Services {
        after: Option<String>,
    },
    Peers {
        after: Option<String>,
    },
    DeployModule(ModuleDeployment),
    /// One shard, or all.
    Move {
        name: String,
        shard: Option<u32>,
        to: Destination,
    },
    Fork {
        name: String,
        copy: String,
    },
    /// Without an id, it is the peer that is asked.
    Drain {
        peer: Option<String>,
        is_draining: bool,
    },
    Backup(backup::Step),
    /// Yields an encoded [`crate::view::Overview`], with the route to the shard for a service's name and a hash.
    Overview {
        traced: Option<(String, u64)>,
    },
    PlanRecovery(String),
    Recover {
        name: String,
        confirmation: String,
        allow_empty: bool,
    },
}

impl Request {
    /// Whether it waits for something to happen, so that a long silence says nothing of the peer.
    pub fn is_patient(&self) -> bool {
        matches!(self, Self::Hold(_) | Self::Topic(TopicRequest { step: Step::Next(_), .. }))
    }

    /// The service that it calls, creates or backs up.
    pub fn service(&self) -> Option<&str> {
        match self {
            Self::Call(call, _) => Some(&call.service),
            Self::Locate { service, .. } => Some(service),
            Self::Group(act, _) => Some(act.host().0),
            Self::Hold(seat) => Some(seat.group.host().0),
            Self::Manage(Management::Deploy(deployment)) => Some(&deployment.name),
            Self::Manage(Management::DeployModule(deployment)) => Some(&deployment.name),
            Self::Manage(Management::Fork { copy, .. }) => Some(copy),
            // Its backup could not be restored if its name is reserved.
            Self::Manage(Management::Backup(backup::Step::Freeze(name))) => Some(name),
            Self::Manage(Management::Backup(backup::Step::Prepare { deployment, .. })) => {
                Some(&deployment.name)
            }
            Self::Ping | Self::Abandon | Self::Manage(_) | Self::Topic(_) => None,
        }
    }

    /// Does the checking, parsing and hashing, which is kept off the core's thread. `None` for a ping.
    ///
    /// `presence` must live as long as the client is there.
    pub fn into_order(self, presence: &Arc<()>) -> Result<Option<Order>, Error> {
        Ok(Some(match self {
            Self::Ping | Self::Abandon => return Ok(None),
            Self::Call(call, origin) => {
                let (service, hash, timeout) =
                    (call.service.clone(), service::key_hash(&call.key), call.timeout);
                Order::Call {
                    service,
                    hash,
                    timeout,
                    operation: Operation::Invoke(call.into_invocation(origin)?.into()),
                }
            }
            Self::Locate { service, hash, timeout } => {
                limits::check_service_name(&service)?;
                limits::check_timeout(timeout)?;
                Order::Call { service: service.into(), hash, timeout, operation: Operation::Locate }
            }
            Self::Manage(request) => Order::Manage(request),
            Self::Topic(request) => request.check().map(|()| Order::Topic(request))?,
            Self::Group(act, timeout) => {
                let (service, hash) = act.host();
                limits::check_service_name(service)?;
                limits::check_timeout(timeout)?;
                Order::Call {
                    service: service.into(),
                    hash,
                    timeout,
                    operation: Operation::Group(act.into()),
                }
            }
            Self::Hold(seat) => Order::Hold { seat, presence: Arc::downgrade(presence) },
        }))
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn requests_and_replies_keep_their_layout() {
        momonga_base::layout::check::<(super::Request, crate::call::Reply, crate::call::Located)>("client");
    }
}
