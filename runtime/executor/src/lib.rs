//! Momonga's replicated state machine. It applies a shard's log to the shard's actors, and keeps all else that must
//! survive a change of leader: cached replies, timers, unsent messages, failure groups and subscriptions.
//!
//! Internal: this crate's API may change in any release. Use the `momonga` crate.
//!
//! ```text
//!   ExecutorTask                                    Finished
//!   log entries to apply  -->  +--------------+  -->  answers, jobs for the leader, traces
//!   reads                 -->  |   Executor   |  -->  answers
//!   snapshot chunks       -->  | one Shard    |  -->  a summary of the state
//!   "encode a snapshot"   -->  | per replica  |  -->  snapshot chunks
//!                              +--------------+
//! ```
//!
//! It does no I/O and reads no clock. It runs apart from the node, so that a slow method or a big snapshot delays no
//! vote and no heartbeat. The tasks of one shard must be run in order.
//!
//! Every member, and every later build, must reach the same state from the same log. So the order of steps, the
//! limits, the weights and even the lengths of error texts are part of the stored format.
//!
//! To follow a write, read `shard/apply.rs`, `shard/commands.rs`, `shard/turn.rs`, `cell.rs` and `shard/actions.rs`.

mod actors;
mod captures;
mod cell;
mod decoded_cache;
mod executor;
mod groups;
mod header;
mod idempotency;
mod installed;
mod invoker;
mod outbox;
mod output;
mod pending_replies;
mod quota;
mod sessions;
mod settings;
mod shard;
mod snapshot_item;
#[cfg(test)]
mod tests;
mod timers;
mod topics;
mod trace;
mod work;

pub use momonga_sandbox::Module;

pub use crate::{
    executor::Executor,
    installed::Installed,
    output::{ApplyOutput, Finished, Halt, Jobs, Summary, WorkResult},
    settings::{ExecutorSettings, StateLimits},
    trace::{TurnDigest, TurnTrace},
    work::{ExecutorTask, QueuedRead, Work},
};
