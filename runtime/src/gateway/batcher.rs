//! Gathers the requests of all HTTP connections, so that they cross to the node's thread together.

use std::sync::Arc;

use momonga_model::{error::ErrorExt, method::Reply, window::Window};
use momonga_node::NodeRequest;
use tokio::sync::{mpsc, oneshot};

use crate::server::{
    node_handle::NodeHandle,
    replies::{ReplyQueue, stopped},
};

/// A full queue makes its senders wait.
const QUEUED_REQUESTS: usize = 1024;

pub(super) struct RequestBatcher(mpsc::Sender<(NodeRequest, oneshot::Sender<Reply>)>);

impl RequestBatcher {
    /// It runs until it is dropped.
    pub fn start(node: NodeHandle) -> Self {
        let (sender, mut queue) = mpsc::channel::<(NodeRequest, oneshot::Sender<Reply>)>(QUEUED_REQUESTS);
        tokio::spawn(async move {
            let (reply_queue, mut waiting) =
                (Arc::new(ReplyQueue::default()), Window::<oneshot::Sender<Reply>>::default());
            let (mut gathered, mut numbers) = (Vec::new(), 0..);
            loop {
                tokio::select! {
                    count = queue.recv_many(&mut gathered, QUEUED_REQUESTS) => {
                        if count == 0 {
                            return;
                        }
                        let requests = gathered.drain(..).zip(&mut numbers).map(|((request, sender), number)| {
                            waiting.insert(number, sender);
                            (request, reply_queue.slot(number))
                        });
                        node.send(requests.collect()).await;
                    }
                    replies = reply_queue.take() => for (number, reply) in replies {
                        waiting.remove(number).map(|sender| sender.send(reply));
                    },
                }
            }
        });
        Self(sender)
    }

    pub async fn ask(&self, request: NodeRequest) -> Reply {
        let (sender, reply) = oneshot::channel();
        self.0.send((request, sender)).await.map_err(|_| stopped())?;
        reply.await.map_err(|_| stopped().maybe_applied(true))?
    }
}
