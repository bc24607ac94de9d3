//! The spans by which `RUST_LOG` follows a call from peer to peer.
//!
//! No message carries a trace id. None is needed: a call's router and number travel with it, into the log entry
//! itself, so every peer can open a span with the same fields.

use std::fmt;

use tracing::{Level, Span};

use crate::{call::CallerId, entry::Command, shard_request::ShardOperation};

/// The target of all these spans and their events, which are at the level `trace`.
pub const TARGET: &str = "momonga::trace";

/// Names a call in the whole network: the peer that it came in through, that peer's run, and its number there.
#[derive(Clone, Copy)]
pub struct CallId(pub CallerId, pub u64);

impl fmt::Display for CallId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(CallerId { peer, run }, number) = self;
        write!(f, "{peer}-{:04x}-{number}", *run as u16)
    }
}

/// One atomic load. The path of a call asks this first, so that it pays nothing else while nobody traces.
#[inline]
pub fn is_on() -> bool {
    Level::TRACE <= tracing::level_filters::LevelFilter::current()
}

/// It never has the arguments, which may hold secrets.
fn call_span(id: CallId, service: &str, key: Option<&str>, method: &str) -> Span {
    tracing::trace_span!(target: TARGET, "call", %id, service, key, method)
}

/// The platform's own operations show as methods that start with `_`.
pub fn operation_span(id: CallId, service: &str, operation: &ShardOperation) -> Span {
    let (key, method) = match operation {
        ShardOperation::Invoke(call) => (Some(call.key.as_str()), call.message.method.as_str()),
        ShardOperation::Batch(_) => (None, "_batch"),
        ShardOperation::Deliver(_) => (None, "_deliver"),
        ShardOperation::Locate | ShardOperation::LocateKey(_) => (None, "_locate"),
        ShardOperation::Close => (None, "_close"),
        ShardOperation::Report => (None, "_report"),
        ShardOperation::ListActors { .. } => (None, "_list"),
        ShardOperation::Group(_) => (None, "_group"),
        ShardOperation::Change(_) => (None, "_change"),
        ShardOperation::Capture(..) => (None, "_capture"),
        ShardOperation::FindMiddle { .. } | ShardOperation::Split(_) => (None, "_split"),
        ShardOperation::Query(_) => (None, "_query"),
        ShardOperation::Inspect(_) => (None, "_inspect"),
        ShardOperation::AcceptReplay => (None, "_accept_replay"),
    };
    call_span(id, service, key, method)
}

/// The same for a write that is in the log.
pub fn command_span(id: CallId, service: &str, command: &Command) -> Span {
    let (key, method) = match command {
        Command::Call(call) => (Some(call.key), call.method),
        Command::Batch(..) => (None, "_batch"),
        Command::Deliver(_) => (None, "_deliver"),
        Command::Close => (None, "_close"),
        Command::Group(_) => (None, "_group"),
        Command::Change(_) => (None, "_change"),
    };
    call_span(id, service, key, method)
}

/// Logs one step of a call within its span, as in `trace_call!(id, service, &operation, position, "proposed")`.
#[macro_export]
macro_rules! trace_call {
    ($id:expr, $service:expr, $operation:expr, $($event:tt)+) => {
        if $crate::trace::is_on() {
            let _span = $crate::trace::operation_span($id, $service, $operation).entered();
            tracing::trace!(target: $crate::trace::TARGET, $($event)+);
        }
    };
}
