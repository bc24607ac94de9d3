//! What one peer asks of a shard's leader, and what it gets back.

use std::sync::Arc;

use bytes::Bytes;
use momonga_base::{Format, PeerId, Zone, codec};
use momonga_query::Query;
use serde::{Deserialize, Serialize};

use crate::{
    batch::CallBatch,
    call::{CallerId, Invocation},
    change::{Capture, ShardChange},
    error::Error,
    failure_group::GroupRequest,
    inspection::Inspection,
    messaging::MessageBatch,
    method::Reply,
    service::ServiceRecord,
    shard_map::{ChildShard, ShardKey, ShardRange},
    split::SplitPlan,
    weight::{OVERHEAD_BYTES, reply_weight},
};

/// Asks for the actors in a range of shard keys. The shard that owns its start answers for as much as it owns.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RangeQuery {
    /// Random. An aggregate that takes several steps goes on under it.
    pub id: u64,
    /// The number of the service that the range is meant for.
    pub service: u64,
    pub range: ShardRange,
    pub first_key: OwnedShardKey,
    pub query: Arc<Query>,
    pub is_stale: bool,
}

/// Where a shard is, according to its leader.
#[derive(Serialize, Deserialize)]
pub struct ShardLocation {
    pub service: Arc<ServiceRecord>,
    pub leader: PeerId,
    /// The leader's zone.
    pub zone: Zone,
    /// No call that is made from now on, to one of its keys, can stand earlier in the log.
    pub decided: u64,
    /// For [`ShardOperation::LocateKey`]: the shard's number and its keys. They are encoded behind the rest.
    #[serde(skip)]
    pub shard: Option<(u16, ShardRange)>,
}

impl ShardLocation {
    pub fn encode(&self) -> Bytes {
        let mut bytes = codec::encode(self);
        self.shard.iter().for_each(|shard| codec::encode_into(shard, &mut bytes));
        bytes.into()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, codec::Error> {
        codec::decode_with_trailer(bytes).map(|(location, shard)| Self { shard, ..location })
    }

    /// The number and the range of the shard that was asked for.
    pub fn shard_for(&self, key: ShardKey) -> (u16, ShardRange) {
        let original = self.service.original_owner(key);
        self.shard.clone().unwrap_or_else(|| (original, self.service.original_range(original)))
    }
}

/// A [`ShardKey`] as it travels.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum OwnedShardKey {
    Actor(String),
    Hash(u64),
}

impl From<ShardKey<'_>> for OwnedShardKey {
    fn from(key: ShardKey) -> Self {
        match key {
            ShardKey::Actor(key) => Self::Actor(key.to_owned()),
            ShardKey::Hash(hash) => Self::Hash(hash),
        }
    }
}

impl OwnedShardKey {
    pub fn borrowed(&self) -> ShardKey<'_> {
        match self {
            Self::Actor(key) => ShardKey::Actor(key),
            Self::Hash(hash) => ShardKey::Hash(*hash),
        }
    }
}

/// What a virtual peer can be asked to do.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ShardOperation {
    Invoke(Arc<Invocation>),
    /// Yields the encoded number of the last message taken. If a message is for a child, none is taken, and that
    /// [`ChildShard`] follows.
    Deliver(MessageBatch),
    /// Yields an encoded [`ShardLocation`] that holds for all keys of an original shard.
    Locate,
    /// Refuse all calls from now on: the service is being removed. Yields its encoded children, if it has any.
    Close,
    /// Yields an encoded [`crate::report::ShardReport`].
    Report,
    /// Yields the encoded keys and states of the next few actors.
    ListActors {
        after: Option<String>,
        limit: usize,
    },
    Group(Arc<GroupRequest>),
    Change(Arc<ShardChange>),
    /// A step of the capture that has this random id.
    Capture(u64, Capture),
    /// From format 2. If no member can run the log, the leader begins to run it with the code that it has.
    AcceptReplay,
    /// From format 2, as are those below. Like [`Self::Locate`], for a caller that knows of splits.
    LocateKey(OwnedShardKey),
    /// Yields the encoded shard key at which it would best be split, if there is one. With `even_if_empty`, that need
    /// not lie between two actors.
    FindMiddle {
        even_if_empty: bool,
    },
    /// Has the leader work on a split for a while. Yields the encoded child once that runs, and until then `None`.
    Split(Arc<SplitPlan>),
    /// Yields its [results](crate::batch::read_results). It is routed by its first call's key.
    Batch(Arc<CallBatch>),
    /// Yields an encoded [`RangeAnswer`](crate::query::RangeAnswer).
    Query(Arc<RangeQuery>),
    Inspect(Inspection),
}

/// Names one sending of one call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AttemptId {
    pub call: u64,
    pub count: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ShardRequest {
    pub attempt: AttemptId,
    /// A log position that was decided before the call was first sent, so it cannot stand earlier.
    pub since: u64,
    /// The caller will take it that this had no effect, so it must not be logged.
    pub as_read: bool,
    pub operation: ShardOperation,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ShardRequests {
    pub caller: CallerId,
    /// The caller is done with its calls to this virtual peer that are numbered below this.
    pub finished: u64,
    pub requests: Vec<ShardRequest>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum CallResult {
    Done(Reply),
    /// This attempt was not logged: ask the leader.
    NotLeader,
    /// This attempt was sent as a read, and the method writes.
    Writes,
    /// This attempt was not logged: too much is waiting.
    Busy,
    /// This attempt was not applied, but an earlier one may have been: the caller's session has been dropped.
    Forgotten,
    /// No attempt was or will be applied: the service is being removed.
    Closed,
    /// From format 2. This attempt was not logged: no member can run the log, or the disks lack room for it.
    Waiting(Error),
    /// From format 2. The key has gone to this child, which knows whether any attempt was applied before that.
    Moved(Arc<ChildShard>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Answer {
    pub attempt: AttemptId,
    pub result: CallResult,
}

impl ShardOperation {
    /// What its shard must own.
    pub fn shard_key(&self) -> Option<ShardKey<'_>> {
        match self {
            Self::Invoke(call) => Some(ShardKey::Actor(&call.key)),
            Self::Batch(batch) => Some(ShardKey::Actor(batch.first_key())),
            Self::Group(request) => Some(request.shard_key()),
            Self::LocateKey(key) => Some(key.borrowed()),
            Self::Query(query) => Some(query.first_key.borrowed()),
            Self::Inspect(Inspection::Actor(key)) => Some(ShardKey::Actor(key)),
            Self::Change(change) => match &**change {
                ShardChange::SetState { key, .. } => Some(ShardKey::Actor(key)),
                _ => None,
            },
            _ => None,
        }
    }

    /// Whether any member may answer it, if it only reads.
    pub fn is_stale(&self) -> bool {
        match self {
            Self::Invoke(call) => call.stale,
            Self::Query(query) => query.is_stale,
            _ => false,
        }
    }

    /// What it counts for in the limits on the number of calls.
    pub fn count(&self) -> usize {
        match self {
            Self::Batch(batch) => batch.count as usize,
            Self::Change(change) if let ShardChange::Import(import) = &**change => import.rows.len(),
            _ => 1,
        }
    }

    pub fn weight(&self) -> usize {
        match self {
            Self::Batch(batch) => batch.weight(),
            Self::Invoke(call) => call.key.len() + call.message.weight(),
            Self::Deliver(batch) => {
                // In format 1 a weight is the true size, which is what counts in transit.
                batch.messages.iter().map(|(_, message)| message.weight(Format::FIRST)).sum::<usize>()
                    + OVERHEAD_BYTES
            }
            Self::Group(request) => request.host().0.len() + OVERHEAD_BYTES,
            Self::Change(change) => match &**change {
                ShardChange::Chunk { bytes, .. } => bytes.len() + OVERHEAD_BYTES,
                ShardChange::SetState { key, state } => key.len() + state.len() + OVERHEAD_BYTES,
                ShardChange::Import(import) => import.weight() + OVERHEAD_BYTES,
                ShardChange::SaveImport(change) => change.old.len() + change.new.len() + OVERHEAD_BYTES,
                _ => OVERHEAD_BYTES,
            },
            Self::Query(query) => query.query.bytes + OVERHEAD_BYTES,
            _ => OVERHEAD_BYTES,
        }
    }
}

impl ShardRequests {
    pub fn count(&self) -> usize {
        self.requests.iter().map(|request| request.operation.count()).sum()
    }

    pub fn weight(&self) -> usize {
        self.requests.iter().map(|request| request.operation.weight()).sum()
    }

    pub fn answer_all(&self, result: &CallResult) -> impl Iterator<Item = (CallerId, Answer)> {
        self.requests
            .iter()
            .map(|request| (self.caller, Answer { attempt: request.attempt, result: result.clone() }))
    }
}

impl Answer {
    pub fn weight(&self) -> usize {
        if let CallResult::Done(reply) = &self.result { reply_weight(reply) } else { OVERHEAD_BYTES }
    }
}
