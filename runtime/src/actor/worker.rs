//! Work outside the replicated world, such as HTTP requests and mail.

use std::{fmt, marker::PhantomData};

use async_trait::async_trait;
use bytes::Bytes;

use super::{
    Effect,
    support::{brief, to_json},
};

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

/// Which try at which effect this is.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Attempt {
    /// The same for every try at this effect, on any peer. Pass it on, so that the other side can drop repeats.
    pub idempotency_key: String,
    /// Counts from 1, and starts over with each leader.
    pub number: u32,
}

/// Why an attempt failed. Any error becomes one with `?`, and means "try again".
#[derive(Clone, Debug)]
pub struct EffectError {
    pub(crate) detail: String,
    pub(crate) is_final: bool,
}

impl EffectError {
    /// Asks for another attempt.
    pub fn retry(cause: impl fmt::Display) -> Self {
        Self { detail: brief(cause), is_final: false }
    }

    /// Ends the effect: the actor's callback gets the error [`crate::ErrorCode::EffectFailed`].
    pub fn give_up(cause: impl fmt::Display) -> Self {
        Self { detail: brief(cause), is_final: true }
    }
}

impl<T: std::error::Error> From<T> for EffectError {
    fn from(cause: T) -> Self {
        Self::retry(cause)
    }
}

/// A worker with its types erased.
#[async_trait]
pub(crate) trait Performer: Send + Sync {
    async fn perform(&self, effect: Bytes, attempt: Attempt) -> Result<Bytes, EffectError>;
}

pub(super) struct Typed<W, F>(pub W, pub PhantomData<fn(F)>);

#[async_trait]
impl<F: Effect, W: Worker<F>> Performer for Typed<W, F> {
    async fn perform(&self, effect: Bytes, attempt: Attempt) -> Result<Bytes, EffectError> {
        let output = self.0.perform(serde_json::from_slice(&effect)?, attempt).await?;
        to_json("the effect's output", &output).map(Bytes::from).map_err(EffectError::give_up)
    }
}
