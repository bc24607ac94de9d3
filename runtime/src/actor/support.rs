//! What the code from `#[momonga::actor]` calls. It is no part of the API.
#![allow(missing_docs)]

use momonga_model::{
    Error, ErrorCode,
    error::ErrorExt,
    method::{MethodInput, Returned, output_json},
};
pub use serde;
use serde::{Serialize, de::DeserializeOwned};

pub use crate::actor::{
    call::Target,
    description::{CountsWrites, Description, MethodBody, Signature},
};
use crate::actor::{
    context::Later,
    outcome::{CallError, Outcome},
};

/// Reads the last argument of a callback.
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

/// Encodes a method's own error.
pub fn refusal<T, E: Serialize>(result: Result<T, E>) -> Result<T, Error> {
    result.or_else(|error| Err(Error::from_actor(output_json("the error", &error)?)))
}

pub fn later<T, E>(later: Later<T, E>) -> Result<Returned, Error> {
    Ok(Returned::Later(later.id))
}

/// Names the two types of a [`Later`], which the signature of a call needs.
pub trait LaterTypes {
    type Value;
    type Error;
}

impl<T, E> LaterTypes for Later<T, E> {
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

/// `==` on strings is not `const`.
pub const fn same(left: &str, right: &str) -> bool {
    let (mut left, mut right) = (left.as_bytes(), right.as_bytes());
    while let ([first, left_rest @ ..], [second, right_rest @ ..]) = (left, right)
        && *first == *second
    {
        (left, right) = (left_rest, right_rest);
    }
    left.is_empty() && right.is_empty()
}
