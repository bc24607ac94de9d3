//! How a typed call ends.

use std::fmt;

use momonga_model::{
    Applied, Error, ErrorCode,
    error::ErrorExt,
    method::{Reply, brief},
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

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
            Ok(json) => serde_json::from_slice(&json)
                .map_err(|it| Self::Failed(unexpected_type(it).maybe_applied(true))),
            Err(error) => {
                let own = error.actor_error().and_then(|json| serde_json::from_str(json).ok());
                Err(own.map_or(Self::Failed(error), Self::Refused))
            }
        }
    }
}

pub(super) fn unexpected_type(cause: serde_json::Error) -> Error {
    let detail = format!(
        "the reply is not of the expected type ({}); check the service's kind and version",
        brief(cause)
    );
    Error::new(ErrorCode::BadReply, detail)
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
