//! Serves the dashboard's files, and the figures that it polls.

mod summary;

use axum::{
    http::{
        Response, StatusCode, Uri,
        header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS},
    },
    response::IntoResponse,
};
use momonga_base::codec;
use momonga_model::{
    Error,
    error::ErrorExt,
    limits,
    method::to_json,
    protocol::{AdminRequest, ClientRequest},
};
use serde::Deserialize;

use crate::gateway::{Admitted, Answer, InQuery, json, problem::Problem};

const SCRIPT: &str = "text/javascript; charset=utf-8";
const ASSETS: [(&str, &str, &str); 11] = [
    ("/", "text/html; charset=utf-8", include_str!("dashboard/page/index.html")),
    ("/dashboard/icon.svg", "image/svg+xml", include_str!("dashboard/page/icon.svg")),
    ("/dashboard/style.css", "text/css; charset=utf-8", include_str!("dashboard/page/style.css")),
    ("/dashboard/calls.js", SCRIPT, include_str!("dashboard/page/calls.js")),
    ("/dashboard/dom.js", SCRIPT, include_str!("dashboard/page/dom.js")),
    ("/dashboard/form.js", SCRIPT, include_str!("dashboard/page/form.js")),
    ("/dashboard/graph.js", SCRIPT, include_str!("dashboard/page/graph.js")),
    ("/dashboard/main.js", SCRIPT, include_str!("dashboard/page/main.js")),
    ("/dashboard/peers.js", SCRIPT, include_str!("dashboard/page/peers.js")),
    ("/dashboard/shards.js", SCRIPT, include_str!("dashboard/page/shards.js")),
    ("/dashboard/timeline.js", SCRIPT, include_str!("dashboard/page/timeline.js")),
];

pub(super) fn is_asset(path: &str) -> bool {
    ASSETS.iter().any(|(known, ..)| *known == path)
}

/// One of the dashboard's files.
pub fn asset(path: &str) -> Option<Response<&'static str>> {
    let (_, content_type, text) = ASSETS.iter().find(|(known, ..)| *known == path)?;
    Response::builder()
        .header(CONTENT_TYPE, *content_type)
        .header(CONTENT_SECURITY_POLICY, "default-src 'self'; base-uri 'none'; frame-ancestors 'none'")
        .header(X_CONTENT_TYPE_OPTIONS, "nosniff")
        .header(CACHE_CONTROL, "no-cache")
        .body(*text)
        .ok()
}

pub(super) async fn serve_asset(uri: Uri) -> Answer {
    Ok(asset(uri.path()).ok_or_else(Problem::no_route)?.map(axum::body::Body::from).into_response())
}

/// Which virtual peers to list, and which to look up.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Choice {
    filter: String,
    state: Option<crate::State>,
    offset: usize,
    traced: Option<String>,
    hash: u64,
}

pub(super) async fn overview(session: Admitted, choice: InQuery<Choice>) -> Answer {
    let choice = choice?.0;
    choice.traced.iter().try_for_each(|name| limits::check_name("service name", name))?;
    let traced = choice.traced.clone().map(|name| (name, choice.hash));
    let reply = session.ask(ClientRequest::Admin(AdminRequest::Overview { traced })).await?;
    // With many copies this takes milliseconds, which calls should not wait for.
    let summarise = move || summary::summarise(&codec::decode(&reply)?, &choice).map(|it| to_json(&it));
    let summary = tokio::task::spawn_blocking(summarise).await.map_err(Error::bad_reply)?;
    Ok(json(StatusCode::OK, summary.map_err(Error::bad_reply)?))
}
