//! From format 2: many calls of one client to one shard, which travel as one request and are logged as one command.
//!
//! The entry peer checks the calls and encodes them once. From there to the executor they are only bytes, and so are
//! their results on the way back. Each call keeps the number that its client gave it. So whatever a batch leaves open,
//! the client settles by sending that call alone, and it still runs only once.
//!
//! ```text
//! call:   number, u64 | lengths of the next four, u16 u16 u16 u32 | key | method | idempotency | arguments
//! result: tag, u8 | for a reply: its length, u32, and its JSON or its encoded error
//! ```

use std::time::Duration;

use bytes::Bytes;
use compact_str::CompactString;
use momonga_base::codec;
use serde::{Deserialize, Serialize};

use crate::{
    call::{CallerId, Idempotency, check_call},
    error::{Applied, Error, ErrorCode, ErrorExt},
    limits,
    method::Reply,
    weight::{MAX_BATCH_BYTES, OVERHEAD_BYTES},
};

const CALL_HEADER_BYTES: usize = 18;
/// A batch is full at [`MAX_BATCH_BYTES`], and its last call may be as large again.
const MAX_WEIGHT: usize = 2 * MAX_BATCH_BYTES + (8 << 10);

/// What all calls of a batch share of their [`ClientOrigin`](crate::call::ClientOrigin).
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct BatchOrigin {
    pub client: CallerId,
    pub service: u64,
    pub finished: u64,
    pub since: u64,
}

/// A batch as it travels from a client to its peer.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ClientBatch {
    pub service: CompactString,
    pub origin: BatchOrigin,
    pub timeout: Duration,
    /// As in [`ClientCall`](crate::call::ClientCall).
    pub read_only: bool,
    pub calls: Bytes,
}

/// A batch that has been checked, as it travels from a peer to a shard.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CallBatch {
    pub origin: BatchOrigin,
    pub read_only: bool,
    /// The method of all its calls, if that is one and the same.
    pub method: Option<CompactString>,
    pub count: u32,
    pub calls: Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct BatchedCall<'a> {
    pub number: u64,
    pub key: &'a str,
    pub method: &'a str,
    /// Empty, or from a client the idempotency key, or once it has been checked the digests.
    pub idempotency: &'a [u8],
    pub arguments: &'a [u8],
}

impl<'a> BatchedCall<'a> {
    /// Its names must be within their limit.
    pub fn write(&self, out: &mut Vec<u8>) {
        let names = [self.key.as_bytes(), self.method.as_bytes(), self.idempotency];
        let mut header = [0; CALL_HEADER_BYTES];
        header[..8].copy_from_slice(&self.number.to_le_bytes());
        for (length, name) in header[8..].as_chunks_mut().0.iter_mut().zip(names) {
            *length = (name.len() as u16).to_le_bytes();
        }
        header[14..].copy_from_slice(&(self.arguments.len() as u32).to_le_bytes());
        out.extend_from_slice(&header);
        names.iter().filter(|name| !name.is_empty()).for_each(|name| out.extend_from_slice(name));
        out.extend_from_slice(self.arguments);
    }

    /// Of a call that has been checked.
    pub fn digests(&self) -> Option<Idempotency> {
        let (key, fingerprint) = self.idempotency.split_first_chunk()?;
        Some(Idempotency {
            key: u128::from_le_bytes(*key),
            fingerprint: u64::from_le_bytes(fingerprint.try_into().ok()?),
        })
    }

    #[inline]
    fn read(bytes: &mut &'a [u8]) -> Option<Self> {
        let (header, mut rest) = bytes.split_first_chunk::<CALL_HEADER_BYTES>()?;
        let mut name =
            |at: usize| rest.split_off(..usize::from(u16::from_le_bytes([header[at], header[at + 1]])));
        let (key, method, idempotency) =
            (str::from_utf8(name(8)?).ok()?, str::from_utf8(name(10)?).ok()?, name(12)?);
        let arguments = rest.split_off(..u32::from_le_bytes(*header.last_chunk()?) as usize)?;
        *bytes = rest;
        Some(Self { number: u64::from_le_bytes(*header.first_chunk()?), key, method, idempotency, arguments })
    }
}

/// The calls in these bytes, up to the first that is malformed.
#[derive(Clone)]
pub struct Calls<'a>(pub &'a [u8]);

impl<'a> Iterator for Calls<'a> {
    type Item = BatchedCall<'a>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        BatchedCall::read(&mut self.0)
    }
}

/// What so many calls count for, given their encoding.
pub fn batch_weight(count: usize, bytes: usize) -> usize {
    count * (OVERHEAD_BYTES - CALL_HEADER_BYTES) + bytes
}

impl ClientBatch {
    /// For tests: a batch that may write, as a client would gather it.
    pub fn of<'a>(
        service: &str,
        origin: BatchOrigin,
        calls: impl IntoIterator<Item = BatchedCall<'a>>,
    ) -> Self {
        let mut bytes = Vec::new();
        calls.into_iter().for_each(|call| call.write(&mut bytes));
        let timeout = limits::DEFAULT_TIMEOUT;
        Self { service: service.into(), origin, timeout, read_only: false, calls: bytes.into() }
    }

    /// `None` if any call would be refused. Each must then be sent alone, to be told why.
    pub fn check(&self) -> Option<CallBatch> {
        limits::check_service_name(&self.service).and(limits::check_timeout(self.timeout)).ok()?;
        let (mut calls, mut checked) = (Calls(&self.calls), Vec::with_capacity(self.calls.len()));
        let (mut method, mut count) = (Some(calls.clone().next()?.method), 0);
        for call in calls.by_ref() {
            let idempotency_key = Some(call.idempotency).filter(|key| !key.is_empty()).map(str::from_utf8);
            let (arguments, digests) =
                check_call((call.key, call.method), call.arguments, idempotency_key.transpose().ok()?)
                    .ok()?;
            let digests =
                digests.map(|it| [&it.key.to_le_bytes()[..], &it.fingerprint.to_le_bytes()].concat());
            BatchedCall { idempotency: digests.as_deref().unwrap_or_default(), arguments, ..call }
                .write(&mut checked);
            (method, count) = (method.filter(|method| *method == call.method), count + 1);
        }
        let Self { origin, read_only, .. } = *self;
        (calls.0.is_empty() && batch_weight(count, self.calls.len()) <= MAX_WEIGHT).then(|| CallBatch {
            origin,
            read_only,
            method: method.map(Into::into),
            count: count as u32,
            calls: checked.into(),
        })
    }
}

impl CallBatch {
    pub fn first_key(&self) -> &str {
        Calls(&self.calls).next().map_or("", |call| call.key)
    }

    /// Whether it must be logged, given which methods only read.
    pub fn writes(&self, only_reads: impl Fn(&str) -> bool) -> bool {
        !(self.read_only || self.method.as_deref().is_some_and(only_reads))
    }

    pub fn weight(&self) -> usize {
        batch_weight(self.count as usize, self.calls.len())
    }
}

/// What has become of one call. Unless that is a reply, the call must be sent again, alone.
#[derive(Debug, PartialEq)]
pub enum BatchResult {
    Done(Reply),
    /// Its actor replies later.
    Ran,
    /// It is not for this shard, or not for a batch, or the results had no room. Another attempt at the batch may still have run it.
    Skipped {
        maybe_applied: bool,
    },
}

impl BatchResult {
    /// Whether the call may have run, and may not.
    pub fn is_in_doubt(&self) -> bool {
        match self {
            Self::Done(reply) => reply.as_ref().is_err_and(|error| error.applied() == Applied::Unknown),
            Self::Ran => false,
            Self::Skipped { maybe_applied } => *maybe_applied,
        }
    }
}

const VALUE: u8 = 0;
const ERROR: u8 = 1;
const RAN: u8 = 2;
const SKIPPED: u8 = 3;
/// Comes before all results, and is none itself.
const HAS_OTHER_ATTEMPTS: u8 = 4;

/// Encodes results in the order of their calls. Those that are left out at the end count as skipped.
#[derive(Default)]
pub struct ResultWriter(Vec<u8>);

impl ResultWriter {
    pub fn is_full(&self) -> bool {
        self.0.len() >= MAX_BATCH_BYTES
    }

    pub fn done(&mut self, reply: &Reply) {
        let mut push = |tag, bytes: &[u8]| {
            let [a, b, c, d] = (bytes.len() as u32).to_le_bytes();
            self.0.extend_from_slice(&[tag, a, b, c, d]);
            self.0.extend_from_slice(bytes);
        };
        match reply {
            Ok(json) => push(VALUE, json),
            Err(error) => push(ERROR, &codec::encode(error)),
        }
    }

    pub fn ran(&mut self) {
        self.0.push(RAN);
    }

    pub fn skipped(&mut self) {
        self.0.push(SKIPPED);
    }

    pub fn finish(self) -> Bytes {
        self.0.into()
    }
}

/// The same results, for a batch of which another attempt may have been applied.
pub fn with_other_attempts(results: &[u8]) -> Bytes {
    [&[HAS_OTHER_ATTEMPTS], results].concat().into()
}

/// A result for each call, and then skipped ones without end. The replies share the memory of `results`.
pub fn read_results(results: &Bytes) -> impl Iterator<Item = BatchResult> {
    let rest = results.strip_prefix(&[HAS_OTHER_ATTEMPTS]);
    let (maybe_applied, mut rest) = (rest.is_some(), rest.unwrap_or(results));
    std::iter::repeat_with(move || match take_result(&mut rest) {
        Some((VALUE, json)) => BatchResult::Done(Ok(results.slice_ref(json))),
        Some((ERROR, error)) => BatchResult::Done(Err(decode_error(error))),
        Some((RAN, _)) => BatchResult::Ran,
        _ => BatchResult::Skipped { maybe_applied },
    })
}

/// For each call that has its reply: how it has failed, if it has.
pub fn read_failures(mut results: &[u8]) -> impl Iterator<Item = Option<ErrorCode>> {
    std::iter::from_fn(move || take_result(&mut results)).filter_map(|(tag, bytes)| match tag {
        VALUE => Some(None),
        ERROR => Some(Some(decode_error(bytes).code())),
        _ => None,
    })
}

fn take_result<'a>(bytes: &mut &'a [u8]) -> Option<(u8, &'a [u8])> {
    let tag = *bytes.split_off_first()?;
    let length = if tag <= ERROR { u32::from_le_bytes(bytes.split_off(..4)?.try_into().ok()?) } else { 0 };
    Some((tag, bytes.split_off(..length as usize)?))
}

fn decode_error(bytes: &[u8]) -> Error {
    codec::decode(bytes).unwrap_or_else(|cause| Error::bad_reply(cause).maybe_applied(true))
}

#[cfg(test)]
mod tests {
    use momonga_base::PeerId;

    use super::*;
    use crate::call::{ClientCall, JsonCall};

    const CALL: BatchedCall =
        BatchedCall { number: 7, key: "k", method: "put", idempotency: b"", arguments: b"{}" };

    fn batch(calls: &[BatchedCall]) -> ClientBatch {
        let origin =
            BatchOrigin { client: CallerId { peer: PeerId(1), run: 1 }, service: 1, finished: 0, since: 0 };
        let mut bytes = Vec::new();
        calls.iter().for_each(|call| call.write(&mut bytes));
        ClientBatch {
            service: "s".into(),
            origin,
            timeout: Duration::from_secs(1),
            read_only: false,
            calls: bytes.into(),
        }
    }

    #[test]
    fn the_layout_is_stable() {
        assert_eq!(*batch(&[CALL]).calls, *b"\x07\0\0\0\0\0\0\0\x01\0\x03\0\0\0\x02\0\0\0kput{}");
    }

    #[test]
    fn a_call_is_checked_and_gets_its_digests_as_if_it_came_alone() {
        let keyed = BatchedCall { idempotency: b"order-1", arguments: b" {\"b\": 1, \"a\": 2}\r\n", ..CALL };
        let checked = batch(&[CALL, keyed]).check().unwrap();
        let mut alone = JsonCall::new("s", "k", "put", r#"{"a":2,"b":1}"#);
        alone.idempotency_key = Some("order-1".into());
        let expected = ClientCall::from(alone).into_invocation(None).unwrap().idempotency;
        let found = Vec::from_iter(Calls(&checked.calls).map(|call| (call.arguments, call.digests())));
        assert_eq!(found, [(&b"{}"[..], None), (br#"{"b": 1, "a": 2}"#, expected)]);
        assert_eq!((checked.count, checked.method), (2, Some("put".into())));
        assert_eq!(batch(&[CALL, BatchedCall { method: "get", ..CALL }]).check().unwrap().method, None);
    }

    #[test]
    fn one_bad_call_or_a_malformed_end_spoils_a_batch() {
        for bad in [
            BatchedCall { key: "", ..CALL },
            BatchedCall { arguments: b"[", ..CALL },
            BatchedCall { idempotency: b"\xff", ..CALL },
        ] {
            assert!(batch(&[CALL, bad]).check().is_none(), "{bad:?}");
        }
        let whole = batch(&[CALL]);
        for length in 0..whole.calls.len() {
            assert!(
                ClientBatch { calls: [&whole.calls[..length]].concat().into(), ..whole.clone() }
                    .check()
                    .is_none()
            );
        }
        assert!(batch(&[CALL; 20_000]).check().is_none());
    }

    #[test]
    fn results_come_back_in_order_and_those_left_out_are_skipped() {
        let (mut writer, error) = (ResultWriter::default(), Error::overloaded("busy"));
        writer.done(&Ok("1".into()));
        writer.ran();
        writer.skipped();
        writer.done(&Err(error.clone()));
        let results = writer.finish();
        for (results, maybe_applied) in [(with_other_attempts(&results), true), (results, false)] {
            let skipped = || BatchResult::Skipped { maybe_applied };
            let expected = [
                BatchResult::Done(Ok("1".into())),
                BatchResult::Ran,
                skipped(),
                BatchResult::Done(Err(error.clone())),
                skipped(),
            ];
            assert!(read_results(&results).take(5).eq(expected));
            assert!(read_failures(&results).eq([None, Some(ErrorCode::Overloaded)]));
        }
    }
}
