//! Hashes what a turn gives out: its reply and actions, or its error.

use super::{
    json,
    mix::{Tag, list, mix, pair, text},
};
use crate::{
    action::ActorAction,
    error::Error,
    group::{Group, GroupExt},
    method::{MethodCall, Returned},
};

pub(super) fn success(returned: &Returned, actions: &[ActorAction]) -> u64 {
    let reply = match returned {
        Returned::Now(reply) => json::hash(reply),
        Returned::Later(later) => mix(Tag::Later.seed(), *later),
    };
    actions.iter().map(action).fold(mix(Tag::Ordered.seed(), reply), mix)
}

/// A code's number is as fixed as in any stored error.
pub(super) fn error(error: &Error) -> u64 {
    let actor_error = error.actor_error().map_or(0, |json| json::hash(json.as_bytes()));
    pair(Tag::Error, error.code() as u64, actor_error)
}

/// The leading numbers are part of the format. Every field is named, so that a new one cannot be forgotten.
fn action(action: &ActorAction) -> u64 {
    match action {
        ActorAction::Send { service, key, message, callback } => {
            list([1, text(service), text(key), call(message), callback.as_ref().map_or(0, call)])
        }
        ActorAction::Perform { effect, callback, idempotency_key } => {
            list([2, call(effect), call(callback), wide(*idempotency_key)])
        }
        ActorAction::SetTimer { name, delay, repeats, message } => {
            list([3, text(name), *delay, u64::from(*repeats), call(message)])
        }
        ActorAction::CancelTimer(name) => list([4, text(name)]),
        ActorAction::Reply { later, reply } => {
            list([5, *later, reply.as_ref().map_or_else(error, |reply| json::hash(reply))])
        }
        ActorAction::Delete => list([6]),
        ActorAction::Join { group: joined, handler } => list([7, group(joined), call(handler)]),
        ActorAction::Signal(signalled) => list([8, group(signalled)]),
        ActorAction::Publish { topic, message, callback, id } => {
            list([9, text(topic), json::hash(message), callback.as_ref().map_or(0, call), *id])
        }
        ActorAction::Subscribe { topic, handler } => list([10, text(topic), call(handler)]),
        ActorAction::Unsubscribe(topic) => list([11, text(topic)]),
        ActorAction::CreateGroup(created) => list([12, group(created)]),
    }
}

fn call(MethodCall { method, arguments }: &MethodCall) -> u64 {
    pair(Tag::Entry, text(method), json::hash(arguments))
}

fn group(group: &Group) -> u64 {
    let (service, hash) = group.host();
    list([text(service), hash, wide(group.number())])
}

fn wide(number: u128) -> u64 {
    pair(Tag::Wide, (number >> 64) as u64, number as u64)
}
