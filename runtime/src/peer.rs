//! A running peer, as its own program sees it.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use tokio::sync::oneshot;

use crate::{
    Call, Deployment, Error, ErrorCode, Kinds, Page, PeerError, PeerInfo, ServiceStatus, Ticket,
    core::{Management, Order, Response},
    gateway,
    shell::{self, Condition, Running},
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
    /// A loopback address to serve HTTP on.
    pub http: Option<String>,
    /// Addresses of other peers, for when the remembered ones have changed.
    pub contacts: Vec<String>,
    /// How long a member may be silent before this peer, as leader, replaces it: 10 seconds unless set.
    pub replace_after: Duration,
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
            http: None,
            contacts: Vec::new(),
            replace_after: Duration::from_secs(10),
        }
    }
}

/// The result of [`Peer::deploy`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Deployed {
    /// False if the service was there already, just as asked for.
    pub created: bool,
    /// Its health right afterwards.
    pub status: ServiceStatus,
}

/// A handle to a peer, cheap to clone. The peer runs on threads of its own until [`Peer::stop`].
#[derive(Clone)]
pub struct Peer(Arc<Running>);

impl Peer {
    /// Founds a network in a new or empty folder. Returns the id of its first peer, which is not started.
    pub fn init(data: impl AsRef<Path>) -> Result<String, PeerError> {
        shell::found_network(data.as_ref()).map(|id| id.to_string())
    }

    /// Opens the folder and starts to listen. HTTP, if asked for, is served on the current tokio runtime.
    pub async fn start(options: PeerOptions) -> Result<Self, PeerError> {
        let (running, http) = shell::start(options).await?;
        let peer = Self(Arc::new(running));
        if let Some(listener) = http {
            tokio::spawn(gateway::serve(listener, peer.clone()));
        }
        Ok(peer)
    }

    /// This peer's id and address.
    pub fn info(&self) -> PeerInfo {
        PeerInfo::new(&self.0.contact)
    }

    /// Where HTTP is served.
    pub fn http_address(&self) -> Option<SocketAddr> {
        self.0.http_address
    }

    /// What another peer needs to join through this one.
    pub fn ticket(&self) -> Ticket {
        self.0.ticket.clone()
    }

    /// Whether this peer runs and has found its network.
    pub fn has_joined(&self) -> bool {
        matches!(*self.0.condition.borrow(), Condition::Joined)
    }

    /// Calls an actor anywhere in the network, and returns its reply as JSON.
    ///
    /// It is tried across elections and hand-overs until its timeout, and runs at most once.
    pub async fn call(&self, call: Call) -> Result<Bytes, Error> {
        match self.order(Order::Call(call.check()?)).await? {
            Response::Value(json) => Ok(json),
            other => mismatched(&other),
        }
    }

    /// Creates a service, unless the same one exists.
    pub async fn deploy(&self, deployment: Deployment) -> Result<Deployed, Error> {
        match self.order(Order::Manage(Management::Deploy(deployment))).await? {
            Response::Deployed { created, status } => Ok(Deployed { created, status }),
            other => mismatched(&other),
        }
    }

    /// Deletes a service and all its data. Each of its virtual peers must have a majority.
    pub async fn remove(&self, name: &str) -> Result<(), Error> {
        self.order(Order::Manage(Management::Remove(name.to_owned()))).await.map(drop)
    }

    /// Asks each virtual peer of a service how it is.
    pub async fn status(&self, name: &str) -> Result<ServiceStatus, Error> {
        match self.order(Order::Manage(Management::Status(name.to_owned()))).await? {
            Response::Status(status) => Ok(status),
            other => mismatched(&other),
        }
    }

    /// Lists the services: the directory, and then the others by name.
    pub async fn services(&self, cursor: Option<String>) -> Result<Page<Deployment>, Error> {
        match self.order(Order::Manage(Management::Services { after: cursor })).await? {
            Response::Services(page) => Ok(page),
            other => mismatched(&other),
        }
    }

    /// Lists the peers that the overlay can reach, by id.
    pub async fn peers(&self, cursor: Option<String>) -> Result<Page<PeerInfo>, Error> {
        match self.order(Order::Manage(Management::Peers { after: cursor })).await? {
            Response::Peers(page) => Ok(page),
            other => mismatched(&other),
        }
    }

    /// Stops the peer, and waits until its folder is free. All that was acknowledged is on disk already.
    pub async fn stop(&self) -> Result<(), PeerError> {
        self.0.stop.notify_one();
        self.stopped().await
    }

    /// Waits until the peer has stopped, and tells why if it was not asked to.
    pub async fn stopped(&self) -> Result<(), PeerError> {
        let mut condition = self.0.condition.clone();
        match condition.wait_for(|condition| matches!(condition, Condition::Stopped(_))).await.as_deref() {
            Ok(Condition::Stopped(result)) => result.clone(),
            _ => Err(shell::crashed()),
        }
    }

    async fn order(&self, order: Order) -> Result<Response, Error> {
        let stopped = || Error::new(ErrorCode::Stopped, "this peer has stopped; use another");
        let (reply, response) = oneshot::channel();
        self.0.orders.send((order, reply)).await.map_err(|_| stopped())?;
        response.await.map_err(|_| stopped().in_doubt(true))?
    }
}

fn mismatched(response: &Response) -> ! {
    unreachable!("the core answered an order with {response:?}")
}

impl std::fmt::Debug for Peer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Peer").field(&self.0.contact).finish()
    }
}
