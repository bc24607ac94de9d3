//! What the code from `#[momonga::actor]` calls. It is no part of the API.
#![allow(missing_docs)]

use std::{fmt, sync::Arc};

use bytes::Bytes;
use compact_str::CompactString;
pub use serde;
use serde::{Serialize, de::DeserializeOwned};

pub use super::description::{Body, Description};
use super::{Call, CallError, Callback, Later, Message, Outcome};
use crate::{Error, ErrorCode, limits};

/// A method's result as JSON, or why there is none.
pub(crate) type Reply = Result<Bytes, Error>;

#[derive(Clone, Copy)]
pub struct Signature {
    pub name: &'static str,
    pub writes: bool,
    pub internal: bool,
    pub takes_context: bool,
    pub arguments: &'static [&'static str],
}

#[derive(Clone, Copy)]
pub struct Input<'a> {
    pub(crate) arguments: &'a [u8],
    pub(crate) outcome: Option<&'a Reply>,
}

pub enum Returned {
    Now(Bytes),
    Later(u64),
}

impl Returned {
    /// For a method that cannot reply later.
    pub(crate) fn into_json(self) -> Bytes {
        if let Self::Now(json) = self { json } else { Bytes::new() }
    }
}

impl Input<'_> {
    pub fn arguments<T: DeserializeOwned>(self, method: &str) -> Result<T, Error> {
        serde_json::from_slice(self.arguments).map_err(|cause| {
            let detail =
                format!("the arguments do not fit the method {method:?} ({}); correct them", brief(cause));
            Error::new(ErrorCode::BadArguments, detail)
        })
    }

    pub fn outcome<T: DeserializeOwned, E: DeserializeOwned>(self) -> Result<Outcome<T, E>, Error> {
        let missing = || {
            Error::new(
                ErrorCode::BadArguments,
                "a callback was called without an outcome; pass it to `call` or `perform`",
            )
        };
        Ok(CallError::decode(self.outcome.ok_or_else(missing)?.clone()))
    }
}

pub fn fits<T: DeserializeOwned>(arguments: &[u8]) -> bool {
    serde_json::from_slice::<T>(arguments).is_ok()
}

pub fn reply(value: &impl Serialize) -> Result<Returned, Error> {
    Ok(Returned::Now(to_json("the reply", value)?.into()))
}

pub fn refusal<T, E: Serialize>(result: Result<T, E>) -> Result<T, Error> {
    result.or_else(|error| Err(Error::from_actor(to_json("the error", &error)?)))
}

pub fn later<T, E>(later: Later<T, E>) -> Result<Returned, Error> {
    Ok(Returned::Later(later.id))
}

pub trait Promise {
    type Value;
    type Error;
}

impl<T, E> Promise for Later<T, E> {
    type Value = T;
    type Error = E;
}

/// The macro knows a `Result` or a `Later` by its name, and would send one behind an alias as a plain value. For
/// such a type both impls apply, so the build fails, and the compiler shows this trait's name.
pub trait WriteResultAndLaterOutNotByAnAlias<Which> {
    fn check() {}
}

impl<T> WriteResultAndLaterOutNotByAnAlias<()> for T {}
impl<T, E> WriteResultAndLaterOutNotByAnAlias<u8> for Result<T, E> {}
impl<T, E> WriteResultAndLaterOutNotByAnAlias<u8> for Later<T, E> {}

pub const fn same(left: &str, right: &str) -> bool {
    let (mut left, mut right) = (left.as_bytes(), right.as_bytes());
    while let ([first, left_rest @ ..], [second, right_rest @ ..]) = (left, right)
        && *first == *second
    {
        (left, right) = (left_rest, right_rest);
    }
    left.is_empty() && right.is_empty()
}

/// One actor, and the way to it.
#[derive(Clone, Debug)]
pub struct Target<V> {
    pub(crate) via: V,
    pub(crate) service: Arc<str>,
    pub(crate) key: CompactString,
}

impl<V: Clone> Target<V> {
    pub fn call<T, E>(
        &self,
        method: &'static str,
        writes: bool,
        arguments: &impl Serialize,
    ) -> Call<T, E, V> {
        Call::new(self.clone(), message(method, arguments), writes)
    }

    pub fn callback<O>(&self, method: &'static str, arguments: &impl Serialize) -> Callback<O> {
        Callback::new(message(method, arguments))
    }
}

fn message(method: &str, arguments: &impl Serialize) -> Result<Message, Error> {
    Ok(Message { method: method.into(), arguments: to_json("the JSON of the arguments", arguments)?.into() })
}

pub(crate) fn to_json(what: &str, value: &impl Serialize) -> Result<String, Error> {
    let json = serde_json::to_string(value)
        .map_err(|cause| broken(&format!("{what} cannot be written as JSON"), cause))?;
    limits::check_output(what, json.as_bytes()).map(|()| json)
}

pub(crate) fn broken(what: &str, cause: impl fmt::Display) -> Error {
    Error::new(
        ErrorCode::ActorPanicked,
        format!("{what} ({}); the actor is unchanged, and its code needs a fix", brief(cause)),
    )
}

/// Such messages can quote a whole argument.
pub(crate) fn brief(cause: impl fmt::Display) -> String {
    let mut text = cause.to_string();
    text.truncate(text.floor_char_boundary(300));
    text
}
