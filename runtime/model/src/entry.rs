//! The content of a log entry.
//!
//! It borrows its text: from the calls when it is written, and from the entry's bytes when it is read.

use momonga_base::codec;
use std::borrow::Cow;

use serde::{Deserialize, Serialize, Serializer};

use crate::{
    batch::{BatchOrigin, BatchedCall},
    call::{CallerId, ClientOrigin, Idempotency},
    change::ShardChange,
    failure_group::GroupRequest,
    job::LeaderInput,
    messaging::MessageBatch,
    provenance::EntryTrailer,
    shard_request::{AttemptId, ShardOperation, ShardRequest, ShardRequests},
};

#[derive(Serialize, Deserialize)]
pub struct EntryData<'a> {
    /// The leader's clock, in milliseconds since 1970.
    pub stamp: u64,
    /// The milliseconds on its monotonic clock since its last entry, or since it became leader. Summed
    /// over the log, these never exceed the time that has really passed.
    pub elapsed: u64,
    pub inputs: Vec<LeaderInput>,
    #[serde(borrow)]
    pub writes: Vec<Writes<'a>>,
}

/// One caller's commands. The fields are as in [`ShardRequests`] and [`ShardRequest`].
#[derive(Serialize, Deserialize)]
pub struct Writes<'a> {
    pub caller: CallerId,
    pub finished: u64,
    #[serde(borrow)]
    pub writes: Vec<Write<'a>>,
}

#[derive(Serialize, Deserialize)]
pub struct Write<'a> {
    pub attempt: AttemptId,
    pub since: u64,
    #[serde(borrow)]
    pub command: Command<'a>,
}

#[derive(Serialize, Deserialize)]
pub enum Command<'a> {
    #[serde(borrow)]
    Call(LoggedCall<'a>),
    Deliver(Cow<'a, MessageBatch>),
    Close,
    Group(Cow<'a, GroupRequest>),
    Change(Cow<'a, ShardChange>),
    /// From format 2. The calls are encoded as in [`crate::batch`].
    Batch(BatchOrigin, #[serde(serialize_with = "as_byte_string")] &'a [u8]),
}

#[derive(Serialize, Deserialize)]
pub struct LoggedCall<'a> {
    pub key: &'a str,
    pub method: &'a str,
    #[serde(serialize_with = "as_byte_string")]
    pub arguments: &'a [u8],
    pub idempotency: Option<Idempotency>,
    pub origin: Option<ClientOrigin>,
}

impl<'a> From<BatchedCall<'a>> for LoggedCall<'a> {
    fn from(call @ BatchedCall { key, method, arguments, .. }: BatchedCall<'a>) -> Self {
        Self { key, method, arguments, idempotency: call.digests(), origin: None }
    }
}

fn as_byte_string<S: Serializer>(bytes: &&[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_bytes(bytes)
}

/// An entry's data and, from format 2, its trailer.
pub fn decode(bytes: &[u8]) -> Result<(EntryData<'_>, Option<EntryTrailer>), codec::Error> {
    codec::decode_with_trailer(bytes)
}

impl<'a> From<&'a ShardRequests> for Writes<'a> {
    fn from(ShardRequests { caller, finished, requests }: &'a ShardRequests) -> Self {
        let mut writes = Vec::with_capacity(requests.len());
        for ShardRequest { attempt, since, operation, .. } in requests {
            let command = match operation {
                ShardOperation::Invoke(call) => Command::Call(LoggedCall {
                    key: &call.key,
                    method: &call.message.method,
                    arguments: &call.message.arguments,
                    idempotency: call.idempotency,
                    origin: call.origin,
                }),
                ShardOperation::Batch(batch) => Command::Batch(batch.origin, &batch.calls),
                ShardOperation::Deliver(batch) => Command::Deliver(Cow::Borrowed(batch)),
                ShardOperation::Close => Command::Close,
                ShardOperation::Group(request) => Command::Group(Cow::Borrowed(request)),
                ShardOperation::Change(change) => Command::Change(Cow::Borrowed(change)),
                ShardOperation::Locate
                | ShardOperation::Report
                | ShardOperation::ListActors { .. }
                | ShardOperation::Capture(..)
                | ShardOperation::AcceptReplay
                | ShardOperation::LocateKey(_)
                | ShardOperation::FindMiddle { .. }
                | ShardOperation::Query(_)
                | ShardOperation::Inspect(_)
                | ShardOperation::Split(_) => {
                    continue;
                }
            };
            writes.push(Write { attempt: *attempt, since: *since, command });
        }
        Self { caller: *caller, finished: *finished, writes }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn entries_keep_their_layout() {
        momonga_base::layout::check::<super::EntryData>("entry");
        momonga_base::layout::check::<super::EntryTrailer>("entry-trailer");
    }
}
