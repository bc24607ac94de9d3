//! What a client can ask of a peer, whether over HTTP, over its own connection or in the same process.
//!
//! Every answer is a [`crate::call::Reply`]. It is JSON, except to [`Request::Locate`].

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    Deployment, Error,
    call::{ClientCall, Operation, Origin},
    core::Order,
    limits, service,
};

/// The value of `Upgrade` that turns an HTTP connection into one for framed `(number, Request)`
/// and `(number, Reply)`. The peer's first value is its id.
pub(crate) const UPGRADE: &str = "momonga";
pub(crate) const UPGRADE_PATH: &str = "/v1/client";
/// A peer closes a client's connection that has been silent for this long.
pub(crate) const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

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
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Management {
    Deploy(Deployment),
    Remove(String),
    Status(String),
    Services { after: Option<String> },
    Peers { after: Option<String> },
}

impl Request {
    /// Does the checking, parsing and hashing, which is kept off the core's thread. `None` for a ping.
    pub fn into_order(self) -> Result<Option<Order>, Error> {
        Ok(Some(match self {
            Self::Ping => return Ok(None),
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
                service::check_own_name(&service)?;
                limits::check_timeout(timeout)?;
                Order::Call { service: service.into(), hash, timeout, operation: Operation::Locate }
            }
            Self::Manage(request) => Order::Manage(request),
        }))
    }
}
