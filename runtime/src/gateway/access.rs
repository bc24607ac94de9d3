//! What a handler may use of the peer: all requests to the node pass their client's grant here.

use std::sync::Arc;

use bytes::Bytes;
use momonga_base::PeerId;
use momonga_model::{Error, ErrorCode, error::ErrorExt, method::Reply, protocol::ClientRequest};
use momonga_node::NodeRequest;
use tokio::{sync::Mutex, time::Instant};

use crate::{
    client::Client,
    gateway::{
        batcher::RequestBatcher,
        connection::ConnectionPermit,
        feeds::Feeds,
        memory_budget::{MemoryBudget, Reservation, SMALL_BYTES, until_sent},
    },
    net::token::Grant,
    server::{node_handle::NodeHandle, own_program::OwnProgram, supervisor::Supervisor},
};

const THROUGH_PROXY: &str = "this request has come through a proxy, and this peer asks for no tokens, so anybody could have sent it; \
                             start the peer with --require-token, or with --trust-proxy if the proxy controls access";

/// What all clients of a gateway share.
pub(super) struct Backend {
    pub peer_id: PeerId,
    pub program: OwnProgram,
    pub node: NodeHandle,
    pub client: Client,
    pub batcher: RequestBatcher,
    pub sessions: Supervisor,
    pub feeds: Arc<Feeds>,
    /// The latest answer to whether the peer is ready, and when it came.
    pub readiness: Mutex<Option<(Instant, Reply)>>,
    budget: MemoryBudget,
}

impl Backend {
    pub fn new(peer_id: PeerId, program: OwnProgram, node: NodeHandle, client: Client) -> Self {
        Self {
            peer_id,
            program,
            batcher: RequestBatcher::start(node.clone()),
            node,
            client,
            sessions: Supervisor::new(),
            feeds: Arc::default(),
            readiness: Mutex::default(),
            budget: MemoryBudget::default(),
        }
    }
}

/// A peer, as far as one client may use it.
pub(super) struct Access {
    pub backend: Arc<Backend>,
    pub grant: Grant,
    /// It has come through a proxy that is not trusted, and may not administer whatever its grant.
    pub is_untrusted: bool,
    pub connection: Arc<ConnectionPermit>,
}

impl Access {
    /// Returns what to ask the node, which is nothing for a ping.
    pub fn authorize(
        &self,
        request: ClientRequest,
        presence: &Arc<()>,
    ) -> Result<Option<NodeRequest>, Error> {
        self.grant.permit(&request)?;
        if self.is_untrusted && matches!(request, ClientRequest::Admin(_)) {
            return Err(Error::new(ErrorCode::Forbidden, THROUGH_PROXY));
        }
        NodeRequest::from_client(request, presence)
    }

    pub fn reserve(&self, bytes: usize) -> Result<Reservation, Error> {
        self.backend.budget.reserve(&self.connection.eviction, bytes)
    }

    /// The reply to a call that has run, as bytes that count until they are sent.
    pub fn reserve_for(&self, reply: Bytes) -> Result<Bytes, Error> {
        if reply.len() <= SMALL_BYTES {
            return Ok(reply);
        }
        let reservation = self.reserve(reply.len()).map_err(|error| error.maybe_applied(true))?;
        Ok(until_sent(reply, reservation))
    }

    pub async fn ask(&self, request: ClientRequest) -> Reply {
        let Some(request) = self.authorize(request, &Arc::default())? else { return Ok(Bytes::new()) };
        self.backend.batcher.ask(request).await
    }
}
