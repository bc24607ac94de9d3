//! Runs workers on the program's own runtime, well away from the node's thread.

use std::{collections::HashMap, sync::Arc, time::Duration};

use momonga_model::EffectError;
use momonga_node::{EffectAttempt, Event};
use tokio::{
    runtime::Handle,
    sync::{Semaphore, mpsc::UnboundedSender},
    task::JoinSet,
    time::timeout,
};

use crate::server::threads::Completion;

const ATTEMPT_TIMEOUT: Duration = Duration::from_secs(60);
/// For each kind of effect, so that a slow one holds up no other. The rest wait.
const MAX_AT_ONCE: usize = 64;

/// Dropping it ends the attempts under way.
pub(super) struct EffectDispatcher {
    runtime: Handle,
    done: UnboundedSender<Completion>,
    slots: HashMap<String, Arc<Semaphore>>,
    tasks: JoinSet<()>,
}

impl EffectDispatcher {
    pub fn new(runtime: Handle, done: UnboundedSender<Completion>) -> Self {
        Self { runtime, done, slots: HashMap::new(), tasks: JoinSet::new() }
    }

    pub fn perform(&mut self, EffectAttempt { request_id, worker, effect, attempt, wanted }: EffectAttempt) {
        while self.tasks.try_join_next().is_some() {}
        let slots = self
            .slots
            .entry(effect.method.into())
            .or_insert_with(|| Arc::new(Semaphore::new(MAX_AT_ONCE)))
            .clone();
        let done = self.done.clone();
        let task = async move {
            let _slot = slots.acquire().await;
            if wanted.strong_count() == 0 {
                return;
            }
            // A task of its own, so that a panic comes back as a result.
            let mut own = JoinSet::new();
            own.spawn(
                async move { timeout(ATTEMPT_TIMEOUT, worker.perform(effect.arguments, attempt)).await },
            );
            let result = match own.join_next().await {
                Some(Ok(Ok(result))) => result,
                Some(Ok(Err(_))) => Err(EffectError::retry("the worker took over a minute")),
                _ => Err(EffectError::retry("the worker panicked")),
            };
            _ = done.send(Ok(vec![Event::Performed { request_id, result }]));
        };
        self.tasks.spawn_on(task, &self.runtime);
    }
}
