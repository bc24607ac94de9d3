//! A bound in front of a ractor mailbox, which has none of its own.

use std::{
    io,
    panic::AssertUnwindSafe,
    sync::{Arc, Mutex},
};

use futures_util::FutureExt;
use momonga_model::sync::lock;
use ractor::ActorRef;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    task::AbortHandle,
};
use tracing::{Instrument, Span};

/// The only way to send to a supervised actor. It stays valid when the actor is restarted.
///
/// At the bound, [`Mailbox::send`] waits and [`Mailbox::try_send`] refuses. A message is dropped
/// if its actor has ended, or panics before it gets to it.
pub(crate) struct Mailbox<M> {
    actor: Arc<Mutex<Option<ActorRef<MailboxEntry<M>>>>>,
    room: Arc<Semaphore>,
    span: Span,
}

pub(super) enum MailboxEntry<M> {
    /// With its place in the mailbox.
    Message(M, OwnedSemaphorePermit),
    #[cfg(test)]
    PlantedPanic,
}

impl<M> MailboxEntry<M> {
    /// Frees its place.
    pub fn into_message(self) -> M {
        match self {
            Self::Message(message, _place) => message,
            #[cfg(test)]
            Self::PlantedPanic => panic!("a planted panic"),
        }
    }
}

impl<M> Clone for Mailbox<M> {
    fn clone(&self) -> Self {
        Self { actor: self.actor.clone(), room: self.room.clone(), span: self.span.clone() }
    }
}

impl<M: Send + 'static> Mailbox<M> {
    pub(super) fn new(size: usize, span: Span) -> Self {
        Self { actor: Arc::default(), room: Arc::new(Semaphore::new(size)), span }
    }

    /// From now on, messages go to the actor that `spawn` returns. Any that it sends itself wait for that.
    pub(super) fn attach(&self, spawn: impl FnOnce() -> ActorRef<MailboxEntry<M>>) {
        let mut actor = lock(&self.actor);
        *actor = Some(spawn());
    }

    pub(super) fn span(&self) -> Span {
        self.span.clone()
    }

    /// Waits for room. Those who wait get in first come, first served.
    pub async fn send(&self, message: M) {
        if let Ok(place) = self.room.clone().acquire_owned().await {
            self.deliver(MailboxEntry::Message(message, place));
        }
    }

    /// Returns false, and drops the message, if there is no room or no actor.
    pub fn try_send(&self, message: M) -> bool {
        self.room
            .clone()
            .try_acquire_owned()
            .is_ok_and(|place| self.deliver(MailboxEntry::Message(message, place)))
    }

    /// If there is only one sender, its next [`Mailbox::try_send`] then finds room too.
    pub fn has_room(&self) -> bool {
        self.room.available_permits() > 0
    }

    /// Runs `work` as a task, so that traffic bypasses the mailbox and the actor is free for messages.
    ///
    /// Its result comes back as one message. A panic ends only the task, and comes back as an error.
    pub fn spawn<T: Send>(
        &self,
        work: impl Future<Output = io::Result<T>> + Send + 'static,
        to_message: impl FnOnce(io::Result<T>) -> M + Send + 'static,
    ) -> AbortOnDrop {
        let mailbox = self.clone();
        let task = async move {
            let result = AssertUnwindSafe(work).catch_unwind().await.unwrap_or_else(|_| {
                tracing::error!("a task of the peer failed, and its connection is closed");
                Err(io::Error::other("its task panicked"))
            });
            mailbox.send(to_message(result)).await;
        };
        AbortOnDrop(tokio::spawn(task.instrument(self.span())).abort_handle())
    }

    fn deliver(&self, entry: MailboxEntry<M>) -> bool {
        lock(&self.actor).as_ref().is_some_and(|actor| actor.cast(entry).is_ok())
    }

    /// The actor panics once it has handled the messages before this.
    #[cfg(test)]
    pub fn plant_panic(&self) {
        assert!(self.deliver(MailboxEntry::PlantedPanic));
    }

    /// The mailbox is full until the result is dropped.
    #[cfg(test)]
    pub fn fill(&self) -> OwnedSemaphorePermit {
        self.room.clone().try_acquire_many_owned(self.room.available_permits() as u32).unwrap()
    }
}

/// Ends a task when it is dropped. On a runtime with one thread, the task never runs again after that.
pub(crate) struct AbortOnDrop(AbortHandle);

impl Drop for AbortOnDrop {
    fn drop(&mut self) {
        self.0.abort();
    }
}
