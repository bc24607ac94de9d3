//! What a handler may use of the peer: all requests to the node pass their client's grant here.

use std::sync::Arc;

use bytes::Bytes;
use momonga_base::PeerId;
use momonga_model::{Error, method::Reply, protocol::ClientRequest};
use momonga_node::NodeRequest;

use crate::{
    client::Client,
    gateway::{batcher::RequestBatcher, memory_budget::MemoryBudget},
    net::token::Grant,
    server::{node_handle::NodeHandle, supervisor::Supervisor},
};

/// What all clients of a gateway share.
pub(super) struct Backend {
    pub peer_id: PeerId,
    pub node: NodeHandle,
    pub client: Client,
    pub budget: MemoryBudget,
    pub batcher: RequestBatcher,
    pub sessions: Supervisor,
}

impl Backend {
    pub fn new(peer_id: PeerId, node: NodeHandle, client: Client) -> Self {
        Self {
            peer_id,
            batcher: RequestBatcher::start(node.clone()),
            node,
            client,
            budget: MemoryBudget::new(),
            sessions: Supervisor::new(),
        }
    }
}

/// A peer, as far as one client may use it.
pub(super) struct Access {
    pub backend: Arc<Backend>,
    pub grant: Grant,
}

impl Access {
    /// Returns what to ask the node, which is nothing for a ping.
    pub fn authorize(
        &self,
        request: ClientRequest,
        presence: &Arc<()>,
    ) -> Result<Option<NodeRequest>, Error> {
        self.grant.permit(&request)?;
        NodeRequest::from_client(request, presence)
    }

    pub async fn ask(&self, request: ClientRequest) -> Reply {
        let Some(request) = self.authorize(request, &Arc::default())? else { return Ok(Bytes::new()) };
        self.backend.batcher.ask(request).await
    }
}
