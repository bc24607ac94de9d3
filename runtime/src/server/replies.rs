//! Carries replies from the node's thread to those who wait for them.
//!
//! Waking another thread costs more than a call does, so a reader is woken once for a batch of replies.

use std::{
    mem,
    sync::{Arc, Mutex},
};

use momonga_model::{Error, ErrorCode, error::ErrorExt, method::Reply, sync::lock, window::Window};
use tokio::sync::Notify;

pub(crate) fn stopped() -> Error {
    Error::new(ErrorCode::Stopped, "this peer has stopped; use another")
}

/// Collects the replies for one reader, under the numbers that it gave its requests.
#[derive(Default)]
pub(crate) struct ReplyQueue {
    replies: Mutex<Vec<(u64, Reply)>>,
    filled: Notify,
}

impl ReplyQueue {
    pub fn slot(self: &Arc<Self>, number: u64) -> ReplySlot {
        ReplySlot { queue: Some(self.clone()), number }
    }

    /// At least one reply. Loses nothing if it is cancelled.
    pub async fn take(&self) -> Vec<(u64, Reply)> {
        loop {
            let replies = mem::take(&mut *lock(&self.replies));
            if !replies.is_empty() {
                return replies;
            }
            self.filled.notified().await;
        }
    }

    fn wake(&self) {
        self.filled.notify_one();
    }
}

/// Where one reply goes. If it is dropped unused, the reply is that the peer has stopped.
pub(crate) struct ReplySlot {
    queue: Option<Arc<ReplyQueue>>,
    number: u64,
}

impl ReplySlot {
    /// Replies at once, to a request that never reached the node.
    pub fn refuse(mut self, error: Error) {
        self.fill(Err(error)).inspect(|queue| queue.wake());
    }

    /// Returns the queue if it was empty, since its reader must then be woken.
    fn fill(&mut self, reply: Reply) -> Option<Arc<ReplyQueue>> {
        self.queue.take().filter(|queue| {
            let mut replies = lock(&queue.replies);
            replies.push((self.number, reply));
            replies.len() == 1
        })
    }
}

impl Drop for ReplySlot {
    fn drop(&mut self) {
        if self.queue.is_some() {
            self.fill(Err(stopped().maybe_applied(true))).inspect(|queue| queue.wake());
        }
    }
}

/// The requests that the node has taken and not yet answered.
#[derive(Default)]
pub(super) struct OpenRequests {
    slots: Window<ReplySlot>,
    last: u64,
    to_wake: Vec<Arc<ReplyQueue>>,
}

impl OpenRequests {
    pub fn admit(&mut self, slot: ReplySlot) -> u64 {
        self.last += 1;
        self.slots.insert(self.last, slot);
        self.last
    }

    /// The reader is not woken before [`OpenRequests::wake`].
    pub fn respond(&mut self, client: u64, reply: Reply) {
        self.to_wake.extend(self.slots.remove(client).and_then(|mut slot| slot.fill(reply)));
    }

    pub fn wake(&mut self) {
        self.to_wake.drain(..).for_each(|queue| queue.wake());
    }
}

impl Drop for OpenRequests {
    fn drop(&mut self) {
        self.wake();
    }
}
