//! Why a request failed.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Why a call or an administrative request failed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Error(Box<Inner>);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Inner {
    code: ErrorCode,
    detail: String,
    applied: Applied,
    actor_error: Option<String>,
}

/// Whether a failed request may have taken effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Applied {
    /// It did not, and never will.
    No,
    /// It may have, or may yet. Repeat it under the same idempotency key to find out.
    Unknown,
}

/// The kind of an [`Error`]. Over HTTP it is the field `code`, in snake case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ErrorCode {
    /// A name, a number or the JSON is malformed or out of range.
    BadRequest,
    /// The arguments do not fit the method.
    BadArguments,
    /// This program has no actor of that kind.
    UnknownActor,
    /// No service has that name.
    UnknownService,
    /// The actor has no such method.
    UnknownMethod,
    /// The name belongs to a different service, or to one that is being removed.
    Conflict,
    /// The arguments, the reply or the actor's state are over their limit.
    TooLarge,
    /// The idempotency key was used before, with another method or other arguments.
    IdempotencyMismatch,
    /// The method returned its own error: see [`Error::actor_error`].
    ActorError,
    /// The method panicked, trapped or ran out of fuel or memory, or its state or reply could not be encoded or
    /// decoded.
    ActorPanicked,
    /// Too much is waiting already.
    Overloaded,
    /// No leader with a majority was found in time.
    NoMajority,
    /// The leader did not answer in time.
    Deadline,
    /// The peer has stopped.
    Stopped,
    /// The call was held up for so long that its virtual peer has forgotten its caller.
    Expired,
    /// The actor deleted itself while it owed the reply.
    ActorDeleted,
    /// A worker gave up on an effect.
    EffectFailed,
    /// The reply is not of the type that the caller expects.
    BadReply,
    /// None of the client's peers answered.
    Unreachable,
    /// The token is missing, wrong or expired.
    Unauthorized,
    /// The token does not allow this, or a sandboxed actor may not fork.
    Forbidden,
    /// The file is no WebAssembly module that can run as an actor.
    BadModule,
    /// The service has yet to get its module, or the state that it is forked from. Or it waits for the code that
    /// ran its latest calls.
    NotReady,
    /// An upgrade ended the suspended method, or this is a fork and the answer goes to the original.
    Interrupted,
    /// A subscriber may have missed messages of its topic.
    Gap,
    /// A backup is damaged, or cannot be read or written.
    BadBackup,
    /// It needs a newer format than the network has; run `momonga upgrade`.
    UpgradeNeeded,
    /// The service has no index of that name to drop.
    UnknownIndex,
}

impl Error {
    /// The kind of failure.
    pub fn code(&self) -> ErrorCode {
        self.0.code
    }

    /// Whether the request may have taken effect.
    pub fn applied(&self) -> Applied {
        self.0.applied
    }

    /// The error that the method returned, as JSON.
    pub fn actor_error(&self) -> Option<&str> {
        self.0.actor_error.as_deref()
    }
}

/// Names the cause and the next step.
impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.detail)
    }
}

impl std::error::Error for Error {}

const TRY_AGAIN_IN: &str = ", or try again in ";

/// Makes and changes errors, which users cannot.
pub trait ErrorExt: Sized {
    fn new(code: ErrorCode, detail: impl Into<String>) -> Self;
    fn bad_request(detail: impl Into<String>) -> Self;
    fn unknown_service(name: &str) -> Self;
    fn overloaded(what: &str) -> Self;
    /// For an overload whose end is known. The text, which ends in that, is all that a released peer can pass on.
    fn overloaded_for(cause: &str, seconds: u64) -> Self;
    fn retry_after_seconds(&self) -> Option<u64>;
    fn bad_reply(cause: impl fmt::Display) -> Self;
    fn from_actor(json: String) -> Self;
    fn maybe_applied(self, maybe: bool) -> Self;
    fn with_text(self, detail: String) -> Self;
    /// With the name of its code in place of its text.
    fn without_text(self) -> Self;
    fn weight(&self) -> usize;
}

#[doc(hidden)]
impl ErrorExt for Error {
    fn new(code: ErrorCode, detail: impl Into<String>) -> Self {
        Self(Box::new(Inner { code, detail: detail.into(), applied: Applied::No, actor_error: None }))
    }

    fn bad_request(detail: impl Into<String>) -> Self {
        Self::new(ErrorCode::BadRequest, detail)
    }

    fn unknown_service(name: &str) -> Self {
        let detail = format!(
            "no service is named {name:?}; list them with `momonga status`, or create it with `momonga deploy`"
        );
        Self::new(ErrorCode::UnknownService, detail)
    }

    fn overloaded(what: &str) -> Self {
        Self::new(ErrorCode::Overloaded, format!("{what}; slow down and try again"))
    }

    fn overloaded_for(cause: &str, seconds: u64) -> Self {
        Self::new(ErrorCode::Overloaded, format!("{cause}{TRY_AGAIN_IN}{seconds} s"))
    }

    fn retry_after_seconds(&self) -> Option<u64> {
        self.0.detail.rsplit_once(TRY_AGAIN_IN)?.1.strip_suffix(" s")?.parse().ok()
    }

    fn bad_reply(cause: impl fmt::Display) -> Self {
        let detail =
            format!("a peer's answer cannot be read ({cause}); check that all programs use the same version");
        Self::new(ErrorCode::BadReply, detail)
    }

    fn from_actor(json: String) -> Self {
        let mut error = Self::new(ErrorCode::ActorError, "the actor refused the call");
        error.0.actor_error = Some(json);
        error
    }

    fn maybe_applied(mut self, maybe: bool) -> Self {
        self.0.applied = if maybe { Applied::Unknown } else { Applied::No };
        self
    }

    fn with_text(mut self, detail: String) -> Self {
        self.0.detail = detail;
        self
    }

    fn without_text(self) -> Self {
        let name = serde_json::to_string(&self.code()).unwrap_or_default();
        self.with_text(name.trim_matches('"').to_owned())
    }

    fn weight(&self) -> usize {
        self.0.detail.len() + self.actor_error().map_or(0, str::len)
    }
}
