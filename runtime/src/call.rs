//! A call, from what the user gives to what travels between peers and stands in the log.

use std::time::Duration;

use bytes::Bytes;
use momonga_base::PeerId;
use serde::{Deserialize, Serialize};

use crate::{
    Error,
    limits::{self, DEFAULT_TIMEOUT, MAX_TIMEOUT},
    service::{self, digest},
};

/// A call of one method on one actor.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Call {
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

impl Call {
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

    /// Does the parsing and hashing, which is kept off the core's thread.
    pub(crate) fn check(self) -> Result<CheckedCall, Error> {
        service::check_own_name(&self.service)?;
        limits::check_name("key", &self.key)?;
        limits::check_name("method name", &self.method)?;
        if self.timeout.is_zero() || self.timeout > MAX_TIMEOUT {
            return Err(Error::bad_request(format!(
                "the timeout is {:?}; use more than 0 and at most {MAX_TIMEOUT:?}",
                self.timeout
            )));
        }
        let arguments = limits::tidy_json(&self.arguments);
        limits::check_arguments(arguments)?;
        let idempotency = match &self.idempotency_key {
            None => None,
            Some(key) => {
                limits::check_name("idempotency key", key)?;
                // The order of fields and the white space between them make no other call.
                let canonical = serde_json::from_slice::<serde_json::Value>(arguments).map(|mut value| {
                    value.sort_all_objects();
                    value.to_string()
                });
                let arguments = canonical.as_ref().map_or(arguments, |text| text.as_bytes());
                Some(Idempotency {
                    key: digest(&[self.key.as_bytes(), key.as_bytes()]),
                    fingerprint: digest(&[self.method.as_bytes(), arguments]) as u64,
                })
            }
        };
        let arguments = Bytes::copy_from_slice(arguments);
        let hash = service::key_hash(&self.key);
        let invocation =
            Invocation { key: self.key, method: self.method, arguments, idempotency, stale: self.stale };
        Ok(CheckedCall { service: self.service, hash, invocation, timeout: self.timeout })
    }
}

#[derive(Clone, Debug)]
pub(crate) struct CheckedCall {
    pub service: String,
    pub hash: u64,
    pub invocation: Invocation,
    pub timeout: Duration,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Invocation {
    pub key: String,
    pub method: String,
    pub arguments: Bytes,
    pub idempotency: Option<Idempotency>,
    pub stale: bool,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Idempotency {
    pub key: u128,
    pub fingerprint: u64,
}

/// What a virtual peer can be asked to do.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Operation {
    Invoke(Invocation),
    /// Refuse all calls from now on: the service is being removed.
    Close,
    /// Yields an encoded [`crate::service::ShardReport`].
    Report,
    /// Yields the encoded keys and states of the next few actors.
    Scan {
        after: Option<String>,
        limit: usize,
    },
}

/// One run of one calling peer. Its calls are numbered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct CallerId {
    pub peer: PeerId,
    pub run: u64,
}

/// Names one sending of one call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Attempt {
    pub call: u64,
    pub count: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Request {
    pub attempt: Attempt,
    /// A log position that was decided before the call was first sent, so it cannot stand earlier.
    pub since: u64,
    pub operation: Operation,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Requests {
    pub caller: CallerId,
    /// The caller is done with its calls to this virtual peer that are numbered below this.
    pub finished: u64,
    pub requests: Vec<Request>,
}

/// The content of a log entry.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Batch {
    /// The leader's clock, in milliseconds since 1970.
    pub stamp: u64,
    /// The milliseconds on its monotonic clock since its last batch, or since it took the lead. Summed
    /// over the log, these never exceed the time that has really passed.
    pub elapsed: u64,
    pub writes: Vec<Requests>,
}

pub(crate) type Reply = Result<Bytes, Error>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Verdict {
    Done(Reply),
    /// This attempt was not logged: ask the leader.
    NotLeader,
    /// This attempt was not logged: too much is waiting.
    Busy,
    /// This attempt was not applied, but the table of answers is too short to tell of earlier ones.
    Forgotten,
    /// No attempt was or will be applied: the service is being removed.
    Closed,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Answer {
    pub attempt: Attempt,
    pub verdict: Verdict,
}

/// The bookkeeping that goes with any request or answer, for the limits that count bytes.
const OVERHEAD_BYTES: usize = 128;

impl Operation {
    pub fn weight(&self) -> usize {
        OVERHEAD_BYTES
            + if let Self::Invoke(it) = self {
                it.key.len() + it.method.len() + it.arguments.len()
            } else {
                0
            }
    }
}

impl Requests {
    pub fn weight(&self) -> usize {
        self.requests.iter().map(|request| request.operation.weight()).sum()
    }

    pub fn answer_all(&self, verdict: &Verdict) -> impl Iterator<Item = (CallerId, Answer)> {
        self.requests
            .iter()
            .map(|request| (self.caller, Answer { attempt: request.attempt, verdict: verdict.clone() }))
    }
}

impl Answer {
    pub fn weight(&self) -> usize {
        if let Verdict::Done(reply) = &self.verdict { reply_weight(reply) } else { OVERHEAD_BYTES }
    }
}

pub(crate) fn reply_weight(reply: &Reply) -> usize {
    OVERHEAD_BYTES + reply.as_ref().map_or_else(Error::weight, Bytes::len)
}

pub(crate) const PARCEL_BYTES: usize = 1 << 20;

/// Cuts `items` into runs of about [`PARCEL_BYTES`], so that no message or entry grows without bound.
pub(crate) fn into_parcels<T>(
    items: impl IntoIterator<Item = T>,
    weight: impl Fn(&T) -> usize,
) -> Vec<Vec<T>> {
    let (mut parcels, mut filled) = (Vec::<Vec<T>>::new(), 0);
    for item in items {
        match parcels.last_mut().filter(|_| filled < PARCEL_BYTES) {
            Some(parcel) => {
                filled += weight(&item);
                parcel.push(item);
            }
            None => {
                filled = weight(&item);
                parcels.push(vec![item]);
            }
        }
    }
    parcels
}
