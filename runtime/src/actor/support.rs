//! What the code from `#[momonga::actor]` calls. It is no part of the API.
#![allow(missing_docs)]

use std::sync::Arc;

use compact_str::CompactString;
use momonga_model::{
    Error, ErrorCode,
    error::ErrorExt,
    method::{MethodCall, MethodInput, Returned, output_json},
};
pub use serde;
use serde::{Serialize, de::DeserializeOwned};

pub use crate::actor::description::{Body, Description};
use crate::actor::{
    context::Later,
    reference::{Call, CallError, Callback, Outcome},
};

#[derive(Clone, Copy)]
pub struct Signature {
    pub name: &'static str,
    pub writes: bool,
    pub internal: bool,
    pub takes_context: bool,
    pub arguments: &'static [&'static str],
}

pub fn outcome<T: DeserializeOwned, E: DeserializeOwned>(input: MethodInput) -> Result<Outcome<T, E>, Error> {
    let missing = || {
        Error::new(
            ErrorCode::BadArguments,
            "a callback was called without an outcome; pass it to `call` or `perform`",
        )
    };
    Ok(CallError::decode(input.outcome.ok_or_else(missing)?.clone()))
}

pub fn fits<T: DeserializeOwned>(arguments: &[u8]) -> bool {
    serde_json::from_slice::<T>(arguments).is_ok()
}

pub fn reply(value: &impl Serialize) -> Result<Returned, Error> {
    Ok(Returned::Now(output_json("the reply", value)?.into()))
}

pub fn refusal<T, E: Serialize>(result: Result<T, E>) -> Result<T, Error> {
    result.or_else(|error| Err(Error::from_actor(output_json("the error", &error)?)))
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

fn message(method: &str, arguments: &impl Serialize) -> Result<MethodCall, Error> {
    Ok(MethodCall {
        method: method.into(),
        arguments: output_json("the JSON of the arguments", arguments)?.into(),
    })
}
