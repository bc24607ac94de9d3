//! Runs attempts at effects on the program's own runtime, well away from the node's thread.

use std::{collections::HashMap, ops::ControlFlow, panic::AssertUnwindSafe, sync::Arc, time::Duration};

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
/// For each name, so that a slow effect holds up no other. The rest wait in the runner's mailbox.
const MAX_AT_ONCE: usize = 64;

/// Hands each attempt to the runner for its effect's name.
pub(super) struct EffectDispatcher {
    runtime: Handle,
    done: UnboundedSender<Completion>,
    supervisor: Supervisor,
    /// The node asks only for effects that the program has a worker for, which bounds this.
    runners: HashMap<String, Mailbox<PendingAttempt>>,
}

impl EffectDispatcher {
    pub fn new(runtime: Handle, done: UnboundedSender<Completion>, supervisor: Supervisor) -> Self {
        Self { runtime, done, supervisor, runners: HashMap::new() }
    }

    pub fn perform(&mut self, attempt: EffectAttempt) {
        let runner = self.runners.entry(attempt.effect.method.to_string()).or_insert_with(|| {
            let slots = Arc::new(Semaphore::new(MAX_AT_ONCE));
            self.supervisor.start(EffectRunner { runtime: self.runtime.clone(), slots })
        });
        // The node's thread must not wait. An attempt that is refused reports that, and is made again later.
        runner.try_send(PendingAttempt { attempt, result: None, done: self.done.clone() });
    }
}

/// Starts the attempts at one effect in the order in which they came. Its end ends those under way.
struct EffectRunner {
    runtime: Handle,
    slots: Arc<Semaphore>,
}

impl Supervised for EffectRunner {
    type Message = PendingAttempt;
    type State = JoinSet<()>;
    /// Several times what one shard may have outstanding.
    const MAILBOX_SIZE: usize = 65_536;
    const ON_PANIC: PanicPolicy = PanicPolicy::Restart;

    async fn handle(
        &self,
        under_way: &mut JoinSet<()>,
        _: &Mailbox<PendingAttempt>,
        pending: PendingAttempt,
    ) -> ControlFlow<()> {
        let slot = self.slots.clone().acquire_owned().await;
        while under_way.try_join_next().is_some() {}
        let EffectAttempt { effect, attempt, .. } = &pending.attempt;
        let span =
            tracing::debug_span!(parent: None, "effect", name = ?effect.method, attempt = attempt.number);
        let task = async move {
            let _slot = slot;
            pending.run().await;
        };
        under_way.spawn_on(task.instrument(span), &self.runtime);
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
                Err(EffectError::retry("too many attempts were waiting, or the peer had an internal error"))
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
    async fn an_attempt_beyond_the_bound_is_to_be_tried_again_and_other_effects_go_on() {
        let mut effects = EffectsFixture::new();
        let bound = EffectRunner::MAILBOX_SIZE as u64;
        (0..=bound).for_each(|request_id| effects.perform(request_id, "mail", "hang"));
        effects.expect(bound, "too many attempts").await;
        effects.perform(bound + 1, "print", "printed");
        effects.expect(bound + 1, "printed").await;
    }

    #[tokio::test]
    async fn a_runner_that_panics_has_its_attempts_tried_again_and_is_restarted() {
        let mut effects = EffectsFixture::new();
        effects.perform(1, "mail", "hang");
        effects.dispatcher.runners["mail"].plant_panic();
        effects.expect(1, "too many attempts were waiting, or the peer had an internal error").await;
        // Lets the supervisor hear of the panic.
        tokio::task::yield_now().await;
        effects.perform(2, "mail", "sent");
        effects.expect(2, "sent").await;
    }
}
