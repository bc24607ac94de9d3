//! The one address of `momonga dev`: the dashboard with its controls, and behind that the routes of some peer.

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
    fault::{self, Fault},
    proxy::{self, Lapse},
    stage::Stage,
};
use crate::{Failure, output};

const CONTROLS: &str = r#"<script type="module" src="/dev/controls.js"></script>
<link rel="stylesheet" href="/dev/controls.css">
</head>"#;
const MAX_BODY_BYTES: usize = 16 << 10;

type Answer = Response<Either<Full<Bytes>, Incoming>>;

pub(super) async fn serve(listener: TcpListener, stage: &Arc<Stage>) {
    loop {
        let Ok((socket, _)) = listener.accept().await else {
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        _ = socket.set_nodelay(true);
        let stage = stage.clone();
        let service = service_fn(move |request| {
            let stage = stage.clone();
            async move { Ok::<_, Infallible>(answer(request, stage).await) }
        });
        let mut builder = http1::Builder::new();
        tokio::spawn(
            builder.timer(TokioTimer::new()).serve_connection(TokioIo::new(socket), service).with_upgrades(),
        );
    }
}

async fn answer(request: Request<Incoming>, stage: Arc<Stage>) -> Answer {
    if is_foreign(request.headers()) {
        let detail = "the Host or Origin header names another site; use localhost or a loopback IP";
        return problem(StatusCode::FORBIDDEN, "foreign_site", detail, "no");
    }
    let own = match (request.method(), request.uri().path()) {
        (&Method::POST, fault::PATH) => {
            return match inflict(request.into_body(), stage).await {
                Ok(done) => whole("application/json", json!({"done": done}).to_string()),
                Err(failure) => {
                    problem(StatusCode::BAD_REQUEST, "bad_request", &output::explain(&failure), "no")
                }
            };
        }
        (&Method::GET, "/dev/controls.js") => {
            Some(whole("text/javascript", include_str!("page/controls.js")))
        }
        (&Method::GET, "/dev/controls.css") => Some(whole("text/css", include_str!("page/controls.css"))),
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
    match proxy::forward(request, stage.watch()).await {
        Ok(response) => response.map(Either::Right),
        Err(Lapse::NoPeer) => unreachable("no peer is running; heal one", "no"),
        Err(Lapse::Broken) => {
            unreachable("the peer that had the request was struck; send it again", "unknown")
        }
    }
}

async fn inflict(body: Incoming, stage: Arc<Stage>) -> Result<Value, Failure> {
    let body = Limited::new(body, MAX_BODY_BYTES).collect().await?.to_bytes();
    let fault: Fault = serde_json::from_slice(&body)?;
    // In a task of its own, so that a client which goes away leaves no fault half done.
    tokio::spawn(async move { stage.inflict(&fault).await }).await?
}

fn whole(content_type: &'static str, body: impl Into<Bytes>) -> Answer {
    let mut response = Response::new(Either::Left(Full::new(body.into())));
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

fn problem(status: StatusCode, code: &str, detail: &str, applied: &str) -> Answer {
    let title = status.canonical_reason();
    let body = json!({"title": title, "status": status.as_u16(), "code": code, "detail": detail, "applied": applied});
    let mut response = whole("application/problem+json", body.to_string());
    *response.status_mut() = status;
    response
}
