//! The route that calls an actor.

use axum::{
    body::Body,
    extract::{Path, Query},
    http::{HeaderMap, StatusCode},
};
use momonga_base::Format;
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
    let mut call = JsonCall::new(service, key, method, arguments);
    call.stale = options.stale;
    if let Some(text) = options.timeout {
        call.timeout = humantime::parse_duration(text.trim()).map_err(|_| {
            Error::bad_request(format!("the timeout {text:?} is not a duration; write it like 5s or 250ms"))
        })?;
    }
    if let Some(header) = headers.get("idempotency-key") {
        let key = str::from_utf8(header.as_bytes())
            .map_err(|_| Error::bad_request("the Idempotency-Key is not UTF-8; send text"))?;
        // Until the upgrade, a repeat may go through a peer of the first release, which keeps the quotes.
        let unquoted = unquote(key.trim()).filter(|_| access.backend.program.get().folder >= Format::SECOND);
        call.idempotency_key = Some(unquoted.unwrap_or_else(|| key.trim().to_owned()));
    }
    Ok(json(StatusCode::OK, access.reserve_for(access.ask(ClientRequest::Call(call.into(), None)).await?)?))
}

/// The IETF draft has the key as a string of RFC 8941. `None` if it is not one, as most clients leave out the quotes.
fn unquote(key: &str) -> Option<String> {
    let (mut text, mut characters) = (String::new(), key.strip_prefix('"')?.strip_suffix('"')?.chars());
    while let Some(character) = characters.next() {
        text.push(match character {
            '\\' => characters.next().filter(|escaped| matches!(escaped, '"' | '\\'))?,
            '"' => return None,
            plain => plain,
        });
    }
    Some(text)
}
