//! One client's connection, as the gateway's budgets see it.

use std::{net::SocketAddr, sync::Arc};

use tokio::sync::{Notify, OwnedSemaphorePermit};

/// Counts a connection towards the limit, also after it has been upgraded.
pub(super) struct ConnectionPermit {
    pub client: SocketAddr,
    /// Closes the connection.
    pub eviction: Arc<Notify>,
    _place: OwnedSemaphorePermit,
}

impl ConnectionPermit {
    pub fn new(client: SocketAddr, place: OwnedSemaphorePermit) -> Self {
        Self { client, eviction: Arc::default(), _place: place }
    }
}
