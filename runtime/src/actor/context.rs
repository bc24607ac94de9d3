//! The types of a method's context and of a reply that it owes. The context's public methods are in `context_methods`.

use std::{fmt, marker::PhantomData, time::Duration};

#[cfg(not(target_family = "wasm"))]
use momonga_model::turn::Turn;
use momonga_model::{Error, action::ActorAction, method::MethodCall};
use serde::{Deserialize, Serialize};

#[cfg(target_family = "wasm")]
use crate::actor::guest_turn::Turn;
use crate::actor::outcome::Never;

/// A method takes this right after `self`: `&mut Context<Self>` to write, or `&Context<Self>` to read.
///
/// What a method asks of it happens only if the method succeeds, and is then as durable as the
/// actor's state. Asking for something past a limit fails the whole call.
pub struct Context<A> {
    pub(super) turn: Turn,
    actor: PhantomData<fn() -> A>,
}

/// A reply that is still owed. Get it from [`Context::later`], return it, and keep a copy for [`Context::reply`].
///
/// Later calls may return the same one, and all get the reply. Only the actor that made it can give that.
#[derive(Serialize, Deserialize)]
#[serde(transparent)]
pub struct Later<T, E = Never> {
    pub(super) id: u64,
    #[serde(skip)]
    result: PhantomData<fn() -> (T, E)>,
}

impl<A> Context<A> {
    pub(super) fn new(turn: Turn) -> Self {
        Self { turn, actor: PhantomData }
    }

    /// A number that no other write to this shard has, and that rises from one write to the next.
    pub(crate) fn serial(&self) -> u64 {
        self.turn.serial()
    }
}

impl<T, E> Later<T, E> {
    pub(super) fn new(id: u64) -> Self {
        Self { id, result: PhantomData }
    }
}

pub(super) fn set_timer(
    name: &str,
    delay: Duration,
    repeats: bool,
    message: Result<MethodCall, Error>,
) -> Result<ActorAction, Error> {
    let delay = delay.as_micros().div_ceil(1000).try_into().unwrap_or(u64::MAX);
    Ok(ActorAction::SetTimer { name: name.to_owned(), delay, repeats, message: message? })
}

impl<A> fmt::Debug for Context<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Context")
            .field("service", self.turn.service())
            .field("key", &self.turn.key())
            .finish_non_exhaustive()
    }
}

impl<T, E> Clone for Later<T, E> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T, E> Copy for Later<T, E> {}

impl<T, E> fmt::Debug for Later<T, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Later").field(&self.id).finish()
    }
}
