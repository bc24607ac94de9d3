//! The routes about peers: health, listing, draining, upgrading and metrics.

use axum::{
    http::{Method, StatusCode, header::CONTENT_TYPE},
    response::IntoResponse,
};
use momonga_model::protocol::AdminRequest;
use momonga_node::NodeRequest;

use crate::gateway::{
    handler::{Admitted, HttpResult, InPath, InQuery, Paging, ask_admin, json},
    problem::Problem,
};

pub(super) async fn health(access: Admitted) -> HttpResult {
    if access.backend.node.has_joined() {
        Ok(json(StatusCode::OK, r#"{"status":"ok"}"#.into()))
    } else {
        Err(Problem::not_joined())
    }
}

pub(super) async fn list(access: Admitted, paging: InQuery<Paging>) -> HttpResult {
    ask_admin(&access, AdminRequest::Peers { after: paging?.0.cursor }).await
}

pub(super) async fn drain(access: Admitted, method: Method, id: InPath<String>) -> HttpResult {
    ask_admin(&access, AdminRequest::Drain { peer: Some(id?.0), is_draining: method == Method::PUT }).await
}

pub(super) async fn upgrade(access: Admitted) -> HttpResult {
    ask_admin(&access, AdminRequest::Upgrade).await
}

/// Metrics hold no names, so any token will do.
pub(super) async fn metrics(access: Admitted) -> HttpResult {
    let text = access.backend.batcher.ask(NodeRequest::Metrics).await?;
    Ok(([(CONTENT_TYPE, "text/plain; version=0.0.4")], text).into_response())
}
