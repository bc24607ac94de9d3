//! The client: once-only calls through whichever peer answers.
//!
//! A [`Client`] is a `transport` with what it remembers: `routes` and `membership_slots`. Its methods are in `calls`,
//! `sequences`, `admin`, `backups`, `membership` and `subscription`. Calls that are made together travel in `batches`.
//! The transport for a real network is `remote`, which has a `dialer` and a `connection` for each peer, and learns of
//! further peers by `discovery`.

mod admin;
mod backup_file;
mod backups;
mod batches;
pub(crate) mod calls;
mod connection;
mod dialer;
mod discovery;
pub(crate) mod finding;
mod membership;
mod membership_slots;
mod options;
mod remote;
mod routes;
pub(crate) mod sequences;
mod subscription;
pub(crate) mod transport;

use std::{fmt, sync::Arc};

use momonga_model::{Error, ErrorCode, call::CallerId, error::ErrorExt};

pub use crate::client::{
    backups::RestoreOptions, membership::Membership, options::ClientOptions, subscription::Subscription,
};
use crate::client::{
    batches::Batches, membership_slots::MembershipSlots, remote::RemoteTransport, routes::Routes,
    transport::Transport,
};

/// Calls actors and manages services. It is cheap to clone, and all clones share its connections.
///
/// A call is tried through any of the client's peers until its timeout, and runs at most once.
/// Get one from [`Client::connect`], [`crate::Peer::client`] or [`crate::Simulation::client`].
#[derive(Clone)]
pub struct Client(Arc<SharedClient>);

/// Each typed call clones its client, so that is one pointer.
struct SharedClient {
    transport: Arc<dyn Transport>,
    routes: Routes,
    batches: Arc<Batches>,
    membership_slots: Arc<MembershipSlots>,
}

impl Client {
    /// Connects to peers' HTTP addresses, such as `http://127.0.0.1:7480`. One must answer; the others may come later.
    ///
    /// The client learns of a few more peers from these, and goes on with those that it can reach. List several all the
    /// same, so that it can start while one is down.
    pub async fn connect(urls: impl IntoIterator<Item = impl Into<String>>) -> Result<Self, Error> {
        Self::connect_with(ClientOptions::new(urls)).await
    }

    /// Like [`Client::connect`], with a token or a certificate to trust.
    pub async fn connect_with(options: ClientOptions) -> Result<Self, Error> {
        let id = crate::net::random::caller_id()
            .map_err(|error| Error::new(ErrorCode::Unreachable, error.to_string()))?;
        Ok(Self::new(Arc::new(RemoteTransport::connect(options).await?), id))
    }

    pub(crate) fn new(transport: Arc<dyn Transport>, id: CallerId) -> Self {
        let (routes, membership_slots) = (Routes::new(id), Arc::new(MembershipSlots::new(id)));
        Self(Arc::new(SharedClient {
            batches: Batches::new(transport.clone()),
            transport,
            routes,
            membership_slots,
        }))
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").finish_non_exhaustive()
    }
}
