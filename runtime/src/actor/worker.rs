//! Work outside the replicated world, such as HTTP requests and mail.

use std::{marker::PhantomData, sync::Arc};

use async_trait::async_trait;
use bytes::Bytes;
use momonga_model::{Attempt, EffectError, effect::ErasedWorker, method::output_json};

use crate::actor::effect::Effect;

/// Does effects on the leader's peer. It need not be deterministic, and may hold connections and secrets.
///
/// An effect is done at least once. It is tried again, with growing pauses, after an error, a panic,
/// a minute without a result, or a change of leader.
pub trait Worker<F: Effect>: Send + Sync + 'static {
    /// Makes one attempt. Implement it as an `async fn`.
    fn perform(
        &self,
        effect: F,
        attempt: Attempt,
    ) -> impl Future<Output = Result<F::Output, EffectError>> + Send;
}

/// Wraps a worker so that it takes and returns JSON.
pub(crate) fn erase<F: Effect>(worker: impl Worker<F>) -> Arc<dyn ErasedWorker> {
    Arc::new(JsonWorker(worker, PhantomData))
}

struct JsonWorker<W, F>(W, PhantomData<fn(F)>);

#[async_trait]
impl<F: Effect, W: Worker<F>> ErasedWorker for JsonWorker<W, F> {
    async fn perform(&self, effect: Bytes, attempt: Attempt) -> Result<Bytes, EffectError> {
        let output = self.0.perform(serde_json::from_slice(&effect)?, attempt).await?;
        output_json("the effect's output", &output).map(Bytes::from).map_err(EffectError::give_up)
    }
}
