//! Work outside the replicated state, as the platform hands it to a worker.

use std::fmt;

use async_trait::async_trait;
use bytes::Bytes;

use crate::method::brief;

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
    detail: String,
    is_final: bool,
}

impl EffectError {
    /// Asks for another attempt.
    pub fn retry(cause: impl fmt::Display) -> Self {
        Self { detail: brief(cause), is_final: false }
    }

    /// Ends the effect: the actor's callback gets the error [`EffectFailed`](crate::ErrorCode::EffectFailed).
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
pub trait ErasedWorker: Send + Sync {
    async fn perform(&self, effect: Bytes, attempt: Attempt) -> Result<Bytes, EffectError>;
}

/// What a worker has said, which users do not read back.
pub trait EffectErrorExt {
    fn detail(&self) -> &str;
    /// Whether the worker has given up.
    fn is_final(&self) -> bool;
}

#[doc(hidden)]
impl EffectErrorExt for EffectError {
    fn detail(&self) -> &str {
        &self.detail
    }

    fn is_final(&self) -> bool {
        self.is_final
    }
}

pub fn first_attempt(idempotency_key: u128) -> Attempt {
    Attempt { idempotency_key: format!("{idempotency_key:032x}"), number: 1 }
}
