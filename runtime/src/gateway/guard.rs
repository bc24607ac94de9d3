//! Loopback needs no token, so a web page in the user's browser must be kept from speaking for them.

use std::net::IpAddr;

use axum::{
    extract::Request,
    http::{
        header::{HOST, ORIGIN},
        uri::Authority,
    },
    middleware::Next,
    response::Response,
};

use super::problem::Problem;

pub(super) async fn refuse_foreign_pages(request: Request, next: Next) -> Result<Response, Problem> {
    let headers = request.headers();
    let header = |name| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    // A foreign name can be made to resolve to loopback, but it still shows in `Host`.
    if header(HOST).is_some_and(|host| !is_loopback(host)) {
        return Err(Problem::foreign("Host"));
    }
    if header(ORIGIN)
        .is_some_and(|origin| origin.strip_prefix("http://").is_none_or(|it| Some(it) != header(HOST)))
    {
        return Err(Problem::foreign("Origin"));
    }
    Ok(next.run(request).await)
}

fn is_loopback(authority: &str) -> bool {
    authority.parse::<Authority>().is_ok_and(|authority| {
        let host = authority.host().trim_matches(['[', ']']);
        host.eq_ignore_ascii_case("localhost") || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
    })
}
