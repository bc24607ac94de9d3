//! Gathers the orders of all HTTP connections, so that they cross to the core's thread together.

use std::sync::Arc;

use momonga_model::{error::ErrorExt, method::Reply, window::Window};
use momonga_node::NodeRequest;
use tokio::sync::{mpsc, oneshot};

use crate::{
    server,
    server::orders::{Mailbox, NodeHandle},
};

/// A full queue makes its senders wait.
const QUEUED_ORDERS: usize = 1024;

#[derive(Clone)]
pub(super) struct Relay(mpsc::Sender<(NodeRequest, oneshot::Sender<Reply>)>);

impl Relay {
    /// It runs until its last clone is dropped.
    pub fn start(core: NodeHandle) -> Self {
        let (sender, mut queue) = mpsc::channel::<(NodeRequest, oneshot::Sender<Reply>)>(QUEUED_ORDERS);
        tokio::spawn(async move {
            let (mailbox, mut waiting) =
                (Arc::new(Mailbox::default()), Window::<oneshot::Sender<Reply>>::default());
            let (mut gathered, mut numbers) = (Vec::new(), 0..);
            loop {
                tokio::select! {
                    count = queue.recv_many(&mut gathered, QUEUED_ORDERS) => {
                        if count == 0 {
                            return;
                        }
                        let orders = gathered.drain(..).zip(&mut numbers).map(|((order, sender), number)| {
                            waiting.insert(number, sender);
                            (order, mailbox.slip(number))
                        });
                        core.send(orders.collect()).await;
                    }
                    replies = mailbox.take() => for (number, reply) in replies {
                        waiting.remove(number).map(|sender| sender.send(reply));
                    },
                }
            }
        });
        Self(sender)
    }

    pub async fn ask(&self, order: NodeRequest) -> Reply {
        let (sender, reply) = oneshot::channel();
        self.0.send((order, sender)).await.map_err(|_| server::stopped())?;
        reply.await.map_err(|_| server::stopped().maybe_applied(true))?
    }
}
