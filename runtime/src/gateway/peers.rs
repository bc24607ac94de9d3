//! The routes about peers: health, readiness, listing, draining, upgrading and metrics.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use axum::{
    http::{Method, StatusCode, header::CONTENT_TYPE},
    response::IntoResponse,
};
use momonga_model::{Error, ErrorCode, error::ErrorExt, method::Reply, protocol::AdminRequest};
use momonga_node::{Exposition, NodeRequest};
use tokio::time::{Instant, timeout};

use crate::gateway::{
    access::Backend,
    handler::{Admitted, HttpResult, InPath, InQuery, Paging, ask_admin, json},
    problem::Problem,
};

/// Longer than the node takes, unless it hangs.
const READINESS_TIMEOUT: Duration = Duration::from_secs(2);

/// Counted by the program's logger, which the gateway does not know.
pub static DROPPED_LOG_LINES: AtomicU64 = AtomicU64::new(0);

pub(super) async fn health(access: Admitted) -> HttpResult {
    if !access.backend.node.has_joined() {
        readiness(&access.backend).await.map_err(|cause| Problem::not_joined(&cause))?;
    }
    Ok(json(StatusCode::OK, r#"{"status":"ok"}"#.into()))
}

pub(super) async fn ready(access: Admitted) -> HttpResult {
    readiness(&access.backend).await?;
    Ok(json(StatusCode::OK, r#"{"status":"ready"}"#.into()))
}

/// Anybody may ask, so all who wait at one time share one answer.
async fn readiness(backend: &Backend) -> Reply {
    let (asked, mut latest) = (Instant::now(), backend.readiness.lock().await);
    if let Some((_, answer)) = latest.as_ref().filter(|(answered, _)| *answered > asked) {
        return answer.clone();
    }
    let hangs =
        |_| Err(Error::new(ErrorCode::NotReady, "this peer is too busy to answer, or hangs; see its log"));
    let answer =
        timeout(READINESS_TIMEOUT, backend.batcher.ask(NodeRequest::Readiness)).await.unwrap_or_else(hangs);
    latest.insert((Instant::now(), answer)).1.clone()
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
    let mut out =
        Exposition(String::from_utf8_lossy(&access.backend.batcher.ask(NodeRequest::Metrics).await?).into());
    let help = "Lines of the log that standard error did not take.";
    out.single("log_lines_dropped_total", help, DROPPED_LOG_LINES.load(Relaxed));
    Ok(([(CONTENT_TYPE, "text/plain; version=0.0.4")], out.0).into_response())
}
