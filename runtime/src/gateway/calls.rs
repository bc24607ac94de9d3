//! The route that calls an actor.

use axum::{
    body::{Body, Bytes},
    extract::{Path, Query},
    http::{HeaderMap, StatusCode},
};
use momonga_model::{Error, JsonCall, error::ErrorExt, protocol::ClientRequest};
use serde::Deserialize;

use crate::gateway::{
    body::read_json,
    handler::{Admitted, HttpResult, InPath, InQuery, json},
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct CallQuery {
    timeout: Option<String>,
    #[serde(default)]
    stale: bool,
}

pub(super) async fn call(
    access: Admitted,
    path: InPath<(String, String, String)>,
    options: InQuery<CallQuery>,
    headers: HeaderMap,
    body: Body,
) -> HttpResult {
    let arguments = read_json(&access, body).await?;
    let (Path((service, key, method)), Query(options)) = (path?, options?);
    // The body is copied, so that hyper can use its read buffer again while the call is under way.
    let mut call = JsonCall::new(service, key, method, Bytes::copy_from_slice(&arguments));
    drop(arguments);
    call.stale = options.stale;
    if let Some(text) = options.timeout {
        call.timeout = humantime::parse_duration(text.trim()).map_err(|_| {
            Error::bad_request(format!("the timeout {text:?} is not a duration; write it like 5s or 250ms"))
        })?;
    }
    if let Some(header) = headers.get("idempotency-key") {
        let key = str::from_utf8(header.as_bytes())
            .map_err(|_| Error::bad_request("the Idempotency-Key is not UTF-8; send text"))?;
        call.idempotency_key = Some(key.trim().to_owned());
    }
    Ok(json(
        StatusCode::OK,
        access.backend.budget.reserve_for(access.ask(ClientRequest::Call(call.into(), None)).await?)?,
    ))
}
