//! One virtual peer's replicated log, and the write-ahead log that all of a peer's replicas share.
//!
//! ```text
//!  envelopes, proposals, time -> Replica -> envelopes, decided entries
//!                                   |  records          ^ "durable"
//!                                   +------> Wal -> disk operations
//! ```
//!
//! Internal: this crate's API may change in any release. Use the `momonga` crate.

mod configuration;
mod election;
mod franchise;
mod journal;
mod lead;
mod log;
mod message;
mod outbox;
mod own_vote;
mod paxos;
mod replica;
mod roll_call;
mod term;
pub mod wal;

pub use configuration::{Configuration, MAX_MEMBERS, Member, ReplicaId};
pub use franchise::{Era, Quarantine};
pub use log::{Entry, Log};
pub use message::Envelope;
pub use replica::Replica;
pub use roll_call::Extent;
pub use term::{Leader, ReadIndex, ReadIndexState};
