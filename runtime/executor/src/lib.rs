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
//! It reads no clock, and writes no file. Actors, timers, idempotency keys and indexes are in tables of the store, whose
//! files it reads. Its results pass an [`OutcomeFile`] on their way out.
//! It runs apart from the node, so that a slow method or disk delays no vote and no heartbeat.
//! The tasks of one shard must be run in order.
//!
//! Every member, and every later build, must reach the same state from the same log. So the order of steps, the
//! limits and the weights are part of the stored format. In format 1, even the texts of errors are.
//!
//! To follow a write, read `shard/provenance.rs`, `shard/apply.rs`, `shard/commands.rs`, `shard/turn.rs`, `cell.rs`
//! and `shard/actions.rs`.

mod actor_record;
mod actors;
mod aggregation;
mod busy_actors;
mod captures;
mod cell;
mod compaction;
mod decoded_cache;
mod digest_budget;
mod executor;
mod failures;
mod groups;
mod header;
mod idempotency;
mod imports;
mod indexes;
mod installed;
mod invoker;
mod memory;
mod method_fit;
mod module_trial;
mod outbox;
mod outcome_file;
mod output;
mod paging;
mod pending_replies;
mod quota;
mod search;
mod senders;
mod sessions;
mod settings;
mod shard;
mod snapshot_item;
mod snapshot_progress;
mod split_state;
mod suffix_feed;
mod table_ids;
#[cfg(test)]
mod tests;
mod timers;
mod topics;
mod trace;
mod unconfirmed;
mod upgrade_trial;
mod upload;
mod work;

pub use momonga_sandbox::Module;

pub use crate::{
    executor::Executor,
    installed::Installed,
    memory::{MemoryBudget, SharedCaches},
    outcome_file::{Acknowledged, FoundOutcomes, OutcomeFile, read_outcome_files},
    output::{ApplyOutput, Finished, Halt, Jobs, Seed, SnapshotStep, StateSize, Summary, WorkResult},
    settings::{ExecutorSettings, StateLimits},
    split_state::SplitState,
    trace::{TurnDigest, TurnTrace},
    unconfirmed::RanEntry,
    work::{ExecutorTask, QueuedRead, Runner, TrialStep, Work},
};
