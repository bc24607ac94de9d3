//! One call of an actor's method: its name, its input, and what it returns.

use std::{cell::Cell, fmt};

use bytes::Bytes;
use compact_str::CompactString;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

pub use self::Message as MethodCall;
use crate::{
    error::{Error, ErrorCode, ErrorExt},
    limits, lossy,
};

/// A method's name and its arguments as JSON.
///
/// Known elsewhere as [`MethodCall`]. It must keep this name here, for the same reason as [`crate::action::Action`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Message {
    pub method: CompactString,
    #[serde(with = "embedded_json")]
    pub arguments: Bytes,
}

pub(crate) mod embedded_json {
    use bytes::Bytes;
    use serde::{Deserialize, Deserializer, Serialize, Serializer, ser::Error};
    use serde_json::value::RawValue;

    pub fn serialize<S: Serializer>(json: &Bytes, serializer: S) -> Result<S::Ok, S::Error> {
        if !serializer.is_human_readable() {
            return json.serialize(serializer);
        }
        serde_json::from_slice::<&RawValue>(json).map_err(S::Error::custom)?.serialize(serializer)
    }

    pub fn deserialize<'a, D: Deserializer<'a>>(deserializer: D) -> Result<Bytes, D::Error> {
        if !deserializer.is_human_readable() {
            return Bytes::deserialize(deserializer);
        }
        Ok(Bytes::copy_from_slice(<&RawValue>::deserialize(deserializer)?.get().as_bytes()))
    }
}

/// How a native actor is to be encoded.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum StateEncoding {
    /// As format 1 does, whatever that loses.
    Unchecked,
    /// The same bytes, but it fails for a value that would be read back as another.
    Compact,
    /// With addresses, UUIDs and the like as text. Inside a flattened field or a tagged enum, serde reads no other form.
    Textual,
}

/// From one version's stored state to the next one's.
pub type Upgrade = fn(&[u8]) -> Result<Vec<u8>, String>;

/// A method's result as JSON, or why there is none.
pub type Reply = Result<Bytes, Error>;

#[derive(Clone, Copy)]
pub struct MethodInput<'a> {
    pub arguments: &'a [u8],
    pub outcome: Option<&'a Reply>,
}

impl MethodInput<'_> {
    pub fn arguments<T: DeserializeOwned>(self, method: &str) -> Result<T, Error> {
        serde_json::from_slice(self.arguments).map_err(|cause| {
            let detail =
                format!("the arguments do not fit the method {method:?} ({}); correct them", brief(cause));
            Error::new(ErrorCode::BadArguments, detail)
        })
    }
}

pub enum Returned {
    Now(Bytes),
    Later(u64),
}

impl Returned {
    /// For a method that cannot reply later.
    pub fn into_json(self) -> Bytes {
        if let Self::Now(json) = self { json } else { Bytes::new() }
    }
}

thread_local! {
    /// Set during a turn in a state of format 1. The code that writes a turn's JSON does not see the turn.
    pub static WRITES_NAN_AS_NULL: Cell<bool> = const { Cell::new(false) };
}

pub fn output_json(what: &str, value: &impl Serialize) -> Result<String, Error> {
    let unwritable = |cause: &dyn fmt::Display| broken(&format!("{what} cannot be written as JSON"), cause);
    let json = serde_json::to_string(value).map_err(|cause| unwritable(&cause))?;
    if json.contains("null") && !WRITES_NAN_AS_NULL.get() && lossy::has_non_finite_number(value) {
        return Err(unwritable(&"it holds NaN or infinity"));
    }
    limits::check_output(what, json.as_bytes()).map(|()| json)
}

/// The error for a fault in an actor's code.
pub fn broken(what: &str, cause: impl fmt::Display) -> Error {
    Error::new(
        ErrorCode::ActorPanicked,
        format!("{what} ({}); the actor is unchanged, and its code needs a fix", brief(cause)),
    )
}

/// Shortens the text of a cause, which may quote a whole argument.
pub fn brief(cause: impl fmt::Display) -> String {
    let mut text = cause.to_string();
    text.truncate(text.floor_char_boundary(300));
    text
}

pub fn to_json(value: &impl serde::Serialize) -> bytes::Bytes {
    serde_json::to_vec(value).expect("our own types always encode").into()
}
