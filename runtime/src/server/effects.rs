//! Runs attempts at effects on the program's own runtime, well away from the node's thread.

use std::{collections::HashMap, mem, ops::ControlFlow, panic::AssertUnwindSafe, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::FutureExt;
use momonga_model::EffectError;
use momonga_node::{EffectAttempt, Event};
use tokio::{
    runtime::Handle,
    sync::{Semaphore, mpsc::UnboundedSender},
    task::JoinSet,
    time::timeout,
};
use tracing::Instrument;

use crate::server::{
    mailbox::Mailbox,
    supervisor::{PanicPolicy, Supervised, Supervisor},
    threads::Completion,
};

const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(60);
/// For each name, so that a slow effect holds up no other. The rest wait for a slot, in order.
const MAX_AT_ONCE: usize = 64;

/// Hands each attempt to the runner for its effect's name.
pub(super) struct EffectDispatcher {
    runtime: Handle,
    done: UnboundedSender<Completion>,
    supervisor: Supervisor,
    /// The node asks only for effects that the program has a worker for, which bounds this.
    runners: HashMap<String, RunnerHandle>,
}

struct RunnerHandle {
    mailbox: Mailbox<Vec<PendingAttempt>>,
    /// For its next message. There is one for each job at most, so the shards' outboxes bound this.
    unsent: Vec<PendingAttempt>,
}

impl EffectDispatcher {
    pub fn new(runtime: Handle, done: UnboundedSender<Completion>, supervisor: Supervisor) -> Self {
        Self { runtime, done, supervisor, runners: HashMap::new() }
    }

    pub fn perform(&mut self, attempt: EffectAttempt) {
        let runner = self.runners.entry(attempt.effect.method.to_string()).or_insert_with(|| {
            let slots = Arc::new(Semaphore::new(MAX_AT_ONCE));
            let mailbox = self.supervisor.start(EffectRunner { runtime: self.runtime.clone(), slots });
            RunnerHandle { mailbox, unsent: Vec::new() }
        });
        runner.unsent.push(PendingAttempt { attempt, result: None, done: self.done.clone() });
    }

    /// Sends each runner one message for the whole batch of events.
    ///
    /// The node's thread must not wait, and a refusal would count as a failed attempt. So what finds a mailbox full
    /// stays here until the next flush.
    pub fn flush(&mut self) {
        for RunnerHandle { mailbox, unsent } in self.runners.values_mut() {
            if !unsent.is_empty() && mailbox.has_room() {
                mailbox.try_send(mem::take(unsent));
            }
        }
    }
}

/// Starts the attempts at one effect in the order in which they came. Its end ends those under way.
struct EffectRunner {
    runtime: Handle,
    slots: Arc<Semaphore>,
}

impl Supervised for EffectRunner {
    type Message = Vec<PendingAttempt>;
    type State = JoinSet<()>;
    /// It never waits for a worker, so it keeps up.
    const MAILBOX_SIZE: usize = 4;
    const ON_PANIC: PanicPolicy = PanicPolicy::Restart;

    async fn handle(
        &self,
        under_way: &mut JoinSet<()>,
        _: &Mailbox<Self::Message>,
        attempts: Self::Message,
    ) -> ControlFlow<()> {
        while under_way.try_join_next().is_some() {}
        for pending in attempts {
            let EffectAttempt { effect, attempt, .. } = &pending.attempt;
            let span =
                tracing::debug_span!(parent: None, "effect", name = ?effect.method, attempt = attempt.number);
            // A slot passes from one attempt to the next on the program's runtime, without this thread.
            let slots = self.slots.clone();
            let task = async move {
                let _slot = slots.acquire().await;
                pending.run().await;
            };
            under_way.spawn_on(task.instrument(span), &self.runtime);
        }
        ControlFlow::Continue(())
    }
}

/// An attempt whose result the node waits for. It reports when it is dropped, so that none is lost.
struct PendingAttempt {
    attempt: EffectAttempt,
    result: Option<Result<Bytes, EffectError>>,
    done: UnboundedSender<Completion>,
}

impl PendingAttempt {
    fn is_wanted(&self) -> bool {
        self.attempt.wanted.strong_count() > 0
    }

    async fn run(mut self) {
        if !self.is_wanted() {
            return;
        }
        let EffectAttempt { worker, effect, attempt, .. } = &self.attempt;
        let work = async { worker.perform(effect.arguments.clone(), attempt.clone()).await };
        let result = match AssertUnwindSafe(timeout(ATTEMPT_TIMEOUT, work)).catch_unwind().await {
            Ok(Ok(result)) => result,
            Ok(Err(_)) => Err(EffectError::retry("the worker took over a minute")),
            Err(_) => Err(EffectError::retry("the worker panicked")),
        };
        self.result = Some(result);
    }
}

impl Drop for PendingAttempt {
    fn drop(&mut self) {
        if self.is_wanted() {
            let dropped = || {
                Err(EffectError::retry(
                    "it was cancelled, by an internal error or because the runtime that started the peer has shut down",
                ))
            };
            let result = self.result.take().unwrap_or_else(dropped);
            // This fails only while the peer is stopping.
            _ = self.done.send(Ok(vec![Event::Performed { request_id: self.attempt.request_id, result }]));
        }
    }
}

#[cfg(test)]
mod tests {
    use async_trait::async_trait;
    use momonga_model::{
        Attempt,
        effect::{EffectErrorExt, ErasedWorker, first_attempt},
        method::MethodCall,
    };
    use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

    use super::*;

    /// Does what its arguments say.
    struct Obedient;

    #[async_trait]
    impl ErasedWorker for Obedient {
        async fn perform(&self, arguments: Bytes, _: Attempt) -> Result<Bytes, EffectError> {
            match &arguments[..] {
                b"panic" => panic!("a planted panic"),
                b"hang" => std::future::pending().await,
                _ => Ok(arguments),
            }
        }
    }

    struct EffectsFixture {
        dispatcher: EffectDispatcher,
        completions: UnboundedReceiver<Completion>,
        wanted: Arc<()>,
    }

    impl EffectsFixture {
        fn new() -> Self {
            let (done, completions) = unbounded_channel();
            let dispatcher = EffectDispatcher::new(Handle::current(), done, Supervisor::new());
            Self { dispatcher, completions, wanted: Arc::default() }
        }

        fn perform(&mut self, request_id: u64, name: &str, arguments: &'static str) {
            self.dispatcher.perform(EffectAttempt {
                request_id,
                worker: Arc::new(Obedient),
                effect: MethodCall { method: name.into(), arguments: arguments.into() },
                attempt: first_attempt(0),
                wanted: Arc::downgrade(&self.wanted),
            });
            self.dispatcher.flush();
        }

        /// The next result must be this attempt's, and begin with this output or this cause to try again.
        async fn expect(&mut self, expected_id: u64, beginning: &str) {
            let event = self.completions.recv().await.unwrap().unwrap().remove(0);
            let Event::Performed { request_id, result } = event else { panic!("not a result") };
            assert!(!result.as_ref().is_err_and(EffectError::is_final));
            let text = result.map_or_else(
                |error| error.detail().into(),
                |output| String::from_utf8(output.into()).unwrap(),
            );
            assert!(request_id == expected_id && text.starts_with(beginning), "{request_id}: {text}");
        }
    }

    #[tokio::test]
    async fn a_worker_that_panics_fails_only_its_own_attempt() {
        let mut effects = EffectsFixture::new();
        effects.perform(1, "mail", "hang");
        effects.perform(2, "mail", "panic");
        effects.expect(2, "the worker panicked").await;
        effects.perform(3, "mail", "sent");
        effects.expect(3, "sent").await;
    }

    #[tokio::test]
    async fn an_attempt_that_finds_the_mailbox_full_waits_and_other_effects_go_on() {
        let mut effects = EffectsFixture::new();
        effects.perform(1, "mail", "first");
        effects.expect(1, "first").await;
        let full = effects.dispatcher.runners["mail"].mailbox.fill();
        effects.perform(2, "mail", "second");
        effects.perform(3, "print", "printed");
        effects.expect(3, "printed").await;
        drop(full);
        effects.dispatcher.flush();
        effects.expect(2, "second").await;
    }

    #[tokio::test]
    async fn attempts_beyond_the_slots_wait_without_failing() {
        let mut effects = EffectsFixture::new();
        (0..MAX_AT_ONCE as u64).for_each(|request_id| effects.perform(request_id, "mail", "hang"));
        effects.perform(100, "mail", "would be sent");
        tokio::task::yield_now().await;
        effects.perform(101, "print", "printed");
        effects.expect(101, "printed").await;
        assert!(effects.dispatcher.runners["mail"].unsent.is_empty() && effects.completions.is_empty());
    }

    #[tokio::test]
    async fn a_runner_that_panics_has_its_attempts_tried_again_and_is_restarted() {
        let mut effects = EffectsFixture::new();
        effects.perform(1, "mail", "hang");
        effects.dispatcher.runners["mail"].mailbox.plant_panic();
        effects.expect(1, "it was cancelled").await;
        // Lets the supervisor hear of the panic.
        tokio::task::yield_now().await;
        effects.perform(2, "mail", "sent");
        effects.expect(2, "sent").await;
    }
}
