//! The route that calls an actor.

use std::time::Duration;

use axum::{
    extract::{Query, Request},
    http::{self, Method, StatusCode},
};
use compact_str::CompactString;
use momonga_base::Format;
use momonga_model::{
    Error, call::ClientCall, error::ErrorExt, limits, limits::DEFAULT_TIMEOUT, method::MethodCall,
    protocol::ClientRequest,
};
use percent_encoding::percent_decode_str;
use serde::Deserialize;

use crate::gateway::{
    access::Access,
    body::read_json,
    handler::{HttpResult, json},
    problem::Problem,
};

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct CallQuery {
    pub timeout: Option<String>,
    #[serde(default)]
    pub stale: bool,
}

pub(super) fn is_call<B>(request: &http::Request<B>) -> bool {
    request.method() == Method::POST && names(request.uri().path()).is_some()
}

/// The service, the key and the method, still percent-encoded.
fn names(path: &str) -> Option<[&str; 3]> {
    let (service, rest) = path.strip_prefix("/v1/call/")?.split_once('/')?;
    let (key, method) = rest.split_once('/').filter(|(_, method)| !method.contains('/'))?;
    Some([service, key, method]).filter(|names| names.iter().all(|name| !name.is_empty()))
}

pub(super) fn parse_timeout(text: Option<&str>) -> Result<Duration, Error> {
    let Some(text) = text else { return Ok(DEFAULT_TIMEOUT) };
    let timeout = humantime::parse_duration(text.trim()).map_err(|_| {
        Error::bad_request(format!("the timeout {text:?} is not a duration; write it like 5s or 250ms"))
    })?;
    limits::check_timeout(timeout).map(|()| timeout)
}

pub(super) async fn call(access: &Access, request: Request) -> HttpResult {
    let (head, body) = request.into_parts();
    let arguments = read_json(access, body).await?;
    let decode = |name| {
        percent_decode_str(name).decode_utf8().map(CompactString::from).map_err(|_| Problem::bad_path())
    };
    let [service, key, method] = names(head.uri.path()).unwrap_or_default().map(decode);
    let (service, key, message) = (service?, key?, MethodCall { method: method?, arguments });
    let CallQuery { timeout, stale } =
        if head.uri.query().is_some() { Query::try_from_uri(&head.uri)?.0 } else { CallQuery::default() };
    let timeout = parse_timeout(timeout.as_deref())?;
    let mut call =
        ClientCall { service, key, message, timeout, stale, idempotency_key: None, read_only: false };
    if let Some(header) = head.headers.get("idempotency-key") {
        let key = str::from_utf8(header.as_bytes())
            .map_err(|_| Error::bad_request("the Idempotency-Key is not UTF-8; send text"))?;
        // Until the upgrade, a repeat may go through a peer of the first release, which keeps the quotes.
        let unquoted = unquote(key.trim()).filter(|_| access.backend.program.get().folder >= Format::SECOND);
        call.idempotency_key = Some(unquoted.unwrap_or_else(|| key.trim().to_owned()));
    }
    // It shares the connection's buffer, which the next request can then use again.
    drop(head);
    Ok(json(StatusCode::OK, access.reserve_for(access.ask(ClientRequest::Call(call, None)).await?)?))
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
