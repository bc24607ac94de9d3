//! Clients' orders on their way to the core's thread, and the replies on their way back.
//!
//! Waking another thread costs more than a call does, so both travel in batches.

use std::{
    mem,
    sync::{Arc, Mutex},
};

use momonga_model::{Error, ErrorCode, error::ErrorExt, method::Reply, sync::lock, window::Window};
use momonga_node::NodeRequest;
use tokio::sync::{Notify, mpsc};

pub(crate) type Orders = Vec<(NodeRequest, Slip)>;

#[derive(Clone)]
pub(crate) struct NodeHandle(pub(super) mpsc::Sender<Orders>);

impl NodeHandle {
    /// Each order gets exactly one reply, whatever becomes of the peer.
    pub async fn send(&self, orders: Orders) {
        if !orders.is_empty()
            && let Err(refused) = self.0.send(orders).await
        {
            refused
                .0
                .into_iter()
                .filter_map(|(_, mut slip)| slip.post(Err(stopped())))
                .for_each(|it| it.ring());
        }
    }

    pub async fn ask(&self, order: NodeRequest) -> Reply {
        let mailbox = Arc::new(Mailbox::default());
        self.send(vec![(order, mailbox.slip(0))]).await;
        mailbox.take().await.swap_remove(0).1
    }
}

pub(crate) fn stopped() -> Error {
    Error::new(ErrorCode::Stopped, "this peer has stopped; use another")
}

/// Collects the replies for one reader, under the numbers that it gave its orders.
#[derive(Default)]
pub(crate) struct Mailbox {
    replies: Mutex<Vec<(u64, Reply)>>,
    bell: Notify,
}

impl Mailbox {
    pub fn slip(self: &Arc<Self>, number: u64) -> Slip {
        Slip { mailbox: Some(self.clone()), number }
    }

    /// At least one reply. Loses nothing if it is cancelled.
    pub async fn take(&self) -> Vec<(u64, Reply)> {
        loop {
            let replies = mem::take(&mut *lock(&self.replies));
            if !replies.is_empty() {
                return replies;
            }
            self.bell.notified().await;
        }
    }

    fn ring(&self) {
        self.bell.notify_one();
    }
}

/// Where one reply goes. If it is dropped unused, the reply is that the peer has stopped.
pub(crate) struct Slip {
    mailbox: Option<Arc<Mailbox>>,
    number: u64,
}

impl Slip {
    /// Returns the mailbox if it was empty, and so must be rung.
    fn post(&mut self, reply: Reply) -> Option<Arc<Mailbox>> {
        self.mailbox.take().filter(|mailbox| {
            let mut replies = lock(&mailbox.replies);
            replies.push((self.number, reply));
            replies.len() == 1
        })
    }
}

impl Drop for Slip {
    fn drop(&mut self) {
        if self.mailbox.is_some() {
            self.post(Err(stopped().maybe_applied(true))).inspect(|mailbox| mailbox.ring());
        }
    }
}

/// The orders that the core has taken and not yet answered.
#[derive(Default)]
pub(super) struct Clients {
    slips: Window<Slip>,
    last: u64,
    to_ring: Vec<Arc<Mailbox>>,
}

impl Clients {
    pub fn admit(&mut self, slip: Slip) -> u64 {
        self.last += 1;
        self.slips.insert(self.last, slip);
        self.last
    }

    /// Its reader sleeps on until [`Clients::ring`].
    pub fn respond(&mut self, client: u64, reply: Reply) {
        self.to_ring.extend(self.slips.remove(client).and_then(|mut slip| slip.post(reply)));
    }

    pub fn ring(&mut self) {
        self.to_ring.drain(..).for_each(|mailbox| mailbox.ring());
    }
}

impl Drop for Clients {
    fn drop(&mut self) {
        self.ring();
    }
}

#[cfg(test)]
mod tests {
    use momonga_model::{Applied, protocol::AdminRequest};

    use super::*;

    #[tokio::test]
    async fn an_order_is_answered_however_the_peer_stops() {
        let (sender, mut queue) = mpsc::channel(1);
        let (sender, order) =
            (NodeHandle(sender), || NodeRequest::Admin(AdminRequest::Peers { after: None }));
        let core = async move {
            let mut clients = Clients::default();
            let (_, slip) = queue.recv().await.unwrap().remove(0);
            let client = clients.admit(slip);
            clients.respond(client, Ok("answered".into()));
            drop(clients);
            queue.recv().await;
        };
        let callers =
            async { [sender.ask(order()).await, sender.ask(order()).await, sender.ask(order()).await] };
        let replies = tokio::join!(callers, core).0.map(|reply| reply.map_err(|error| error.applied()));
        assert_eq!(replies, [Ok("answered".into()), Err(Applied::Unknown), Err(Applied::No)]);
    }
}
