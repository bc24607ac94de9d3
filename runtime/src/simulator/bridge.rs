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

use crate::client::{Choice, Task, Transport};

/// Where clients, which must be `Send`, leave things for the world, which is not.
#[derive(Clone, Default)]
pub(super) struct Bridge {
    pub traffic: Arc<Mutex<Traffic>>,
    /// The one machine that the client talks to, if it does not know them all.
    pub home: Option<usize>,
}

/// Dropping a sender ends a sleep, or breaks a connection.
#[derive(Default)]
pub(super) struct Traffic {
    pub now: Time,
    pub orders: Vec<Crossing>,
    pub sleepers: BTreeMap<(Time, u64), oneshot::Sender<()>>,
    pub spawned: Vec<Task>,
    sleeps: u64,
}

pub(super) struct Crossing {
    pub home: Option<usize>,
    pub choice: Choice,
    pub order: NodeRequest,
    pub timeout: Duration,
    pub reply: oneshot::Sender<Reply>,
}

pub(super) fn unreachable() -> Error {
    Error::new(ErrorCode::Unreachable, "the simulated peer gave no answer")
}

impl Bridge {
    pub async fn order(&self, choice: Choice, order: NodeRequest, timeout: Duration) -> Reply {
        let (reply, awaited) = oneshot::channel();
        lock(&self.traffic).orders.push(Crossing { home: self.home, choice, order, timeout, reply });
        awaited.await.unwrap_or_else(|_| Err(unreachable().maybe_applied(true)))
    }
}

#[async_trait]
impl Transport for Bridge {
    fn now(&self) -> Time {
        lock(&self.traffic).now
    }

    async fn sleep(&self, span: Duration) {
        let (sender, woken) = oneshot::channel();
        {
            let traffic = &mut *lock(&self.traffic);
            traffic.sleeps += 1;
            traffic.sleepers.insert((traffic.now + span, traffic.sleeps), sender);
        }
        _ = woken.await;
    }

    fn spawn(&self, task: Task) {
        lock(&self.traffic).spawned.push(task);
    }

    async fn exchange(&self, choice: Choice, request: &ClientRequest, timeout: Duration) -> Reply {
        let presence = Arc::default();
        let order =
            NodeRequest::from_client(request.clone(), &presence)?.expect("only real connections ping");
        self.order(choice, order, timeout).await
    }
}
