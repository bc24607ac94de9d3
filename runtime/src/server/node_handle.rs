//! How other threads send requests to a running node, and learn that it has joined or stopped.

use std::sync::Arc;

use momonga_model::method::Reply;
use momonga_node::NodeRequest;
use tokio::sync::{mpsc, watch};

use crate::{
    net::error::PeerError,
    server::replies::{ReplyQueue, ReplySlot, stopped},
};

/// A full queue makes its senders wait.
const QUEUED_BATCHES: usize = 1024;

/// Waking the node's thread costs more than a call does, so requests travel together.
pub(crate) type RequestBatch = Vec<(NodeRequest, ReplySlot)>;

pub(crate) enum NodePhase {
    Joining,
    Joined,
    /// The folder and the port for peers are free.
    Stopped(Result<(), PeerError>),
}

/// The node stops when the last clone is dropped.
#[derive(Clone)]
pub(crate) struct NodeHandle {
    requests: mpsc::Sender<RequestBatch>,
    phase: watch::Receiver<NodePhase>,
}

impl NodeHandle {
    /// Also returns the node's ends of the two channels.
    pub fn new() -> (Self, mpsc::Receiver<RequestBatch>, watch::Sender<NodePhase>) {
        let (requests, request_queue) = mpsc::channel(QUEUED_BATCHES);
        let (phase_sender, phase) = watch::channel(NodePhase::Joining);
        (Self { requests, phase }, request_queue, phase_sender)
    }

    /// Each request gets exactly one reply, whatever becomes of the peer.
    pub async fn send(&self, batch: RequestBatch) {
        if !batch.is_empty()
            && let Err(refused) = self.requests.send(batch).await
        {
            refused.0.into_iter().for_each(|(_, slot)| slot.refuse(stopped()));
        }
    }

    pub async fn ask(&self, request: NodeRequest) -> Reply {
        let replies = Arc::new(ReplyQueue::default());
        self.send(vec![(request, replies.slot(0))]).await;
        replies.take().await.swap_remove(0).1
    }

    pub fn has_joined(&self) -> bool {
        matches!(*self.phase.borrow(), NodePhase::Joined)
    }

    /// Waits until the node has stopped, and tells why if it was not asked to.
    pub async fn stopped(&self) -> Result<(), PeerError> {
        let mut phase = self.phase.clone();
        match phase.wait_for(|phase| matches!(phase, NodePhase::Stopped(_))).await.as_deref() {
            Ok(NodePhase::Stopped(result)) => result.clone(),
            _ => Err(PeerError::crashed()),
        }
    }
}

#[cfg(test)]
mod tests {
    use momonga_model::{Applied, protocol::AdminRequest};

    use super::*;
    use crate::server::replies::OpenRequests;

    #[tokio::test]
    async fn a_request_is_answered_however_the_peer_stops() {
        let (handle, mut queue, _phase) = NodeHandle::new();
        let request = || NodeRequest::Admin(AdminRequest::Peers { after: None });
        let node = async move {
            let mut open = OpenRequests::default();
            let (_, slot) = queue.recv().await.unwrap().remove(0);
            let client = open.admit(slot);
            open.respond(client, Ok("answered".into()));
            drop(open);
            queue.recv().await;
        };
        let callers =
            async { [handle.ask(request()).await, handle.ask(request()).await, handle.ask(request()).await] };
        let replies = tokio::join!(callers, node).0.map(|reply| reply.map_err(|error| error.applied()));
        assert_eq!(replies, [Ok("answered".into()), Err(Applied::Unknown), Err(Applied::No)]);
    }
}
