//! The HTTP interface of a peer.
//!
//! A request passes `listener`, `http`, `guard` and `routes`. Its handler reaches the node through an `Access`.

mod access;
pub(crate) mod assets;
mod batch;
mod batcher;
mod body;
mod calls;
pub(crate) mod certificate;
mod connection;
mod dashboard;
mod feeds;
mod finding;
mod framed;
pub(crate) mod guard;
mod handler;
mod http;
mod listener;
mod memory_budget;
mod openapi;
pub(crate) mod peers;
mod problem;
mod routes;
mod services;
mod session;
#[cfg(test)]
mod tests;
mod topics;

use std::{
    net::{IpAddr, SocketAddr},
    path::Path,
    sync::Arc,
};

use hyper_util::service::TowerToHyperService;
use momonga_base::Contact;
use momonga_model::kinds::KindTable;
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;

use crate::{
    client::Client,
    gateway::{
        access::Backend,
        certificate::Certificate,
        guard::{Guard, ProxyPolicy},
        http::HttpService,
    },
    net::{address, error::PeerError, token::TokenKey},
    server::{node_handle::NodeHandle, own_program::OwnProgram, startup::BoundServer},
};

/// The gateway's part of the public `PeerOptions`, where each field is described.
pub(crate) struct GatewayOptions<'a> {
    pub address: &'a str,
    pub require_token: bool,
    pub trust_proxy: bool,
    pub tls_cert: Option<&'a Path>,
    pub tls_key: Option<&'a Path>,
}

/// The peer that a gateway serves.
pub(crate) struct ServedPeer {
    pub contact: Contact,
    pub program: OwnProgram,
    pub kinds: KindTable,
    pub node: NodeHandle,
    pub client: Client,
}

/// A gateway that has bound its port, and does not serve yet.
pub(crate) struct Gateway {
    pub url: String,
    /// What clients of other peers are told.
    pub advertised_url: Option<Arc<str>>,
    pub certificate: Option<Arc<Certificate>>,
    proxies: ProxyPolicy,
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    /// Set if tokens are required.
    token_key: Option<TokenKey>,
}

impl Gateway {
    pub async fn bind(options: GatewayOptions<'_>, server: &BoundServer) -> Result<Self, PeerError> {
        let certificate = Certificate::open(options.tls_cert, options.tls_key)?;
        let tls = certificate.clone().map(Certificate::acceptor).transpose()?;
        let proxies = match (options.trust_proxy, server.was_founded_by_first_release()) {
            (true, _) => ProxyPolicy::Trust,
            (false, true) => ProxyPolicy::Warn,
            (false, false) => ProxyPolicy::RefuseAdmin,
        };
        let listener = address::bind("--http", options.address).await?;
        let address =
            listener.local_addr().map_err(|cause| PeerError(format!("cannot serve HTTP: {cause}")))?;
        let is_public = !address.ip().is_loopback();
        if is_public && tls.is_none() {
            tracing::warn!(%address, "tokens will cross the network in the clear; give --tls-cert and --tls-key");
        }
        let scheme = if tls.is_some() { "https" } else { "http" };
        Ok(Self {
            url: format!("{scheme}://{address}"),
            advertised_url: advertised_address(address, server.host(), tls.is_some())
                .map(|it| format!("{scheme}://{it}").into()),
            token_key: (is_public || options.require_token).then(|| server.token_key()),
            certificate,
            proxies,
            listener,
            tls,
        })
    }

    /// Serves until the peer stops.
    pub async fn serve(self, peer: ServedPeer) {
        let routes =
            TowerToHyperService::new(routes::all(peer.contact.clone(), peer.program.clone(), &peer.kinds));
        let backend = Backend::new(peer.contact.id, peer.program, peer.node.clone(), peer.client);
        let sessions = backend.sessions.clone();
        let service = HttpService::new(routes, Guard::new(backend, self.token_key, self.proxies), peer.node);
        let reloading = self.certificate.map(|certificate| tokio::spawn(certificate.keep_fresh()));
        listener::run(self.listener, self.tls, Arc::new(service)).await;
        reloading.inspect(|task| task.abort());
        sessions.stop().await;
    }
}

/// `host` is where other peers reach this one. `None` if only this machine can call, and clients may be on others.
fn advertised_address(bound: SocketAddr, host: &str, has_tls: bool) -> Option<String> {
    if bound.ip().is_loopback() {
        return address::is_loopback(host).then(|| bound.to_string());
    }
    // A certificate is mostly for a name.
    let needs_name = has_tls && host.trim_matches(['[', ']']).parse::<IpAddr>().is_err();
    Some(if bound.ip().is_unspecified() || needs_name {
        format!("{host}:{}", bound.port())
    } else {
        bound.to_string()
    })
}
