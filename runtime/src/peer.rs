//! A running peer, as its own program sees it.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use async_trait::async_trait;
use bytes::Bytes;
use momonga_base::{PeerId, Time};
use momonga_model::{PeerInfo, method::Reply, protocol::ClientRequest};
use momonga_node::NodeRequest;
use tokio::runtime::Handle;

use crate::{
    client::{
        Client,
        transport::{BackgroundFuture, PeerChoice, Transport},
    },
    kinds::Kinds,
    net::error::PeerError,
    server,
    server::{Condition, Running, orders::NodeHandle, ticket::Ticket},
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
    /// A PEM file with the certificate chain for HTTPS.
    pub tls_cert: Option<PathBuf>,
    /// A PEM file with that certificate's key.
    pub tls_key: Option<PathBuf>,
    /// Addresses of other peers, for when the remembered ones have changed.
    pub contacts: Vec<String>,
    /// How long a member may be silent before this peer, as leader, replaces it: 10 seconds unless set.
    pub replace_after: Duration,
    /// For `momonga dev`: links to other peers are made through this address, and begin with a line that names both ends.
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
            tls_cert: None,
            tls_key: None,
            contacts: Vec::new(),
            replace_after: Duration::from_secs(10),
            relay: None,
        }
    }
}

/// A handle to a peer, cheap to clone. The peer runs on threads of its own until [`Peer::stop`].
#[derive(Clone)]
pub struct Peer(Arc<Running>, Client);

impl Peer {
    /// Founds a network in a new or empty folder. Returns the id of its first peer, which is not started.
    pub fn init(data: impl AsRef<Path>) -> Result<String, PeerError> {
        server::found_network(data.as_ref()).map(|id| id.to_string())
    }

    /// Opens the folder and starts to listen. HTTP and workers run on the current tokio runtime.
    pub async fn start(options: PeerOptions) -> Result<Self, PeerError> {
        let id = crate::net::random::caller_id()?;
        let (running, gateway) = server::start(options).await?;
        let running = Arc::new(running);
        let transport = InProcess(running.clone(), Instant::now(), Handle::current());
        let peer = Self(running, Client::new(Arc::new(transport), id));
        if let Some(gateway) = gateway {
            tokio::spawn(gateway.serve(peer.clone()));
        }
        Ok(peer)
    }

    /// This peer's id, address and zone.
    pub fn info(&self) -> PeerInfo {
        momonga_model::status::peer_info(&self.0.contact)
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
        matches!(*self.0.condition.borrow(), Condition::Joined)
    }

    /// A client that calls through this peer, with no connection and no token.
    ///
    /// It alone can create and call services whose names start with `_`, so those are this program's own.
    /// The platform keeps `_directory`, `_self`, `_tracker`, and all that start with `_momonga`.
    pub fn client(&self) -> Client {
        self.1.clone()
    }

    /// Takes last snapshots, stops the peer, and waits until its folder is free.
    pub async fn stop(&self) -> Result<(), PeerError> {
        self.0.stop.notify_one();
        self.stopped().await
    }

    /// Waits until the peer has stopped, and tells why if it was not asked to.
    pub async fn stopped(&self) -> Result<(), PeerError> {
        let mut condition = self.0.condition.clone();
        match condition.wait_for(|condition| matches!(condition, Condition::Stopped(_))).await.as_deref() {
            Ok(Condition::Stopped(result)) => result.clone(),
            _ => Err(server::crashed()),
        }
    }

    pub(crate) fn id(&self) -> PeerId {
        self.0.contact.id
    }

    pub(crate) fn orders(&self) -> &NodeHandle {
        &self.0.orders
    }
}

struct InProcess(Arc<Running>, Instant, Handle);

#[async_trait]
impl Transport for InProcess {
    fn now(&self) -> Time {
        Time::ZERO + self.1.elapsed()
    }

    async fn sleep(&self, span: Duration) {
        tokio::time::sleep(span).await;
    }

    fn spawn(&self, task: BackgroundFuture) {
        self.2.spawn(task);
    }

    async fn exchange(&self, _: PeerChoice, request: &ClientRequest, _: Duration) -> Reply {
        let presence = Arc::default();
        let Some(order) = NodeRequest::from_client(request.clone(), &presence)? else {
            return Ok(Bytes::new());
        };
        self.0.orders.ask(order).await
    }
}

impl std::fmt::Debug for Peer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Peer").field(&self.0.contact).finish()
    }
}
