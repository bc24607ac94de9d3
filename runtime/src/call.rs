//! A call, from what the user gives to what travels between peers.

mod canonical;

use std::{mem, sync::Arc, time::Duration};

use bytes::Bytes;
use compact_str::CompactString;
use momonga_base::{PeerId, Zone};
use serde::{Deserialize, Serialize};

pub(crate) use crate::actor::support::Reply;
use crate::{
    Error,
    actor::Message,
    change::{Capture, Change},
    limits::{self, DEFAULT_TIMEOUT},
    mail::Parcel,
    seat::Act,
    service::{Service, digest},
};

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
pub(crate) struct ClientCall {
    pub service: CompactString,
    pub key: CompactString,
    pub message: Message,
    pub timeout: Duration,
    pub stale: bool,
    pub idempotency_key: Option<String>,
    /// The client will repeat it freely, so it must be refused if its method has come to write.
    pub read_only: bool,
}

impl From<JsonCall> for ClientCall {
    fn from(JsonCall { service, key, method, arguments, timeout, stale, idempotency_key }: JsonCall) -> Self {
        let message = Message { method: method.into(), arguments };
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
    pub fn check(&self) -> Result<(), Error> {
        limits::check_service_name(&self.service)?;
        limits::check_name("key", &self.key)?;
        limits::check_name("method name", &self.message.method)?;
        self.idempotency_key.iter().try_for_each(|key| limits::check_name("idempotency key", key))?;
        limits::check_timeout(self.timeout)?;
        // Much more than the limit would not even be read by a peer.
        if self.message.arguments.len() > limits::MAX_JSON_BYTES {
            limits::check_arguments(limits::tidy_json(&self.message.arguments))
        } else {
            Ok(())
        }
    }

    pub fn into_invocation(self, origin: Option<Origin>) -> Result<Invocation, Error> {
        self.check()?;
        let mut message = self.message;
        let arguments = limits::tidy_json(&message.arguments);
        limits::check_arguments(arguments)?;
        let idempotency = match &self.idempotency_key {
            None => None,
            Some(key) => {
                let canonical = canonical::form(arguments);
                let arguments = canonical.as_deref().unwrap_or(arguments);
                Some(Idempotency {
                    key: digest(&[self.key.as_bytes(), key.as_bytes()]),
                    fingerprint: digest(&[message.method.as_bytes(), arguments]) as u64,
                })
            }
        };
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

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Invocation {
    pub key: CompactString,
    pub message: Message,
    pub idempotency: Option<Idempotency>,
    pub origin: Option<Origin>,
    pub read_only: bool,
    pub stale: bool,
}

/// A client's own numbering of a call. It stands in for the entry peer's, so that the call runs once
/// through any number of peers. The fields are as in [`Requests`] and [`Request`].
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Origin {
    pub client: CallerId,
    /// The service whose log `since` is a position in.
    pub service: u64,
    pub call: u64,
    pub finished: u64,
    pub since: u64,
}

/// A leader's word on where its virtual peer is.
#[derive(Serialize, Deserialize)]
pub(crate) struct Located {
    pub service: Arc<Service>,
    pub leader: PeerId,
    /// The leader's.
    pub zone: Zone,
    pub decided: u64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Idempotency {
    pub key: u128,
    pub fingerprint: u64,
}

/// What a virtual peer can be asked to do.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Operation {
    Invoke(Arc<Invocation>),
    /// Yields the encoded number of the last letter taken.
    Deliver(Parcel),
    /// Yields an encoded [`Located`].
    Locate,
    /// Refuse all calls from now on: the service is being removed.
    Close,
    /// Yields an encoded [`crate::service::ShardReport`].
    Report,
    /// Yields the encoded keys and states of the next few actors.
    Scan {
        after: Option<String>,
        limit: usize,
    },
    Group(Arc<Act>),
    Change(Arc<Change>),
    /// With a random number that names the copy.
    Capture(u64, Capture),
}

/// One run of one calling peer, or one client with random values in both fields. Its calls are numbered.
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
    /// The caller will take it that this had no effect, so it must not be logged.
    pub as_read: bool,
    pub operation: Operation,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Requests {
    pub caller: CallerId,
    /// The caller is done with its calls to this virtual peer that are numbered below this.
    pub finished: u64,
    pub requests: Vec<Request>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Verdict {
    Done(Reply),
    /// This attempt was not logged: ask the leader.
    NotLeader,
    /// This attempt was sent as a read, and the method writes.
    Writes,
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
pub(crate) const OVERHEAD_BYTES: usize = 128;

impl Operation {
    pub fn weight(&self) -> usize {
        match self {
            Self::Invoke(call) => call.key.len() + call.message.weight(),
            Self::Deliver(parcel) => {
                parcel.letters.iter().map(|(_, letter)| letter.weight()).sum::<usize>() + OVERHEAD_BYTES
            }
            Self::Group(act) => act.host().0.len() + OVERHEAD_BYTES,
            Self::Change(change) => match &**change {
                Change::Piece { bytes, .. } => bytes.len() + OVERHEAD_BYTES,
                _ => OVERHEAD_BYTES,
            },
            _ => OVERHEAD_BYTES,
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
pub(crate) fn into_parcels<T>(items: Vec<T>, weight: impl Fn(&T) -> usize) -> impl Iterator<Item = Vec<T>> {
    let mut items = std::collections::VecDeque::from(items);
    std::iter::from_fn(move || {
        let mut filled = 0;
        let count = items
            .iter()
            .take_while(|item| {
                let has_room = filled < PARCEL_BYTES;
                filled += weight(item);
                has_room
            })
            .count();
        match count {
            0 => None,
            all if all == items.len() => Some(mem::take(&mut items).into()),
            some => Some(items.drain(..some).collect()),
        }
    })
}
