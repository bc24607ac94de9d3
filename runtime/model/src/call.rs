//! A call, from what the user gives to what travels between peers.

mod canonical;

use std::time::Duration;

use bytes::Bytes;
use compact_str::CompactString;
use momonga_base::PeerId;
use serde::{Deserialize, Serialize};

use crate::{error::Error, hash::digest, limits, limits::DEFAULT_TIMEOUT, method::MethodCall};

/// A call by names and JSON, for programs that do not have the actor's type.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct JsonCall {
    /// The service's name.
    pub service: String,
    /// Which of its actors.
    pub key: String,
    /// The method's name.
    pub method: String,
    /// A JSON object with the arguments by name, or nothing.
    pub arguments: Bytes,
    /// How long to keep trying: 5 seconds unless set, and 5 minutes at most.
    pub timeout: Duration,
    /// Lets a read be answered by any member, with no majority, from a state that may be old.
    pub stale: bool,
    /// Makes repeats of a write to this actor, through any peer, run once.
    pub idempotency_key: Option<String>,
}

/// A call as it travels from a client to its peer.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ClientCall {
    pub service: CompactString,
    pub key: CompactString,
    pub message: MethodCall,
    pub timeout: Duration,
    pub stale: bool,
    pub idempotency_key: Option<String>,
    /// The client will repeat it freely, so it must be refused if its method has come to write.
    pub read_only: bool,
}

impl From<JsonCall> for ClientCall {
    fn from(JsonCall { service, key, method, arguments, timeout, stale, idempotency_key }: JsonCall) -> Self {
        let message = MethodCall { method: method.into(), arguments };
        Self {
            service: service.into(),
            key: key.into(),
            message,
            timeout,
            stale,
            idempotency_key,
            read_only: false,
        }
    }
}

impl JsonCall {
    /// A call with the default options.
    pub fn new(
        service: impl Into<String>,
        key: impl Into<String>,
        method: impl Into<String>,
        arguments: impl Into<Bytes>,
    ) -> Self {
        Self {
            service: service.into(),
            key: key.into(),
            method: method.into(),
            arguments: arguments.into(),
            timeout: DEFAULT_TIMEOUT,
            stale: false,
            idempotency_key: None,
        }
    }
}

impl ClientCall {
    pub fn weight(&self) -> usize {
        self.key.len() + self.message.weight() + self.idempotency_key.as_ref().map_or(0, String::len)
    }

    pub fn check(&self) -> Result<(), Error> {
        limits::check_service_name(&self.service)?;
        check_names((&self.key, &self.message.method), self.idempotency_key.as_deref())?;
        limits::check_timeout(self.timeout)?;
        // Much more than the limit would not even be read by a peer.
        if self.message.arguments.len() > limits::MAX_JSON_BYTES {
            limits::check_arguments(limits::tidy_json(&self.message.arguments))
        } else {
            Ok(())
        }
    }

    pub fn into_invocation(self, origin: Option<ClientOrigin>) -> Result<Invocation, Error> {
        self.check()?;
        let mut message = self.message;
        let (arguments, idempotency) =
            check_call((&self.key, &message.method), &message.arguments, self.idempotency_key.as_deref())?;
        if arguments != message.arguments {
            message.arguments = Bytes::copy_from_slice(arguments);
        }
        Ok(Invocation {
            key: self.key,
            message,
            idempotency,
            origin,
            stale: self.stale,
            read_only: self.read_only,
        })
    }
}

fn check_names((key, method): (&str, &str), idempotency_key: Option<&str>) -> Result<(), Error> {
    limits::check_name("key", key)?;
    limits::check_name("method name", method)?;
    idempotency_key.map_or(Ok(()), |key| limits::check_name("idempotency key", key))
}

/// Returns the arguments as they are to be logged, and the digests for the idempotency key.
pub(crate) fn check_call<'a>(
    (key, method): (&str, &str),
    arguments: &'a [u8],
    idempotency_key: Option<&str>,
) -> Result<(&'a [u8], Option<Idempotency>), Error> {
    check_names((key, method), idempotency_key)?;
    let arguments = limits::tidy_json(arguments);
    limits::check_arguments(arguments)?;
    let digests = idempotency_key.map(|idempotency_key| {
        let canonical = canonical::form(arguments);
        Idempotency {
            key: digest(&[key.as_bytes(), idempotency_key.as_bytes()]),
            fingerprint: digest(&[method.as_bytes(), canonical.as_deref().unwrap_or(arguments)]) as u64,
        }
    });
    Ok((arguments, digests))
}

/// A call that has been checked, as it travels from a peer to a shard.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Invocation {
    pub key: CompactString,
    pub message: MethodCall,
    pub idempotency: Option<Idempotency>,
    pub origin: Option<ClientOrigin>,
    pub read_only: bool,
    pub stale: bool,
}

/// A client's own numbering of a call. It stands in for the entry peer's, so that the call runs once
/// through any number of peers. The fields are as in [`ShardRequests`](crate::shard_request::ShardRequests) and
/// [`ShardRequest`](crate::shard_request::ShardRequest).
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ClientOrigin {
    pub client: CallerId,
    /// The service whose log `since` is a position in.
    pub service: u64,
    pub call: u64,
    pub finished: u64,
    pub since: u64,
}

/// Digests of a call's idempotency key, and of its method and arguments.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Idempotency {
    pub key: u128,
    pub fingerprint: u64,
}

/// One run of one calling peer, or one client with random values in both fields. Its calls are numbered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct CallerId {
    pub peer: PeerId,
    pub run: u64,
}
