//! A running peer, as its own program sees it: a server, and perhaps a gateway in front of it.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use async_trait::async_trait;
use bytes::Bytes;
use momonga_base::Time;
use momonga_model::{PeerInfo, call::CallerId, method::Reply, protocol::ClientRequest, status::peer_info};
use momonga_node::NodeRequest;
use tokio::runtime::Handle;

use crate::{
    client::{
        Client,
        transport::{BackgroundFuture, PeerChoice, Transport},
    },
    gateway::{Gateway, GatewayOptions, ServedPeer, certificate::Certificate},
    kinds::Kinds,
    net::{error::PeerError, random},
    server::{
        node_handle::NodeHandle,
        node_thread::RunningNode,
        startup,
        startup::{BoundServer, ServerOptions},
        ticket::Ticket,
    },
};

/// How to run a peer.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PeerOptions {
    /// The data folder: one from [`Peer::init`] or an earlier run, or a new one if `join` is set.
    pub data: PathBuf,
    /// The kinds of actor that this peer can run.
    pub kinds: Kinds,
    /// The network to join. Harmless on a folder that belongs to it already.
    pub join: Option<Ticket>,
    /// Where to listen for other peers: `127.0.0.1:7400` unless set. Port 0 takes any free one.
    pub listen: String,
    /// The `HOST:PORT` at which other peers reach this one, if not `listen`.
    pub advertise: Option<String>,
    /// Where this peer stands, from the widest place to the narrowest, such as `eu/paris`.
    pub zone: Option<String>,
    /// Where to serve HTTP and clients. Unless that is loopback, they need a token: see [`crate::Grant`].
    pub http: Option<String>,
    /// Asks for a token on loopback too.
    pub require_token: bool,
    /// Serves admin routes without a token to requests that come through a proxy, which must then control access.
    pub trust_proxy: bool,
    /// A PEM file with the certificate chain for HTTPS. It is read again every ten seconds.
    pub tls_cert: Option<PathBuf>,
    /// A PEM file with that certificate's key.
    pub tls_key: Option<PathBuf>,
    /// Addresses of other peers, for when the remembered ones have changed.
    pub contacts: Vec<String>,
    /// How long a member may be silent before this peer, as leader, replaces it: 10 seconds unless set.
    pub replace_after: Duration,
    /// The most bytes of actors' states that this peer keeps in memory; the rest is on disk. Unless set, it is a quarter
    /// of what its machine or its cgroup has.
    pub memory: Option<u64>,
    /// For `momonga dev`: links to other peers are made through this address, and begin with a line that names both
    /// ends.
    #[doc(hidden)]
    pub relay: Option<std::net::SocketAddr>,
}

impl PeerOptions {
    /// The defaults, with no HTTP.
    pub fn new(data: impl Into<PathBuf>, kinds: Kinds) -> Self {
        Self {
            data: data.into(),
            kinds,
            join: None,
            listen: "127.0.0.1:7400".to_owned(),
            advertise: None,
            zone: None,
            http: None,
            require_token: false,
            trust_proxy: false,
            tls_cert: None,
            tls_key: None,
            contacts: Vec::new(),
            replace_after: Duration::from_secs(10),
            memory: None,
            relay: None,
        }
    }

    fn for_server(&self) -> ServerOptions {
        ServerOptions {
            data: self.data.clone(),
            kinds: self.kinds.0.clone(),
            join: self.join.clone(),
            listen: self.listen.clone(),
            advertise: self.advertise.clone(),
            zone: self.zone.clone(),
            contacts: self.contacts.clone(),
            replace_after: self.replace_after,
            memory: self.memory,
            relay: self.relay,
        }
    }

    fn for_gateway(&self) -> Option<GatewayOptions<'_>> {
        Some(GatewayOptions {
            address: self.http.as_deref()?,
            require_token: self.require_token,
            trust_proxy: self.trust_proxy,
            tls_cert: self.tls_cert.as_deref(),
            tls_key: self.tls_key.as_deref(),
        })
    }
}

/// A handle to a peer, cheap to clone. The peer runs on threads of its own until [`Peer::stop`].
#[derive(Clone)]
pub struct Peer(Arc<RunningPeer>);

struct RunningPeer {
    node: RunningNode,
    client: Client,
    ticket: Ticket,
    http_url: Option<String>,
    certificate: Option<Arc<Certificate>>,
}

impl Peer {
    /// Founds a network in a new or empty folder. Returns the id of its first peer, which is not started.
    pub fn init(data: impl AsRef<Path>) -> Result<String, PeerError> {
        startup::found_network(data.as_ref()).map(|id| id.to_string())
    }

    /// Opens the folder and starts to listen. HTTP and workers run on the current tokio runtime.
    pub async fn start(options: PeerOptions) -> Result<Self, PeerError> {
        let caller_id = random::caller_id()?;
        // Both ports are bound before the server starts, since that writes to a new folder.
        let server = BoundServer::bind(options.for_server()).await?;
        let gateway = match options.for_gateway() {
            Some(options) => Some(Gateway::bind(options, &server).await?),
            None => None,
        };
        let (ticket, http_url) = (server.ticket(), gateway.as_ref().map(|gateway| gateway.url.clone()));
        let certificate = gateway.as_ref().and_then(|gateway| gateway.certificate.clone());
        let node = server.start(gateway.as_ref().and_then(|gateway| gateway.advertised_url.clone())).await?;

        let client = in_process_client(node.handle.clone(), caller_id);
        if let Some(gateway) = gateway {
            tokio::spawn(gateway.serve(ServedPeer {
                contact: node.contact.clone(),
                program: node.program.clone(),
                kinds: options.kinds.0,
                node: node.handle.clone(),
                client: client.clone(),
            }));
        }
        Ok(Self(Arc::new(RunningPeer { node, client, ticket, http_url, certificate })))
    }

    /// This peer's id, address, zone and program.
    pub fn info(&self) -> PeerInfo {
        peer_info(&self.0.node.contact, Some(&self.0.node.program.get()))
    }

    /// Where HTTP is served, such as `http://127.0.0.1:7480`.
    pub fn url(&self) -> Option<&str> {
        self.0.http_url.as_deref()
    }

    /// What another peer needs to join through this one.
    pub fn ticket(&self) -> Ticket {
        self.0.ticket.clone()
    }

    /// Whether this peer runs and has found its network.
    pub fn has_joined(&self) -> bool {
        self.0.node.handle.has_joined()
    }

    /// A client that calls through this peer, with no connection and no token.
    ///
    /// It alone can create and call services whose names start with `_`, so those are this program's own.
    /// The platform keeps `_directory`, `_self`, `_tracker`, and all that start with `_momonga`.
    pub fn client(&self) -> Client {
        self.0.client.clone()
    }

    /// For SIGHUP. The PEM files are read again every few seconds in any case.
    #[doc(hidden)]
    pub async fn reload_certificate(&self) {
        if let Some(certificate) = self.0.certificate.clone() {
            certificate.reload().await;
        }
    }

    /// Takes last snapshots, stops the peer, and waits until its folder is free.
    pub async fn stop(&self) -> Result<(), PeerError> {
        self.0.node.begin_stopping();
        self.stopped().await
    }

    /// Waits until the peer has stopped, and tells why if it was not asked to.
    pub async fn stopped(&self) -> Result<(), PeerError> {
        self.0.node.handle.stopped().await
    }
}

pub(crate) fn in_process_client(node: NodeHandle, id: CallerId) -> Client {
    Client::new(Arc::new(InProcess { node, started: Instant::now(), runtime: Handle::current() }), id)
}

/// Takes a client's requests straight to the node of the same process.
struct InProcess {
    node: NodeHandle,
    started: Instant,
    runtime: Handle,
}

#[async_trait]
impl Transport for InProcess {
    fn now(&self) -> Time {
        Time::ZERO + self.started.elapsed()
    }

    async fn sleep(&self, span: Duration) {
        tokio::time::sleep(span).await;
    }

    fn spawn(&self, task: BackgroundFuture) {
        self.runtime.spawn(task);
    }

    /// A call from elsewhere must not depend on whether the program still drives this runtime.
    fn may_await_spawned(&self) -> bool {
        Handle::try_current().is_ok_and(|current| current.id() == self.runtime.id())
    }

    async fn exchange(&self, _: PeerChoice, request: &ClientRequest, _: Duration) -> Reply {
        let presence = Arc::default();
        let Some(request) = NodeRequest::from_client(request.clone(), &presence)? else {
            return Ok(Bytes::new());
        };
        self.node.ask(request).await
    }
}

impl std::fmt::Debug for Peer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Peer").field(&self.0.node.contact).finish()
    }
}
