//! The HTTP interface of a peer.

mod guard;
mod problem;
mod server;

use std::time::Duration;

use axum::{
    Router,
    body::{self, Body, Bytes},
    extract::{
        Path, Query, State,
        rejection::{PathRejection, QueryRejection},
    },
    http::{HeaderMap, Method, StatusCode, header::CONTENT_TYPE},
    middleware,
    response::{IntoResponse, Response},
    routing::{get, post},
};
use problem::Problem;
use serde::{Deserialize, Serialize};
use tokio::net::TcpListener;

use crate::{
    Call, Deployment, Error, Peer,
    limits::{self, MAX_JSON_BYTES},
};

/// A body somewhat over the limit is still read, so that its sender gets the refusal and not a reset.
const MAX_BODY_BYTES: usize = 4 * MAX_JSON_BYTES;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);

type Answer = Result<Response, Problem>;
type InPath<T> = Result<Path<T>, PathRejection>;
type InQuery<T> = Result<Query<T>, QueryRejection>;

/// Serves until the peer stops.
pub(crate) async fn serve(listener: TcpListener, peer: Peer) {
    let routes = Router::new()
        .route("/v1/health", get(health))
        .route("/v1/peer", get(async |State(peer): State<Peer>| json(StatusCode::OK, &peer.info())))
        .route("/v1/peers", get(peers))
        .route("/v1/services", get(services))
        .route("/v1/services/{name}", get(status).put(deploy).delete(remove))
        .route("/v1/call/{service}/{key}/{method}", post(call))
        .fallback(async || Problem::no_route())
        .method_not_allowed_fallback(async |method: Method| Problem::wrong_method(&method))
        .layer(middleware::from_fn(guard::refuse_foreign_pages))
        .with_state(peer.clone());
    server::run(listener, routes, peer).await;
}

async fn health(State(peer): State<Peer>) -> Answer {
    if peer.has_joined() {
        Ok(json(StatusCode::OK, &serde_json::json!({"status": "ok"})))
    } else {
        Err(Problem::not_joined())
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Paging {
    cursor: Option<String>,
}

async fn peers(State(peer): State<Peer>, paging: InQuery<Paging>) -> Answer {
    Ok(json(StatusCode::OK, &peer.peers(paging?.0.cursor).await?))
}

async fn services(State(peer): State<Peer>, paging: InQuery<Paging>) -> Answer {
    Ok(json(StatusCode::OK, &peer.services(paging?.0.cursor).await?))
}

async fn status(State(peer): State<Peer>, name: InPath<String>) -> Answer {
    Ok(json(StatusCode::OK, &peer.status(&name?).await?))
}

async fn remove(State(peer): State<Peer>, name: InPath<String>) -> Answer {
    peer.remove(&name?).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Wanted {
    actor: String,
    replicas: Option<u32>,
    shards: Option<u32>,
    zone: Option<String>,
}

async fn deploy(State(peer): State<Peer>, name: InPath<String>, body: Body) -> Answer {
    let wanted: Wanted = serde_json::from_slice(limits::tidy_json(&read(body).await?)).map_err(|cause| {
        Error::bad_request(format!(
            r#"the body is not a service's JSON ({cause}); send, for example, {{"actor": "counter"}}"#
        ))
    })?;
    if wanted.zone.is_some() {
        return Err(Error::bad_request("peers have no zones to pin a service to; leave out `zone`").into());
    }
    let mut deployment = Deployment::new(name?.0, wanted.actor);
    deployment.replicas = wanted.replicas.unwrap_or(deployment.replicas);
    deployment.shards = wanted.shards.unwrap_or(deployment.shards);
    let deployed = peer.deploy(deployment).await?;
    Ok(json(if deployed.created { StatusCode::CREATED } else { StatusCode::OK }, &deployed.status))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct CallOptions {
    timeout: Option<String>,
    #[serde(default)]
    stale: bool,
}

async fn call(
    State(peer): State<Peer>,
    path: InPath<(String, String, String)>,
    options: InQuery<CallOptions>,
    headers: HeaderMap,
    body: Body,
) -> Answer {
    let arguments = read(body).await?;
    let (Path((service, key, method)), Query(options)) = (path?, options?);
    let mut call = Call::new(service, key, method, arguments);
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
    Ok(([(CONTENT_TYPE, "application/json")], peer.call(call).await?).into_response())
}

async fn read(body: Body) -> Result<Bytes, Error> {
    match tokio::time::timeout(BODY_TIMEOUT, body::to_bytes(body, MAX_BODY_BYTES)).await {
        Ok(Ok(bytes)) => Ok(bytes),
        Ok(Err(cause))
            if std::error::Error::source(&cause)
                .is_some_and(|it| it.is::<http_body_util::LengthLimitError>()) =>
        {
            Err(limits::too_large("the body", MAX_JSON_BYTES))
        }
        Ok(Err(_)) | Err(_) => {
            Err(Error::bad_request("the body did not arrive whole; send the request again"))
        }
    }
}

fn json(status: StatusCode, value: &impl Serialize) -> Response {
    let body = serde_json::to_vec(value).expect("our own types always encode");
    (status, [(CONTENT_TYPE, "application/json")], body).into_response()
}
