//! Who is let in: the bearer of a token or, on loopback, any program but a foreign web page.

use std::{net::IpAddr, sync::Arc};

use axum::http::{
    HeaderMap,
    header::{AUTHORIZATION, HOST, ORIGIN},
    uri::Authority,
};

use crate::{
    gateway::{
        access::{Access, Backend},
        assets,
        problem::Problem,
    },
    net::{
        token,
        token::{Grant, TokenKey},
    },
};

pub(super) struct Guard {
    /// For every request, if no tokens are required.
    admin: Arc<Access>,
    /// Set if tokens are required.
    key: Option<TokenKey>,
}

impl Guard {
    pub fn new(backend: Backend, key: Option<TokenKey>) -> Self {
        Self { admin: Arc::new(Access { backend: Arc::new(backend), grant: Grant::admin() }), key }
    }

    pub fn admit(&self, path: &str, headers: &HeaderMap) -> Result<Arc<Access>, Problem> {
        let grant = match &self.key {
            None => return refuse_foreign_pages(headers).map(|()| self.admin.clone()),
            // Load balancers check health with no token, and a browser needs the page before it can ask
            // for one. Neither gives anything away.
            Some(_) if path == "/v1/health" || assets::is_asset(path) => Grant::calls(Vec::<String>::new()),
            Some(key) => {
                key.verify(bearer(headers).ok_or_else(|| token::unauthorized("this peer needs a token"))?)?
            }
        };
        Ok(Arc::new(Access { backend: self.admin.backend.clone(), grant }))
    }
}

fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) =
        str::from_utf8(headers.get(AUTHORIZATION)?.as_bytes()).ok()?.trim().split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token)
}

/// Whether a request to a server on loopback may come from some other site's page.
pub fn is_foreign(headers: &HeaderMap) -> bool {
    refuse_foreign_pages(headers).is_err()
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
