//! How a client reaches peers and tells the time: over the network, inside a peer's process, or in the simulator.

use std::{pin::Pin, time::Duration};

use async_trait::async_trait;
use momonga_base::{PeerId, Time};
use momonga_model::{method::Reply, protocol::ClientRequest};

/// How long one peer is left to try before the next is asked. The first may be cut off from the rest.
pub(super) const TRY_TIMEOUT: Duration = Duration::from_secs(3);
pub(super) const RETRY_PAUSE: Duration = Duration::from_millis(20);

pub(crate) type BackgroundFuture = Pin<Box<dyn Future<Output = ()> + Send>>;

#[async_trait]
pub(crate) trait Transport: Send + Sync {
    fn now(&self) -> Time;
    async fn sleep(&self, span: Duration);
    fn spawn(&self, task: BackgroundFuture);
    /// Whether the current task may wait for one that [`Self::spawn`] starts.
    fn may_await_spawned(&self) -> bool {
        true
    }
    /// Asks one peer, once. The error [`Unreachable`](crate::ErrorCode::Unreachable) means that another may do better.
    async fn exchange(&self, choice: PeerChoice, request: &ClientRequest, timeout: Duration) -> Reply;
}

/// Which of its peers a transport should ask.
#[derive(Clone, Copy, Default)]
pub(crate) struct PeerChoice {
    /// The peer to start from, if the transport can reach it.
    pub leader: Option<PeerId>,
    /// How many peers to go on from there. It rises as tries fail.
    pub rotation: usize,
}
