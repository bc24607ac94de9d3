//! A typed call or callback as a value, before it is made.

use std::{fmt, marker::PhantomData, sync::Arc, time::Duration};

use compact_str::CompactString;
use momonga_model::{
    Error,
    method::{MethodCall, output_json},
};
use serde::Serialize;

use crate::{Client, actor::outcome::Never};

/// Marks a reference that an actor has to itself.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Myself;

/// Marks a reference that an actor has to any actor.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Other;

impl From<Myself> for Other {
    fn from(_: Myself) -> Self {
        Self
    }
}

/// A call that has not been made yet. It yields a `T`, or the method's own error `E`.
///
/// From a [`Client`], `.await` it. In an actor, give it to the [`crate::Context`].
#[must_use = "a call does nothing until it is awaited, or given to the context"]
pub struct Call<T, E = Never, V = Client> {
    pub(crate) target: Target<V>,
    pub(crate) message: Result<MethodCall, Error>,
    pub(crate) writes: bool,
    pub(crate) timeout: Option<Duration>,
    pub(crate) stale: bool,
    pub(crate) idempotency_key: Option<String>,
    result: PhantomData<fn() -> (T, E)>,
}

impl<T, E, V> Call<T, E, V> {
    pub(crate) fn new(target: Target<V>, message: Result<MethodCall, Error>, writes: bool) -> Self {
        Self {
            target,
            message,
            writes,
            timeout: None,
            stale: false,
            idempotency_key: None,
            result: PhantomData,
        }
    }
}

impl<T, E> Call<T, E> {
    /// How long to keep trying: 5 seconds unless set, and 5 minutes at most.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }

    /// Makes your own repeats of this write run once too, even from another program.
    pub fn idempotency_key(self, key: impl Into<String>) -> Self {
        Self { idempotency_key: Some(key.into()), ..self }
    }

    /// Lets a read be answered by any member, with no majority, from a state that may be old.
    pub fn stale(self) -> Self {
        Self { stale: true, ..self }
    }
}

impl<T, E, V> fmt::Debug for Call<T, E, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Call")
            .field("service", &self.target.service)
            .field("key", &self.target.key)
            .finish_non_exhaustive()
    }
}

/// An actor's own method that waits for an [`Outcome`](crate::Outcome), with its other arguments filled in.
#[derive(Debug)]
#[must_use = "a callback does nothing until it is given to `call` or `perform`"]
pub struct Callback<O> {
    pub(crate) message: Result<MethodCall, Error>,
    outcome: PhantomData<fn(O)>,
}

impl<O> Callback<O> {
    pub(crate) fn new(message: Result<MethodCall, Error>) -> Self {
        Self { message, outcome: PhantomData }
    }
}

/// What a typed reference holds: which actor it names, and whether a client or an actor calls it. No part of the API.
#[derive(Clone, Debug)]
pub struct Target<V> {
    pub(crate) via: V,
    pub(crate) service: Arc<str>,
    pub(crate) key: CompactString,
}

#[allow(missing_docs)]
impl<V: Clone> Target<V> {
    pub fn call<T, E>(
        &self,
        method: &'static str,
        writes: bool,
        arguments: &impl Serialize,
    ) -> Call<T, E, V> {
        Call::new(self.clone(), encode_call(method, arguments), writes)
    }

    pub fn callback<O>(&self, method: &'static str, arguments: &impl Serialize) -> Callback<O> {
        Callback::new(encode_call(method, arguments))
    }
}

fn encode_call(method: &str, arguments: &impl Serialize) -> Result<MethodCall, Error> {
    Ok(MethodCall {
        method: method.into(),
        arguments: output_json("the JSON of the arguments", arguments)?.into(),
    })
}
