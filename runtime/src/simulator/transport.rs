//! The transport of simulated clients.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use async_trait::async_trait;
use momonga_base::Time;
use momonga_model::{Error, ErrorCode, error::ErrorExt, method::Reply, protocol::ClientRequest, sync::lock};
use momonga_node::NodeRequest;
use tokio::sync::oneshot;

use crate::client::transport::{BackgroundFuture, PeerChoice, Transport};

/// A client must be `Send`, and the world is not. So it leaves its requests in queues, which the runner empties.
#[derive(Clone, Default)]
pub(super) struct SimulatedTransport {
    pub queues: Arc<Mutex<ClientQueues>>,
    /// The one machine that the client talks to, if it does not know them all.
    pub home: Option<usize>,
}

/// What clients have asked for since the last step. Dropping a sender ends a sleep, or breaks a connection.
#[derive(Default)]
pub(super) struct ClientQueues {
    pub now: Time,
    pub requests: Vec<QueuedRequest>,
    pub sleepers: BTreeMap<(Time, u64), oneshot::Sender<()>>,
    pub spawned: Vec<BackgroundFuture>,
    sleeps: u64,
}

pub(super) struct QueuedRequest {
    pub home: Option<usize>,
    pub choice: PeerChoice,
    pub request: NodeRequest,
    pub timeout: Duration,
    pub reply: oneshot::Sender<Reply>,
}

pub(super) fn unreachable() -> Error {
    Error::new(ErrorCode::Unreachable, "the simulated peer gave no answer")
}

impl ClientQueues {
    /// Sets the clients' clock, and ends the sleeps that are due.
    pub fn advance_to(&mut self, now: Time) {
        self.now = now;
        while let Some(sleeper) = self.sleepers.first_entry().filter(|sleeper| sleeper.key().0 <= now) {
            sleeper.remove();
        }
    }
}

impl SimulatedTransport {
    pub async fn submit(&self, choice: PeerChoice, request: NodeRequest, timeout: Duration) -> Reply {
        let (reply, awaited) = oneshot::channel();
        lock(&self.queues).requests.push(QueuedRequest { home: self.home, choice, request, timeout, reply });
        awaited.await.unwrap_or_else(|_| Err(unreachable().maybe_applied(true)))
    }
}

#[async_trait]
impl Transport for SimulatedTransport {
    fn now(&self) -> Time {
        lock(&self.queues).now
    }

    async fn sleep(&self, span: Duration) {
        let (sender, woken) = oneshot::channel();
        {
            let queues = &mut *lock(&self.queues);
            queues.sleeps += 1;
            queues.sleepers.insert((queues.now + span, queues.sleeps), sender);
        }
        _ = woken.await;
    }

    fn spawn(&self, task: BackgroundFuture) {
        lock(&self.queues).spawned.push(task);
    }

    async fn exchange(&self, choice: PeerChoice, request: &ClientRequest, timeout: Duration) -> Reply {
        let presence = Arc::default();
        let request =
            NodeRequest::from_client(request.clone(), &presence)?.expect("only real connections ping");
        self.submit(choice, request, timeout).await
    }
}
