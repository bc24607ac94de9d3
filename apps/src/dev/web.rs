//! The HTTP server of `momonga dev`: serves the dashboard with its controls, and forwards all else to a peer.

use std::{convert::Infallible, sync::Arc, time::Duration};

use bytes::Bytes;
use http_body_util::{BodyExt, Either, Full, Limited};
use hyper::{
    Method, Request, Response, StatusCode,
    body::Incoming,
    header::{CONTENT_TYPE, HeaderValue},
    server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::{TokioIo, TokioTimer};
use momonga::__private::{asset, is_foreign};
use serde_json::{Value, json};
use tokio::{net::TcpListener, time::sleep};

use super::{
    cluster::DevCluster,
    fault,
    proxy::{self, ProxyError},
};
use crate::{Failure, arguments::fault::FaultCommand, output};

const CONTROLS: &str = r#"<script type="module" src="dev/controls.js"></script>
<link rel="stylesheet" href="dev/controls.css">
</head>"#;
const MAX_BODY_BYTES: usize = 16 << 10;

type WebResponse = Response<Either<Full<Bytes>, Incoming>>;

pub(super) async fn serve(listener: TcpListener, cluster: &Arc<DevCluster>) {
    loop {
        let Ok((socket, _)) = listener.accept().await else {
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        _ = socket.set_nodelay(true);
        let cluster = cluster.clone();
        let service = service_fn(move |request| {
            let cluster = cluster.clone();
            async move { Ok::<_, Infallible>(answer(request, cluster).await) }
        });
        let mut builder = http1::Builder::new();
        tokio::spawn(
            builder.timer(TokioTimer::new()).serve_connection(TokioIo::new(socket), service).with_upgrades(),
        );
    }
}

async fn answer(request: Request<Incoming>, cluster: Arc<DevCluster>) -> WebResponse {
    if is_foreign(request.headers()) {
        let detail = "the Host or Origin header names another site; use localhost or a loopback IP";
        return problem(StatusCode::FORBIDDEN, "foreign_site", detail, "no");
    }
    let own = match (request.method(), request.uri().path()) {
        (&Method::POST, fault::PATH) => {
            return match apply(request.into_body(), cluster).await {
                Ok(done) => full_response("application/json", json!({"done": done}).to_string()),
                Err(failure) => {
                    problem(StatusCode::BAD_REQUEST, "bad_request", &output::explain(&failure), "no")
                }
            };
        }
        (&Method::GET, "/dev/controls.js") => {
            Some(full_response("text/javascript", include_str!("page/controls.js")))
        }
        (&Method::GET, "/dev/controls.css") => {
            Some(full_response("text/css", include_str!("page/controls.css")))
        }
        (&Method::GET, path) => {
            asset(path).map(|it| it.map(|text| Either::Left(text.replace("</head>", CONTROLS).into())))
        }
        _ => None,
    };
    if let Some(own) = own {
        return own;
    }
    let unreachable =
        |detail, applied| problem(StatusCode::SERVICE_UNAVAILABLE, "unreachable", detail, applied);
    match proxy::forward(request, cluster.watch()).await {
        Ok(response) => response.map(Either::Right),
        Err(ProxyError::NoPeer) => unreachable("no peer is running; heal one", "no"),
        Err(ProxyError::Interrupted) => {
            unreachable("the peer that had the request was struck; send it again", "unknown")
        }
    }
}

async fn apply(body: Incoming, cluster: Arc<DevCluster>) -> Result<Value, Failure> {
    let body = Limited::new(body, MAX_BODY_BYTES).collect().await?.to_bytes();
    let fault: FaultCommand = serde_json::from_slice(&body)?;
    // In a task of its own, so that a client which goes away leaves no fault half done.
    tokio::spawn(async move { cluster.apply(&fault).await }).await?
}

fn full_response(content_type: &'static str, body: impl Into<Bytes>) -> WebResponse {
    let mut response = Response::new(Either::Left(Full::new(body.into())));
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

fn problem(status: StatusCode, code: &str, detail: &str, applied: &str) -> WebResponse {
    let title = status.canonical_reason();
    let body = json!({"title": title, "status": status.as_u16(), "code": code, "detail": detail, "applied": applied});
    let mut response = full_response("application/problem+json", body.to_string());
    *response.status_mut() = status;
    response
}
