//! The dashboard's files, which are built into the program.

use axum::{
    http::{
        Response, Uri,
        header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS},
    },
    response::IntoResponse,
};

use crate::gateway::{handler::HttpResult, problem::Problem};

const SCRIPT: &str = "text/javascript; charset=utf-8";
const ASSETS: [(&str, &str, &str); 14] = [
    ("/", "text/html; charset=utf-8", include_str!("dashboard/page/index.html")),
    ("/dashboard/icon.svg", "image/svg+xml", include_str!("dashboard/page/icon.svg")),
    ("/dashboard/style.css", "text/css; charset=utf-8", include_str!("dashboard/page/style.css")),
    ("/dashboard/actors.js", SCRIPT, include_str!("dashboard/page/actors.js")),
    ("/dashboard/calls.js", SCRIPT, include_str!("dashboard/page/calls.js")),
    ("/dashboard/dom.js", SCRIPT, include_str!("dashboard/page/dom.js")),
    ("/dashboard/form.js", SCRIPT, include_str!("dashboard/page/form.js")),
    ("/dashboard/graph.js", SCRIPT, include_str!("dashboard/page/graph.js")),
    ("/dashboard/health.js", SCRIPT, include_str!("dashboard/page/health.js")),
    ("/dashboard/main.js", SCRIPT, include_str!("dashboard/page/main.js")),
    ("/dashboard/peers.js", SCRIPT, include_str!("dashboard/page/peers.js")),
    ("/dashboard/services.js", SCRIPT, include_str!("dashboard/page/services.js")),
    ("/dashboard/session.js", SCRIPT, include_str!("dashboard/page/session.js")),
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

pub(super) async fn serve(uri: Uri) -> HttpResult {
    Ok(asset(uri.path()).ok_or_else(Problem::no_route)?.map(axum::body::Body::from).into_response())
}
