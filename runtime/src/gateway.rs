//! The HTTP interface of a peer.

mod allowance;
pub(crate) mod dashboard;
pub(crate) mod guard;
mod openapi;
mod problem;
mod relay;
mod server;
mod services;
mod socket;
mod topics;

use std::{sync::Arc, time::Duration};

use axum::{
    Extension, Router, body,
    body::{Body, Bytes, HttpBody},
    extract::{
        Path, Query,
        rejection::{PathRejection, QueryRejection},
    },
    http::{HeaderMap, Method, StatusCode, header::CONTENT_TYPE},
    response::{IntoResponse, Response},
    routing::{get, post, put},
};
use http_body_util::BodyExt;
use hyper_util::service::TowerToHyperService;
use momonga_model::{
    Error, JsonCall,
    error::ErrorExt,
    limits,
    limits::MAX_JSON_BYTES,
    method::{Reply, to_json},
    protocol,
    protocol::{AdminRequest, ClientRequest},
};
use momonga_node::NodeRequest;
use serde::Deserialize;
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;

use crate::{
    gateway::{allowance::Allowance, guard::Guard, problem::Problem, relay::Relay, server::Site},
    kinds::Kinds,
    net::token::{Grant, TokenKey},
    peer::Peer,
};

/// A body this much over its limit is still read, so that its sender gets the refusal and not a reset.
const EXCESS_BYTES: usize = 3 * MAX_JSON_BYTES;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);

type Answer = Result<Response, Problem>;
type InPath<T> = Result<Path<T>, PathRejection>;
type InQuery<T> = Result<Query<T>, QueryRejection>;
type Admitted = Extension<Arc<Session>>;

pub(crate) struct Gateway {
    pub url: String,
    pub listener: TcpListener,
    pub tls: Option<TlsAcceptor>,
    /// Set if tokens are required.
    pub token_key: Option<TokenKey>,
    pub kinds: Kinds,
}

/// A peer, as far as one client may use it.
#[derive(Clone)]
struct Session {
    peer: Peer,
    grant: Arc<Grant>,
    allowance: Allowance,
    relay: Relay,
}

impl Session {
    /// `None` for a ping.
    fn order(&self, request: ClientRequest, presence: &Arc<()>) -> Result<Option<NodeRequest>, Error> {
        self.grant.permit(&request)?;
        NodeRequest::from_client(request, presence)
    }

    async fn ask(&self, request: ClientRequest) -> Reply {
        let Some(order) = self.order(request, &Arc::default())? else { return Ok(Bytes::new()) };
        self.relay.ask(order).await
    }

    async fn manage(&self, request: AdminRequest) -> Answer {
        Ok(json(StatusCode::OK, self.ask(ClientRequest::Admin(request)).await?))
    }
}

impl Gateway {
    /// Serves until the peer stops.
    pub async fn serve(self, peer: Peer) {
        let (description, info) = (to_json(&openapi::document(&self.kinds)), to_json(&peer.info()));
        let admin = Session {
            peer: peer.clone(),
            grant: Arc::new(Grant::admin()),
            allowance: Allowance::new(),
            relay: Relay::start(peer.orders().clone()),
        };
        let routes = Router::new()
            .route("/", get(dashboard::serve_asset))
            .route("/dashboard/{file}", get(dashboard::serve_asset))
            .route("/dashboard/overview", get(dashboard::overview))
            .route("/v1/health", get(health))
            .route("/v1/peer", get(async || json(StatusCode::OK, info)))
            .route("/v1/peers", get(peers))
            .route("/v1/peers/{id}/drain", put(drain).delete(drain))
            .route("/metrics", get(metrics))
            .route("/v1/services", get(services::list))
            .route(
                "/v1/services/{name}",
                get(services::status).put(services::deploy).delete(services::remove),
            )
            .route("/v1/services/{name}/module", put(services::deploy_module))
            .route("/v1/services/{name}/move", post(services::move_service))
            .route("/v1/services/{name}/fork", post(services::fork))
            .route("/v1/services/{name}/recovery", get(services::plan_recovery).post(services::recover))
            .route("/v1/call/{service}/{key}/{method}", post(call))
            .route("/v1/topics/{topic}", get(topics::subscribe).post(topics::publish))
            .route("/v1/openapi.json", get(async || json(StatusCode::OK, description)))
            .route(protocol::UPGRADE_PATH, get(socket::upgrade))
            .fallback(async || Problem::no_route())
            .method_not_allowed_fallback(async |method: Method| Problem::wrong_method(&method))
            // Else each handler is made into a route anew for every request.
            .with_state(());
        let guard = Guard { admin: Arc::new(admin), key: self.token_key };
        server::run(
            self.listener,
            self.tls,
            Arc::new(Site { routes: TowerToHyperService::new(routes), guard, peer }),
        )
        .await;
    }
}

async fn health(session: Admitted) -> Answer {
    if session.peer.has_joined() {
        Ok(json(StatusCode::OK, r#"{"status":"ok"}"#.into()))
    } else {
        Err(Problem::not_joined())
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Paging {
    cursor: Option<String>,
}

async fn peers(session: Admitted, paging: InQuery<Paging>) -> Answer {
    session.manage(AdminRequest::Peers { after: paging?.0.cursor }).await
}

async fn drain(session: Admitted, method: Method, id: InPath<String>) -> Answer {
    session.manage(AdminRequest::Drain { peer: Some(id?.0), is_draining: method == Method::PUT }).await
}

/// They name nothing, so any token will do.
async fn metrics(session: Admitted) -> Answer {
    let text = session.relay.ask(NodeRequest::Metrics).await?;
    Ok(([(CONTENT_TYPE, "text/plain; version=0.0.4")], text).into_response())
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct CallOptions {
    timeout: Option<String>,
    #[serde(default)]
    stale: bool,
}

async fn call(
    session: Admitted,
    path: InPath<(String, String, String)>,
    options: InQuery<CallOptions>,
    headers: HeaderMap,
    body: Body,
) -> Answer {
    let arguments = read_json(&session, body).await?;
    let (Path((service, key, method)), Query(options)) = (path?, options?);
    // The body is a part of the connection's buffer, which could not be used again while it is held.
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
        session.allowance.hold(session.ask(ClientRequest::Call(call.into(), None)).await?)?,
    ))
}

async fn read_json(session: &Session, body: Body) -> Result<Bytes, Error> {
    read(session, body, MAX_JSON_BYTES).await?.ok_or_else(|| limits::too_large("the body", MAX_JSON_BYTES))
}

/// `None` if it is far over `limit`.
async fn read(session: &Session, mut body: Body, limit: usize) -> Result<Option<Bytes>, Error> {
    let most = limit + EXCESS_BYTES;
    let bytes = body.size_hint().upper().map_or(limit, |bytes| bytes.min(most as u64) as usize);
    let _share = match session.allowance.take(0, bytes) {
        Ok(share) => share,
        Err(refusal) => {
            // Else its sender would get a reset, and not the refusal.
            _ = tokio::time::timeout(BODY_TIMEOUT, async { while let Some(Ok(_)) = body.frame().await {} })
                .await;
            return Err(refusal);
        }
    };
    match tokio::time::timeout(BODY_TIMEOUT, body::to_bytes(body, most)).await {
        Ok(Ok(bytes)) => Ok(Some(bytes)),
        Ok(Err(cause))
            if std::error::Error::source(&cause)
                .is_some_and(|it| it.is::<http_body_util::LengthLimitError>()) =>
        {
            Ok(None)
        }
        Ok(Err(_)) | Err(_) => {
            Err(Error::bad_request("the body did not arrive whole; send the request again"))
        }
    }
}

fn json(status: StatusCode, body: Bytes) -> Response {
    (status, [(CONTENT_TYPE, "application/json")], body).into_response()
}
