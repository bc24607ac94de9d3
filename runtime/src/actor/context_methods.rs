//! All that a method can learn of, or do to, the world outside its actor.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use momonga_model::{
    Destination, Error, Forked, Group,
    abi::OWN_SERVICE,
    action::ActorAction,
    method::{MethodCall, output_json},
    travel::QUERY,
};
use serde::Serialize;

use crate::actor::{
    call::{Call, Callback, Myself, Other, Target},
    context::{Context, Later, set_timer},
    definition::Actor,
    effect::{Effect, ForkEffect, GoEffect},
    outcome::Outcome,
    query::Query,
    service::Service,
    support::refusal,
};

impl<A: Actor> Context<A> {
    /// The name of this actor's service.
    pub fn service_name(&self) -> &str {
        self.turn.service()
    }

    /// This actor's key.
    pub fn key(&self) -> &str {
        self.turn.key()
    }

    /// The leader's time, in whole milliseconds. From one write to the next it never goes back.
    pub fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_millis(self.turn.unix_millis())
    }

    /// A random number. Anyone who can read the log can compute it.
    pub fn random(&mut self) -> u64 {
        self.turn.draw() as u64
    }

    /// 32 hexadecimal digits that no other call of this, in any network, returns.
    pub fn new_id(&mut self) -> String {
        format!("{:032x}", self.turn.draw())
    }

    /// This actor, with its `#[internal]` methods too: for timers and callbacks.
    pub fn me(&self) -> A::Ref<Myself> {
        A::reference(Target { via: Myself, service: OWN_SERVICE.into(), key: self.key().into() })
    }

    /// Another actor of the same service.
    pub fn actor(&self, key: impl Into<String>) -> A::Ref<Other> {
        self.service::<A>(OWN_SERVICE).actor(key)
    }

    /// A service by its name, which may be this actor's own.
    pub fn service<B: Actor>(&self, name: &str) -> Service<B, Other> {
        Service::new(Other, name)
    }

    /// Makes a call and ignores how it ends. It is applied once, after all that this actor sent there before.
    pub fn send<T, E>(&mut self, call: Call<T, E, impl Into<Other>>) {
        self.turn.act(send(call, None));
    }

    /// Like [`Context::send`], and then runs `then` with the outcome. Other calls to this actor go on meanwhile.
    pub fn call<T, E>(&mut self, call: Call<T, E, impl Into<Other>>, then: Callback<Outcome<T, E>>) {
        self.turn.act(then.message.and_then(|callback| send(call, Some(callback))));
    }

    /// Has a [worker](crate::Worker) do something outside, at least once, and then runs `then` with the outcome.
    pub fn perform<F: Effect>(&mut self, effect: F, then: Callback<Outcome<F::Output>>) {
        self.turn.act(output_json("the effect", &effect).and_then(|json| {
            let effect = MethodCall { method: F::NAME.into(), arguments: json.into() };
            Ok(ActorAction::Perform { effect, callback: then.message?, idempotency_key: 0 })
        }));
    }

    /// Runs a query, and then runs `then` with its answer. Other calls to this actor go on meanwhile.
    pub fn query<B, R>(&mut self, query: Query<B, R, Other>, then: Callback<Outcome<R>>) {
        let Query { service, json, .. } = query;
        self.turn.act(json.and_then(|json| {
            let arguments = output_json("the query", &(&*service, json))?.into();
            let effect = MethodCall { method: QUERY.into(), arguments };
            Ok(ActorAction::Perform { effect, callback: then.message?, idempotency_key: 0 })
        }));
    }

    /// Moves this actor's virtual peer, with all its other actors, and runs `then` once it has arrived.
    pub fn go(&mut self, destination: Destination, then: Callback<Outcome<()>>) {
        self.perform(GoEffect(destination), then);
    }

    /// Copies this actor's whole service under a new name, and then runs `then` in both.
    ///
    /// The copy is of one moment between this call and `then`.
    pub fn fork(&mut self, name: &str, then: Callback<Outcome<Forked>>) {
        self.perform(ForkEffect(name.to_owned()), then);
    }

    /// Sets this actor's timer `name` to make a call once, no sooner than `delay` from now.
    pub fn after<T, E>(&mut self, name: &str, delay: Duration, call: Call<T, E, Myself>) {
        self.turn.act(set_timer(name, delay, false, call.message));
    }

    /// Sets this actor's timer `name` to make a call every `period` (10 ms at least). Missed ones are skipped.
    pub fn every<T, E>(&mut self, name: &str, period: Duration, call: Call<T, E, Myself>) {
        self.turn.act(set_timer(name, period, true, call.message));
    }

    /// Stops the timer `name`, if there is one.
    pub fn cancel(&mut self, name: &str) {
        self.turn.act(Ok(ActorAction::CancelTimer(name.to_owned())));
    }

    /// The reply to the present call. If the method returns it, the caller waits for [`Context::reply`].
    pub fn later<T, E>(&mut self) -> Later<T, E> {
        Later::new(self.turn.serial())
    }

    /// Gives a reply that this actor owes. Only the first one counts.
    ///
    /// An error tells the caller that nothing was applied, so first undo what its call did.
    pub fn reply<T: Serialize, E: Serialize>(&mut self, later: Later<T, E>, result: Result<T, E>) {
        let reply = refusal(result).and_then(|value| output_json("the reply", &value)).map(Bytes::from);
        self.turn.act(Ok(ActorAction::Reply { later: later.id, reply }));
    }

    /// Makes a failure group with this actor as its first member. To be told of its failure, [`Context::join`] it.
    pub fn new_group(&mut self) -> Group {
        self.turn.new_group()
    }

    /// Joins a failure group, and makes `call` once when that fails, or has failed. Joining again changes the call.
    ///
    /// It fails when a member signals it, is deleted, or stays out of reach. Moving to other peers is no failure.
    pub fn join<T, E>(&mut self, group: &Group, call: Call<T, E, Myself>) {
        self.turn.act(call.message.map(|handler| ActorAction::Join { group: group.clone(), handler }));
    }

    /// Fails a group. All its members are told, this actor too if it is one.
    pub fn signal(&mut self, group: &Group) {
        self.turn.act(Ok(ActorAction::Signal(group.clone())));
    }

    /// Sends a message to the present subscribers of a topic, after all that this actor has published there.
    pub fn publish(&mut self, topic: &str, message: &impl Serialize) {
        self.turn.act(publish(topic, message, None));
    }

    /// Like [`Context::publish`], and then runs `then` with whether anybody listens.
    pub fn publish_then(&mut self, topic: &str, message: &impl Serialize, then: Callback<Outcome<bool>>) {
        self.turn.act(then.message.and_then(|callback| publish(topic, message, Some(callback))));
    }

    /// Runs `each` with every message of a topic, or with [`ErrorCode::Gap`](crate::ErrorCode::Gap) if some may
    /// have been missed.
    ///
    /// The actor's reply, unless it is an error, reaches its caller once the subscription is in force. Subscribing
    /// again changes `each`.
    pub fn subscribe<T>(&mut self, topic: &str, each: Callback<Outcome<T>>) {
        self.turn.act(each.message.map(|handler| ActorAction::Subscribe { topic: topic.into(), handler }));
    }

    /// Ends this actor's subscription to a topic, if it has one.
    pub fn unsubscribe(&mut self, topic: &str) {
        self.turn.act(Ok(ActorAction::Unsubscribe(topic.into())));
    }

    /// Once the method ends, resets this actor to its default, drops its timers, callbacks and subscriptions, and
    /// fails its groups.
    ///
    /// Replies that it owes become errors. What it has sent or asked to be performed still goes out.
    pub fn delete(&mut self) {
        self.turn.act(Ok(ActorAction::Delete));
    }
}

fn send<T, E, V>(call: Call<T, E, V>, callback: Option<MethodCall>) -> Result<ActorAction, Error> {
    let Target { service, key, .. } = call.target;
    Ok(ActorAction::Send { service, key: key.into(), message: call.message?, callback })
}

fn publish(
    topic: &str,
    message: &impl Serialize,
    callback: Option<MethodCall>,
) -> Result<ActorAction, Error> {
    Ok(ActorAction::Publish {
        topic: topic.into(),
        message: output_json("the message", message)?.into(),
        callback,
        id: 0,
    })
}
