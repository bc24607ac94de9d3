//! Runs the long-lived parts of a peer as ractor actors, and decides what follows when one panics.
//!
//! | Actor | One for each | When its mailbox is full | After a panic |
//! |---|---|---|---|
//! | `OutboundLink` | peer and lane in use | the message is redundant, or waits | restarted; reports `LinkDown` |
//! | `LinkListener` | peer | new links wait | restarted; its links close, and their senders report that |
//! | `EffectRunner` | name of an effect | attempts wait, and go with the next batch | restarted; its attempts are tried again |
//! | `FramedSession` | connection of a Rust client | the message waits | ended; the client connects again |
//!
//! A message costs about a microsecond and an allocation, so none is sent for a call, a log entry or a
//! frame. An actor decides when a connection begins and ends; a task that it owns moves the bytes.
//!
//! The node and the work threads are not actors. Every call passes through them, and the peer cannot run
//! without them, so their panic stops it.

use std::{
    collections::BTreeMap,
    ops::ControlFlow,
    sync::{Arc, Mutex},
    time::Duration,
};

use momonga_model::sync::lock;
use ractor::{Actor, ActorCell, ActorId, ActorProcessingErr, ActorRef, ActorRuntime, SupervisionEvent};
use tracing::{Instrument, Span};

use crate::server::mailbox::{Mailbox, MailboxEntry};

/// Keeps an actor that panics at once from taking up its thread.
const RESTART_DELAY: Duration = Duration::from_millis(100);
/// Actors have no names, because those are global and a process may hold several peers.
const UNNAMED: &str = "only an actor with a name can fail to register";

/// An actor under a [`Supervisor`]. `Self` holds what outlasts a panic.
pub(crate) trait Supervised: Send + Sync + 'static {
    type Message: Send + 'static;
    /// Dropped when the actor ends or panics, and with it the tasks that it owns.
    type State: Default + Send + 'static;
    const MAILBOX_SIZE: usize;
    const ON_PANIC: PanicPolicy;

    /// Covers the actor and its tasks.
    fn span(&self) -> Span {
        Span::none()
    }

    /// Runs before the first message, and again after each restart.
    fn start(
        &self,
        _: &mut Self::State,
        _: &Mailbox<Self::Message>,
        _is_restart: bool,
    ) -> impl Future<Output = ()> + Send {
        async {}
    }

    /// `Break` ends the actor for good.
    fn handle(
        &self,
        state: &mut Self::State,
        mailbox: &Mailbox<Self::Message>,
        message: Self::Message,
    ) -> impl Future<Output = ControlFlow<()>> + Send;
}

/// What becomes of an actor that panics. No other actor is affected.
pub(crate) enum PanicPolicy {
    /// It starts again after [`RESTART_DELAY`], with a new state and an empty mailbox, however often it fails.
    Restart,
    End,
}

/// How to start each actor again, of those whose policy says so.
type Restarts = Arc<Mutex<BTreeMap<ActorId, Box<dyn FnOnce(&Supervisor) + Send>>>>;

/// The parent of all actors on one tokio runtime. It takes no messages, only ractor's supervision events.
#[derive(Clone)]
pub(crate) struct Supervisor {
    cell: ActorCell,
    restarts: Restarts,
}

impl Supervisor {
    /// It runs until [`Supervisor::stop`], or the end of the current runtime.
    pub fn new() -> Self {
        let restarts = Restarts::default();
        let (actor, _) =
            ActorRuntime::spawn_instant(None, SupervisorActor(restarts.clone()), ()).expect(UNNAMED);
        Self { cell: actor.get_cell(), restarts }
    }

    /// The mailbox takes messages at once. If the supervisor has stopped, the actor never runs.
    pub fn start<A: Supervised>(&self, actor: A) -> Mailbox<A::Message> {
        let mailbox = Mailbox::new(A::MAILBOX_SIZE, actor.span());
        self.spawn(Arc::new(actor), &mailbox, false);
        mailbox
    }

    /// Kills all its actors.
    pub async fn stop(&self) {
        _ = self.cell.kill_and_wait(None).await;
        lock(&self.restarts).clear();
    }

    fn spawn<A: Supervised>(&self, actor: Arc<A>, mailbox: &Mailbox<A::Message>, is_restart: bool) {
        // Locked first, so that the actor cannot be reported as failed before it is listed.
        let mut restarts = lock(&self.restarts);
        mailbox.attach(|| {
            let child = ChildActor { actor: actor.clone(), mailbox: mailbox.clone(), is_restart };
            let (child, _) =
                ActorRuntime::spawn_linked_instant(None, child, (), self.cell.clone()).expect(UNNAMED);
            if matches!(A::ON_PANIC, PanicPolicy::Restart) {
                let mailbox = mailbox.clone();
                restarts.insert(
                    child.get_id(),
                    Box::new(move |supervisor| supervisor.spawn(actor, &mailbox, true)),
                );
            }
            child
        });
    }
}

struct SupervisorActor(Restarts);

impl Actor for SupervisorActor {
    type Msg = ();
    type State = ();
    type Arguments = ();

    async fn pre_start(&self, _: ActorRef<()>, (): ()) -> Result<(), ActorProcessingErr> {
        Ok(())
    }

    /// Without this, ractor would stop the supervisor and all its children when one of them ends.
    async fn handle_supervisor_evt(
        &self,
        me: ActorRef<()>,
        event: SupervisionEvent,
        (): &mut (),
    ) -> Result<(), ActorProcessingErr> {
        match event {
            SupervisionEvent::ActorFailed(child, cause) => {
                let restart = lock(&self.0).remove(&child.get_id());
                if let Some(restart) = restart {
                    tracing::error!(%cause, "a part of the peer failed, and is started again");
                    restart(&Supervisor { cell: me.get_cell(), restarts: self.0.clone() });
                } else {
                    tracing::error!(%cause, "a part of the peer failed, and is ended");
                }
            }
            SupervisionEvent::ActorTerminated(child, ..) => _ = lock(&self.0).remove(&child.get_id()),
            _ => {}
        }
        Ok(())
    }
}

/// One run of a [`Supervised`] actor.
struct ChildActor<A: Supervised> {
    actor: Arc<A>,
    mailbox: Mailbox<A::Message>,
    is_restart: bool,
}

impl<A: Supervised> Actor for ChildActor<A> {
    type Msg = MailboxEntry<A::Message>;
    type State = A::State;
    type Arguments = ();

    /// ractor tells the supervisor of no panic here, so the work is left to `post_start`.
    async fn pre_start(&self, _: ActorRef<Self::Msg>, (): ()) -> Result<A::State, ActorProcessingErr> {
        Ok(A::State::default())
    }

    async fn post_start(
        &self,
        _: ActorRef<Self::Msg>,
        state: &mut A::State,
    ) -> Result<(), ActorProcessingErr> {
        if self.is_restart {
            tokio::time::sleep(RESTART_DELAY).await;
        }
        self.actor.start(state, &self.mailbox, self.is_restart).instrument(self.mailbox.span()).await;
        Ok(())
    }

    async fn handle(
        &self,
        me: ActorRef<Self::Msg>,
        entry: Self::Msg,
        state: &mut A::State,
    ) -> Result<(), ActorProcessingErr> {
        let handled = self.actor.handle(state, &self.mailbox, entry.into_message());
        if handled.instrument(self.mailbox.span()).await.is_break() {
            // ractor would keep the state until the supervisor has heard of the end.
            *state = A::State::default();
            me.stop(None);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::sync::mpsc;

    use super::*;

    /// Tells the sum so far at its start and after each message. It ends at a 0.
    struct Adder<const RESTARTS: bool>(mpsc::UnboundedSender<u32>);

    impl<const RESTARTS: bool> Supervised for Adder<RESTARTS> {
        type Message = u32;
        type State = u32;
        const MAILBOX_SIZE: usize = 2;
        const ON_PANIC: PanicPolicy = if RESTARTS { PanicPolicy::Restart } else { PanicPolicy::End };

        async fn start(&self, sum: &mut u32, _: &Mailbox<u32>, _: bool) {
            self.0.send(*sum).unwrap();
        }

        async fn handle(&self, sum: &mut u32, _: &Mailbox<u32>, number: u32) -> ControlFlow<()> {
            if number == 0 {
                return ControlFlow::Break(());
            }
            *sum += number;
            self.0.send(*sum).unwrap();
            ControlFlow::Continue(())
        }
    }

    fn adder<const RESTARTS: bool>(supervisor: &Supervisor) -> (Mailbox<u32>, mpsc::UnboundedReceiver<u32>) {
        let (sender, sums) = mpsc::unbounded_channel();
        (supervisor.start(Adder::<RESTARTS>(sender)), sums)
    }

    async fn expect(sums: &mut mpsc::UnboundedReceiver<u32>, expected: &[Option<u32>]) {
        for expected in expected {
            assert_eq!(sums.recv().await, *expected);
        }
    }

    #[tokio::test]
    async fn a_full_mailbox_refuses_or_makes_its_sender_wait() {
        let (mailbox, mut sums) = adder::<true>(&Supervisor::new());
        assert_eq!([1, 2, 100].map(|number| mailbox.try_send(number)), [true, true, false]);
        assert!(mailbox.send(100).now_or_never().is_none());
        mailbox.send(4).await;
        expect(&mut sums, &[0, 1, 3, 7].map(Some)).await;
    }

    #[tokio::test]
    async fn an_actor_is_restarted_afresh_behind_the_same_mailbox_until_it_ends_well() {
        let (mailbox, mut sums) = adder::<true>(&Supervisor::new());
        for _ in 0..3 {
            expect(&mut sums, &[Some(0)]).await;
            assert!(mailbox.try_send(1));
            mailbox.plant_panic();
            // This one is lost, but its place is not.
            assert!(mailbox.try_send(100));
            expect(&mut sums, &[Some(1)]).await;
        }
        expect(&mut sums, &[Some(0)]).await;
        mailbox.send(0).await;
        expect(&mut sums, &[None]).await;
    }

    #[tokio::test]
    async fn a_panic_spares_the_other_actors_and_stopping_spares_none() {
        let supervisor = Supervisor::new();
        let (failing, mut failing_sums) = adder::<false>(&supervisor);
        let (other, mut other_sums) = adder::<true>(&supervisor);
        failing.plant_panic();
        expect(&mut failing_sums, &[Some(0), None]).await;
        other.send(5).await;
        expect(&mut other_sums, &[Some(0), Some(5)]).await;

        supervisor.stop().await;
        expect(&mut other_sums, &[None]).await;
        expect(&mut adder::<false>(&supervisor).1, &[None]).await;
    }

    #[tokio::test]
    async fn the_panic_of_a_task_reaches_its_actor_as_an_error() {
        let (mailbox, mut sums) = adder::<false>(&Supervisor::new());
        let _task = mailbox.spawn(async { panic!("a planted panic") }, |result| result.unwrap_or(9));
        expect(&mut sums, &[Some(0), Some(9)]).await;
    }
}
