//! The encoded messages that wait for one link. The driver fills the queue, and the link's task empties it.

use std::{
    mem,
    sync::{Arc, Mutex},
};

use momonga_base::{Contact, codec};
use momonga_model::sync::lock;
use momonga_node::Message;
use tokio::{sync::Notify, time::timeout};

use crate::{net::framing::FrameBuffer, server::handshake::IDLE_TIMEOUT};

/// A link with more than this unsent drops it all and connects afresh, as if the network had failed.
const MAX_QUEUED_BYTES: usize = codec::MAX_BYTES;
const CONGESTED_BYTES: usize = 8 << 20;

pub(super) struct LinkQueue {
    contents: Mutex<QueueContents>,
    filled: Notify,
}

struct QueueContents {
    to: Contact,
    bytes: FrameBuffer,
    /// Rises whenever messages are discarded. A connection carries those of one generation only, so it
    /// never skips a message, and one that is about to be ended takes none with it.
    generation: u64,
    /// It was empty for so long that its link has ended. It takes no more.
    is_closed: bool,
}

pub(super) enum Pushed {
    Queued,
    /// It is queued, but all earlier ones were discarded: they were too many, or the peer has moved.
    AfterDiscarding,
    /// It is not queued, and needs a new link.
    Closed,
}

/// Why a connection gets no more bytes from the queue.
pub(super) enum QueueEnd {
    Discarded,
    Closed,
}

impl LinkQueue {
    pub fn new(to: Contact, first: &Message) -> Self {
        let mut bytes = FrameBuffer::default();
        bytes.push(first);
        let contents = QueueContents { to, bytes, generation: 0, is_closed: false };
        Self { contents: Mutex::new(contents), filled: Notify::new() }
    }

    pub fn push(&self, to: &Contact, message: &Message) -> Pushed {
        let mut contents = lock(&self.contents);
        if contents.is_closed {
            return Pushed::Closed;
        }
        let has_moved = to.incarnation > contents.to.incarnation
            && mem::replace(&mut contents.to, to.clone()).address != to.address;
        let must_discard = has_moved || contents.bytes.len() > MAX_QUEUED_BYTES;
        if must_discard {
            contents.discard();
        }
        if contents.bytes.is_empty() {
            self.filled.notify_one();
        }
        contents.bytes.push(message);
        if must_discard { Pushed::AfterDiscarding } else { Pushed::Queued }
    }

    /// The caller must report the loss.
    pub fn discard(&self) {
        lock(&self.contents).discard();
    }

    pub fn generation(&self) -> u64 {
        lock(&self.contents).generation
    }

    pub fn is_closed(&self) -> bool {
        lock(&self.contents).is_closed
    }

    pub fn is_congested(&self) -> bool {
        lock(&self.contents).bytes.len() > CONGESTED_BYTES
    }

    /// Waits until there is something to send, and returns where to.
    pub async fn destination(&self, generation: u64) -> Result<Arc<str>, QueueEnd> {
        self.when_filled(generation, |contents| contents.to.address.clone()).await
    }

    /// Waits until there is something to send, and takes it all.
    pub async fn take(&self, generation: u64) -> Result<Vec<u8>, QueueEnd> {
        self.when_filled(generation, |contents| contents.bytes.take()).await
    }

    /// Closes the queue if nothing comes.
    async fn when_filled<T>(
        &self,
        generation: u64,
        read: fn(&mut QueueContents) -> T,
    ) -> Result<T, QueueEnd> {
        let mut is_idle = false;
        loop {
            {
                let mut contents = lock(&self.contents);
                if contents.generation != generation {
                    return Err(QueueEnd::Discarded);
                }
                if !contents.bytes.is_empty() {
                    return Ok(read(&mut contents));
                }
                if is_idle {
                    contents.is_closed = true;
                    return Err(QueueEnd::Closed);
                }
            }
            is_idle = timeout(IDLE_TIMEOUT, self.filled.notified()).await.is_err();
        }
    }
}

impl QueueContents {
    fn discard(&mut self) {
        self.bytes = FrameBuffer::default();
        self.generation += 1;
    }
}
