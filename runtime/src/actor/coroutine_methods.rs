//! What an `async` method can do and wait for.

use std::{
    cell::RefCell,
    rc::Rc,
    task::{Poll, Waker},
    time::Duration,
};

use momonga_model::{Destination, Forked};
use serde::de::DeserializeOwned;

use crate::actor::{
    call::{Call, Callback, Other},
    context::Context,
    coroutine::Coroutine,
    definition::Actor,
    effect::{Effect, ForkEffect, GoEffect},
    outcome::{CallError, Never, Outcome},
    query::Query,
    scheduler::Wait,
    service::Service,
};

impl<A: Actor> Coroutine<A> {
    /// Lends the actor's state and its context.
    ///
    /// # Panics
    /// If `work` uses this coroutine.
    pub fn with<R>(&self, work: impl FnOnce(&mut A, &mut Context<A>) -> R) -> R {
        work(&mut self.scheduler.actor.borrow_mut(), &mut self.scheduler.context.borrow_mut())
    }

    /// Another actor of the same service.
    pub fn actor(&self, key: impl Into<String>) -> A::Ref<Other> {
        self.scheduler.context.borrow().actor(key)
    }

    /// Another service.
    pub fn service<B: Actor>(&self, name: &str) -> Service<B, Other> {
        Service::new(Other, name)
    }

    /// Makes a call, which is applied once, and yields its outcome.
    pub fn call<T: DeserializeOwned, E: DeserializeOwned, V: Into<Other>>(
        &self,
        call: Call<T, E, V>,
    ) -> impl Future<Output = Outcome<T, E>> + use<A, T, E, V> {
        self.ask(|context, then| context.call(call, then))
    }

    /// Has a worker do something outside, at least once, and yields the outcome.
    pub fn perform<F: Effect>(&self, effect: F) -> impl Future<Output = Outcome<F::Output>> + use<A, F> {
        self.ask::<_, Never, _>(|context, then| context.perform(effect, then))
    }

    /// Runs a query, and yields its answer.
    pub fn query<B, R: DeserializeOwned>(
        &self,
        query: Query<B, R, Other>,
    ) -> impl Future<Output = Outcome<R>> + use<A, B, R> {
        self.ask::<_, Never, _>(|context, then| context.query(query, then))
    }

    /// Like [`Context::go`]. The method goes on at the destination.
    pub fn go(&self, destination: Destination) -> impl Future<Output = Outcome<()>> + use<A> {
        self.perform(GoEffect(destination))
    }

    /// Like [`Context::fork`]. The method goes on in both services, and only the original's reply reaches a caller.
    pub fn fork(&self, name: &str) -> impl Future<Output = Outcome<Forked>> + use<A> {
        self.perform(ForkEffect(name.to_owned()))
    }

    /// Ends no sooner than `span` from now.
    pub fn sleep(&self, span: Duration) -> impl Future<Output = ()> + use<A> {
        let wait = Wait::for_timer(&self.scheduler, self.root, span);
        async { _ = wait.await }
    }

    /// Runs `work` beside this method, from its next `await` on, and yields the result.
    ///
    /// It goes on if the result is not awaited, and after the method has replied.
    pub fn spawn<F: Future + 'static>(&self, work: F) -> impl Future<Output = F::Output> + use<A, F> {
        let shared = Rc::new(RefCell::new((None, None::<Waker>)));
        let own = shared.clone();
        self.scheduler.spawn(self.root, async move {
            let (_, waker) = own.replace((Some(work.await), None));
            waker.into_iter().for_each(Waker::wake);
        });
        std::future::poll_fn(move |task| {
            let (result, _) = shared.replace((None, Some(task.waker().clone())));
            result.map_or(Poll::Pending, Poll::Ready)
        })
    }

    /// Has `ask` start something with a callback that resumes this coroutine, and yields the outcome.
    fn ask<T: DeserializeOwned, E: DeserializeOwned, F: FnOnce(&mut Context<A>, Callback<Outcome<T, E>>)>(
        &self,
        ask: F,
    ) -> impl Future<Output = Outcome<T, E>> + use<A, T, E, F> {
        let wait = Wait::new(&self.scheduler, self.root);
        ask(&mut self.scheduler.context.borrow_mut(), Callback::new(Ok(wait.resumption())));
        async { CallError::decode(wait.await) }
    }
}
