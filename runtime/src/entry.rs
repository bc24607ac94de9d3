//! The content of a log entry. It borrows its text: from the calls when it is written, and from the entry when it is read.

use std::borrow::Cow;

use serde::{Deserialize, Serialize, Serializer};

use crate::{
    call::{Attempt, CallerId, Idempotency, Operation, Origin, Request, Requests},
    change::Change,
    mail::{Input, Parcel},
    seat::Act,
};

#[derive(Serialize, Deserialize)]
pub(crate) struct Batch<'a> {
    /// The leader's clock, in milliseconds since 1970.
    pub stamp: u64,
    /// The milliseconds on its monotonic clock since its last batch, or since it took the lead. Summed
    /// over the log, these never exceed the time that has really passed.
    pub elapsed: u64,
    pub inputs: Vec<Input>,
    #[serde(borrow)]
    pub writes: Vec<Writes<'a>>,
}

/// The fields are as in [`Requests`] and [`Request`].
#[derive(Serialize, Deserialize)]
pub(crate) struct Writes<'a> {
    pub caller: CallerId,
    pub finished: u64,
    #[serde(borrow)]
    pub writes: Vec<Write<'a>>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Write<'a> {
    pub attempt: Attempt,
    pub since: u64,
    #[serde(borrow)]
    pub deed: Deed<'a>,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Deed<'a> {
    #[serde(borrow)]
    Call(LoggedCall<'a>),
    Deliver(Cow<'a, Parcel>),
    Close,
    Group(Cow<'a, Act>),
    Change(Cow<'a, Change>),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct LoggedCall<'a> {
    pub key: &'a str,
    pub method: &'a str,
    #[serde(serialize_with = "in_one_piece")]
    pub arguments: &'a [u8],
    pub idempotency: Option<Idempotency>,
    pub origin: Option<Origin>,
}

fn in_one_piece<S: Serializer>(bytes: &&[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_bytes(bytes)
}

impl<'a> From<&'a Requests> for Writes<'a> {
    fn from(Requests { caller, finished, requests }: &'a Requests) -> Self {
        let mut writes = Vec::with_capacity(requests.len());
        for Request { attempt, since, operation, .. } in requests {
            let deed = match operation {
                Operation::Invoke(call) => Deed::Call(LoggedCall {
                    key: &call.key,
                    method: &call.message.method,
                    arguments: &call.message.arguments,
                    idempotency: call.idempotency,
                    origin: call.origin,
                }),
                Operation::Deliver(parcel) => Deed::Deliver(Cow::Borrowed(parcel)),
                Operation::Close => Deed::Close,
                Operation::Group(act) => Deed::Group(Cow::Borrowed(act)),
                Operation::Change(change) => Deed::Change(Cow::Borrowed(change)),
                Operation::Locate | Operation::Report | Operation::Scan { .. } | Operation::Capture(..) => {
                    continue;
                }
            };
            writes.push(Write { attempt: *attempt, since: *since, deed });
        }
        Self { caller: *caller, finished: *finished, writes }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn entries_keep_their_layout() {
        momonga_base::layout::check::<super::Batch>("entry");
    }
}
