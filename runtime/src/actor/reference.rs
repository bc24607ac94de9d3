//! Typed references to services and actors, and the calls that they make.

use std::{fmt, marker::PhantomData, sync::Arc, time::Duration};

use momonga_model::{
    Applied, Error, ErrorCode,
    error::ErrorExt,
    method::{MethodCall, Reply, brief},
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{
    actor::{Actor, support::Target},
    client::Client,
};

/// A service of actors `A`, from [`Client::service`] or [`crate::Context::service`].
pub struct Service<A, V = Client> {
    pub(crate) via: V,
    pub(crate) name: Arc<str>,
    actor: PhantomData<fn() -> A>,
}

impl<A: Actor, V: Clone> Service<A, V> {
    pub(crate) fn new(via: V, name: &str) -> Self {
        Self { via, name: name.into(), actor: PhantomData }
    }

    /// The actor with this key. Every key has one, which starts as `A::default()`.
    pub fn actor(&self, key: impl Into<String>) -> A::Ref<V> {
        A::reference(Target { via: self.via.clone(), service: self.name.clone(), key: key.into().into() })
    }
}

impl<A, V: Clone> Clone for Service<A, V> {
    fn clone(&self) -> Self {
        Self { via: self.via.clone(), name: self.name.clone(), actor: PhantomData }
    }
}

impl<A, V> fmt::Debug for Service<A, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Service").field(&self.name).finish()
    }
}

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

/// An actor's own method that waits for an [`Outcome`], with its other arguments filled in.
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

/// How a call or an effect ended. An `#[internal]` method with this as its last argument is a callback.
pub type Outcome<T, E = Never> = Result<T, CallError<E>>;

/// The error of a method that has none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Never {}

/// Why a typed call failed.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CallError<E = Never> {
    /// The method returned this error, and the actor is unchanged.
    Refused(E),
    /// The call did not get that far, or its answer did not come back.
    Failed(Error),
}

impl<E> CallError<E> {
    /// Whether the call may have taken effect.
    pub fn applied(&self) -> Applied {
        match self {
            Self::Refused(_) => Applied::No,
            Self::Failed(error) => error.applied(),
        }
    }
}

impl<E: DeserializeOwned> CallError<E> {
    pub(crate) fn decode<T: DeserializeOwned>(reply: Reply) -> Outcome<T, E> {
        match reply {
            Ok(json) => serde_json::from_slice(&json).map_err(|cause| {
                let detail = format!(
                    "the reply is not of the expected type ({}); check the service's kind and version",
                    brief(cause)
                );
                Self::Failed(Error::new(ErrorCode::BadReply, detail).maybe_applied(true))
            }),
            Err(error) => {
                let own = error.actor_error().and_then(|json| serde_json::from_str(json).ok());
                Err(own.map_or(Self::Failed(error), Self::Refused))
            }
        }
    }
}

impl<E: fmt::Debug> fmt::Display for CallError<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Refused(error) => write!(f, "the actor refused the call: {error:?}"),
            Self::Failed(error) => error.fmt(f),
        }
    }
}

impl<E: fmt::Debug> std::error::Error for CallError<E> {}
