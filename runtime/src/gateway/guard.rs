//! Who is let in: the bearer of a token or, on loopback, any program but a foreign web page.

use std::{
    net::SocketAddr,
    sync::{Arc, Once},
};

use axum::http::{
    HeaderMap, Request, Version,
    header::{AUTHORIZATION, CONNECTION, CONTENT_ENCODING, HOST, ORIGIN},
    uri::Authority,
};

use crate::{
    gateway::{
        access::{Access, Backend},
        assets, body,
        connection::ConnectionPermit,
        problem::Problem,
    },
    net::{
        address, token,
        token::{Grant, TokenKey},
    },
};

/// What a peer without tokens does with a request that has come through a proxy, and so from anywhere.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum ProxyPolicy {
    Trust,
    /// Networks of release 0.1.0 may rely on being administered that way.
    Warn,
    RefuseAdmin,
}

pub(super) struct Guard {
    backend: Arc<Backend>,
    /// Set if tokens are required.
    key: Option<TokenKey>,
    proxies: ProxyPolicy,
    proxy_warning: Once,
}

impl Guard {
    pub fn new(backend: Backend, key: Option<TokenKey>, proxies: ProxyPolicy) -> Self {
        Self { backend: Arc::new(backend), key, proxies, proxy_warning: Once::new() }
    }

    pub fn admit<B>(
        &self,
        request: &Request<B>,
        connection: &Arc<ConnectionPermit>,
    ) -> Result<Access, Problem> {
        let (path, headers) = (request.uri().path(), request.headers());
        let (grant, is_untrusted) = match &self.key {
            None => {
                let is_untrusted = self.distrusts(request);
                refuse_foreign_pages(headers, request.uri().authority(), self.proxies == ProxyPolicy::Trust)?;
                (Grant::admin(), is_untrusted)
            }
            // Load balancers check with no token, and a browser needs the page before it can ask for one.
            Some(_) if ["/v1/health", "/v1/ready"].contains(&path) || assets::is_asset(path) => {
                (Grant::calls(Vec::<String>::new()), false)
            }
            Some(key) => {
                let token = bearer(headers).ok_or_else(|| token::unauthorized("this peer needs a token"))?;
                (key.verify(token)?, false)
            }
        };
        refuse_compression(headers)?;
        Ok(Access { backend: self.backend.clone(), grant, is_untrusted, connection: connection.clone() })
    }

    fn distrusts<B>(&self, request: &Request<B>) -> bool {
        if self.proxies == ProxyPolicy::Trust || !is_proxied(request) {
            return false;
        }
        self.proxy_warning.call_once(|| {
            tracing::warn!("requests come through a proxy, and this peer asks for no tokens; start it with --require-token, or with --trust-proxy if the proxy controls access");
        });
        self.proxies == ProxyPolicy::RefuseAdmin
    }
}

/// The last sign is all that nginx leaves with a bare `proxy_pass`.
fn is_proxied<B>(request: &Request<B>) -> bool {
    let is_telling =
        |name: &str| matches!(name, "forwarded" | "via" | "x-real-ip") || name.starts_with("x-forwarded-");
    request.headers().keys().any(|name| is_telling(name.as_str()))
        || request.version() == Version::HTTP_10
            && request.headers().get(CONNECTION).is_some_and(|it| it == "close")
}

/// Other values are let through, as some clients put their character set there.
fn refuse_compression(headers: &HeaderMap) -> Result<(), Problem> {
    let encoding = headers.get(CONTENT_ENCODING).and_then(|it| it.to_str().ok()).map(str::to_ascii_lowercase);
    match encoding.filter(|it| ["gzip", "deflate", "br", "zstd", "compress"].contains(&it.trim())) {
        Some(encoding) => Err(body::compressed(&encoding).into()),
        None => Ok(()),
    }
}

fn bearer(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) =
        str::from_utf8(headers.get(AUTHORIZATION)?.as_bytes()).ok()?.trim().split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then_some(token)
}

/// Whether a request to a server on loopback may come from some other site's page.
pub fn is_foreign(headers: &HeaderMap) -> bool {
    refuse_foreign_pages(headers, None, false).is_err()
}

/// HTTP/2 has the `authority` in place of `Host`.
fn refuse_foreign_pages(
    headers: &HeaderMap,
    authority: Option<&Authority>,
    trusts_proxy: bool,
) -> Result<(), Problem> {
    let header = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    let host = header(HOST.as_str()).or(authority.map(Authority::as_str));
    // A foreign name can be made to resolve to loopback, but it still shows in `Host`.
    if host.is_some_and(|host| !is_loopback(host)) {
        return Err(Problem::foreign("Host"));
    }
    // A foreign page cannot set this header without asking first, which is refused.
    let own = [host, header("x-forwarded-host").filter(|_| trusts_proxy)];
    let is_own = |origin: &str| origin.split_once("://").is_some_and(|(_, site)| own.contains(&Some(site)));
    if header(ORIGIN.as_str()).is_some_and(|origin| !is_own(origin)) {
        return Err(Problem::foreign("Origin"));
    }
    Ok(())
}

fn is_loopback(authority: &str) -> bool {
    authority.parse::<SocketAddr>().is_ok_and(|address| address.ip().is_loopback())
        || authority.parse::<Authority>().is_ok_and(|authority| address::is_loopback(authority.host()))
}
