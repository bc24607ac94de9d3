//! Who is let in: the bearer of a token or, on loopback, any program but a foreign web page.

use std::{net::IpAddr, sync::Arc};

use axum::{
    extract::{Request, State},
    http::{
        HeaderMap,
        header::{AUTHORIZATION, HOST, ORIGIN},
        uri::Authority,
    },
    middleware::Next,
    response::Response,
};

use super::{Session, problem::Problem};
use crate::{
    Grant,
    token::{self, TokenKey},
};

/// With a key, tokens are required.
pub(super) async fn admit(
    State(state): State<Arc<(Session, Option<TokenKey>)>>,
    mut request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let (admin, key) = &*state;
    let limited = |grant| Session { grant: Arc::new(grant), ..admin.clone() };
    let session = match key {
        // Load balancers ask this, and it tells nothing.
        Some(_) if request.uri().path() == "/v1/health" => limited(Grant::calls(Vec::<String>::new())),
        Some(key) => limited(key.verify(
            bearer(request.headers()).ok_or_else(|| token::unauthorized("this peer needs a token"))?,
        )?),
        None => refuse_foreign_pages(request.headers()).map(|()| admin.clone())?,
    };
    request.extensions_mut().insert(session);
    Ok(next.run(request).await)
}

fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) =
        str::from_utf8(headers.get(AUTHORIZATION)?.as_bytes()).ok()?.trim().split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token)
}

fn refuse_foreign_pages(headers: &HeaderMap) -> Result<(), Problem> {
    let header = |name| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    // A foreign name can be made to resolve to loopback, but it still shows in `Host`.
    if header(HOST).is_some_and(|host| !is_loopback(host)) {
        return Err(Problem::foreign("Host"));
    }
    if header(ORIGIN)
        .is_some_and(|origin| origin.split_once("://").is_none_or(|(_, it)| Some(it) != header(HOST)))
    {
        return Err(Problem::foreign("Origin"));
    }
    Ok(())
}

fn is_loopback(authority: &str) -> bool {
    authority.parse::<Authority>().is_ok_and(|authority| {
        let host = authority.host().trim_matches(['[', ']']);
        host.eq_ignore_ascii_case("localhost") || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
    })
}
