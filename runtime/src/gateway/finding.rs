//! The routes for queries and indexes, and those that look into actors.

use axum::{body::Body, http::StatusCode, response::IntoResponse};
use bytes::Bytes;
use momonga_model::{
    Error, Index, IndexKind, IndexStatus, JsonQuery,
    error::ErrorExt,
    method::to_json,
    protocol::{AdminRequest, ClientRequest},
};
use serde::{Deserialize, de::IgnoredAny};
use serde_json::value::RawValue;

use crate::gateway::{
    body::{parse, read_json},
    calls::{CallQuery, parse_timeout},
    handler::{Admitted, HttpResult, InPath, InQuery, ask_admin, json},
};

pub(super) async fn query(
    access: Admitted,
    service: InPath<String>,
    options: InQuery<CallQuery>,
    body: Body,
) -> HttpResult {
    let (body, CallQuery { timeout, stale }) = (read_json(&access, body).await?, options?.0);
    let mut query = JsonQuery::new(service?.0, body);
    (query.timeout, query.stale) = (parse_timeout(timeout.as_deref())?, stale);
    let answer = access.reserve_for(access.ask(ClientRequest::Query(query)).await?);
    Ok(json(StatusCode::OK, answer.map_err(|error| error.maybe_applied(false))?))
}

pub(super) async fn indexes(access: Admitted, service: InPath<String>) -> HttpResult {
    ask_admin(&access, AdminRequest::Indexes(service?.0)).await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object")]
struct IndexBody {
    method: String,
    path: Option<String>,
    kind: Option<IndexKind>,
}

pub(super) async fn add_index(access: Admitted, names: InPath<(String, String)>, body: Body) -> HttpResult {
    let IndexBody { method, path, kind } =
        parse(&access, body, "an index", r#"{"method": "get", "path": "value.status"}"#).await?;
    let (service, name) = names?.0;
    let mut index = Index::new(name, method).with_kind(kind.unwrap_or_default());
    index.path = path;
    let reply = access.ask(ClientRequest::Admin(AdminRequest::AddIndex { service, index })).await?;
    let (is_new, status): (bool, IndexStatus) = serde_json::from_slice(&reply).map_err(Error::bad_reply)?;
    Ok(json(if is_new { StatusCode::CREATED } else { StatusCode::OK }, to_json(&status)))
}

pub(super) async fn drop_index(access: Admitted, names: InPath<(String, String)>) -> HttpResult {
    let (service, name) = names?.0;
    ask_admin(&access, AdminRequest::DropIndex { service, name }).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}

pub(super) async fn inspect(access: Admitted, names: InPath<(String, String)>) -> HttpResult {
    let (service, key) = names?.0;
    let actor = access.ask(ClientRequest::Admin(AdminRequest::Inspect { service, key })).await?;
    Ok(json(StatusCode::OK, access.reserve_for(actor).map_err(|error| error.maybe_applied(false))?))
}

/// The rest of what `GET` returns may come along, and is not set.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object")]
struct StateBody {
    state: Box<RawValue>,
    #[serde(default, rename = "timers")]
    _timers: IgnoredAny,
    #[serde(default, rename = "callbacks")]
    _callbacks: IgnoredAny,
    #[serde(default, rename = "subscriptions")]
    _subscriptions: IgnoredAny,
    #[serde(default, rename = "truncated")]
    _truncated: IgnoredAny,
}

pub(super) async fn set_state(access: Admitted, names: InPath<(String, String)>, body: Body) -> HttpResult {
    let StateBody { state, .. } = parse(&access, body, "an actor", r#"{"state": {"total": 1}}"#).await?;
    let ((service, key), state) = (names?.0, Bytes::copy_from_slice(state.get().as_bytes()));
    ask_admin(&access, AdminRequest::SetState { service: service.clone(), key: key.clone(), state }).await?;
    let actor = access.ask(ClientRequest::Admin(AdminRequest::Inspect { service, key })).await;
    Ok(json(StatusCode::OK, access.reserve_for(actor.map_err(|error| error.maybe_applied(true))?)?))
}

pub(super) async fn failures(access: Admitted, service: InPath<String>) -> HttpResult {
    ask_admin(&access, AdminRequest::Failures(service?.0)).await
}
