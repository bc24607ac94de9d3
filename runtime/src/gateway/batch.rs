//! The route that makes many calls at once.

use std::sync::Mutex;

use axum::{body::Body, extract::Query, http::StatusCode};
use bytes::Bytes;
use compact_str::CompactString;
use momonga_model::{
    Error, ErrorCode,
    call::ClientCall,
    error::ErrorExt,
    limits,
    method::{MethodCall, Reply, brief, to_json},
    sync::lock,
};
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::gateway::{
    access::Access,
    body,
    calls::parse_timeout,
    handler::{Admitted, HttpResult, InQuery, json},
    memory_budget::{Reservation, SMALL_BYTES},
    problem::Problem,
};

const MAX_CALLS: usize = 10_000;
/// For the body, and for all values of the answer together.
const MAX_BYTES: usize = 16 << 20;
const RESERVATION_BYTES: usize = 256 << 10;
/// Roughly, the memory of a call that is under way.
const CALL_BYTES: usize = 1 << 10;
const EXAMPLE: &str = r#"{"calls": [{"service": "…", "key": "…", "method": "…", "arguments": {…}}]}"#;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct BatchQuery {
    timeout: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct BatchBody<'a> {
    #[serde(borrow)]
    calls: Vec<CallInBody<'a>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct CallInBody<'a> {
    service: CompactString,
    key: CompactString,
    method: CompactString,
    #[serde(borrow)]
    arguments: Option<&'a RawValue>,
    idempotency_key: Option<String>,
}

/// The replies so far. A small call can have a large one, so their memory is counted as they come.
struct Results<'a> {
    access: &'a Access,
    replies: Vec<Option<Reply>>,
    bytes: usize,
    reservations: Vec<Reservation>,
}

pub(super) async fn call_all(access: Admitted, query: InQuery<BatchQuery>, body: Body) -> HttpResult {
    let body = body::read(&access, body, MAX_BYTES).await?.filter(|body| body.len() <= MAX_BYTES);
    let body = body.ok_or_else(|| too_large(format_args!("has over {MAX_BYTES} bytes")))?;
    let Query(BatchQuery { timeout }) = query?;
    let timeout = parse_timeout(timeout.as_deref())?;
    let BatchBody { calls } = serde_json::from_slice(limits::trim_json(&body)).map_err(|cause| {
        Error::bad_request(format!("the body is no batch ({}); send UTF-8 JSON like {EXAMPLE}", brief(cause)))
    })?;
    if calls.len() > MAX_CALLS {
        return Err(too_large(format_args!("has over {MAX_CALLS} calls")).into());
    }
    // The calls may wait for long, and keep the body meanwhile.
    let _held = access.reserve((body.len() + calls.len() * CALL_BYTES).saturating_sub(SMALL_BYTES))?;

    let mut results =
        Results { access: &access, replies: vec![None; calls.len()], bytes: 0, reservations: Vec::new() };
    let mut admitted = Vec::with_capacity(calls.len());
    for (place, CallInBody { service, key, method, arguments, idempotency_key }) in
        calls.into_iter().enumerate()
    {
        let arguments =
            arguments.map_or(Bytes::from_static(b"{}"), |json| body.slice_ref(json.get().as_bytes()));
        if let Err(error) =
            access.grant.permit_service(&service).and(limits::check_valid_arguments(&arguments))
        {
            results.add(place, Err(error));
            continue;
        }
        let (message, idempotency_key) =
            (MethodCall { method, arguments }, idempotency_key.map(|it| it.trim().to_owned()));
        admitted.push((
            place,
            ClientCall { service, key, message, timeout, stale: false, idempotency_key, read_only: false },
        ));
    }
    let results = Mutex::new(results);
    access
        .backend
        .client
        .call_sequences(admitted, timeout, &|place, reply| lock(&results).add(place, reply))
        .await;
    let answer = lock(&results).take_json();
    Ok(json(StatusCode::OK, access.reserve_for(answer)?))
}

fn too_large(cause: std::fmt::Arguments) -> Error {
    Error::new(ErrorCode::TooLarge, format!("the batch {cause}; send its calls in several"))
}

impl Results<'_> {
    fn add(&mut self, place: usize, reply: Reply) {
        let bytes = reply.as_ref().map_or_else(|error| error.actor_error().map_or(0, str::len), Bytes::len);
        self.replies[place] = Some(self.reserve(bytes).map_err(|error| error.maybe_applied(true)).and(reply));
    }

    fn reserve(&mut self, bytes: usize) -> Result<(), Error> {
        if self.bytes + bytes > MAX_BYTES {
            return Err(too_large(format_args!(
                "has over {MAX_BYTES} bytes of replies, and this one is left out"
            )));
        }
        while self.bytes + bytes > (self.reservations.len() + 1) * RESERVATION_BYTES {
            self.reservations.push(self.access.reserve(RESERVATION_BYTES)?);
        }
        self.bytes += bytes;
        Ok(())
    }

    fn take_json(&mut self) -> Bytes {
        let mut json = Vec::with_capacity(self.bytes + 12 * (self.replies.len() + 2));
        json.extend_from_slice(br#"{"results":["#);
        for (place, reply) in self.replies.drain(..).flatten().enumerate() {
            if place > 0 {
                json.push(b',');
            }
            let (start, value) = match reply {
                Ok(value) => (r#"{"value":"#, value),
                Err(error) => (r#"{"problem":"#, to_json(&Problem::from(error))),
            };
            json.extend_from_slice(start.as_bytes());
            json.extend_from_slice(&value);
            json.push(b'}');
        }
        json.extend_from_slice(b"]}");
        self.reservations.clear();
        json.into()
    }
}
