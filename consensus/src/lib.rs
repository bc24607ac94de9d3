//! One virtual peer's replicated log, and the write-ahead log that all of a peer's replicas share.
//!
//! ```text
//!  envelopes, proposals, time -> Replica -> envelopes, decided entries
//!                                   |  records          ^ "durable"
//!                                   +------> Wal -> disk operations
//! ```
//!
//! Internal: this crate's API may change in any release. Use the `momonga` crate.

mod all_member_recovery;
mod ballot;
mod configuration;
mod election;
#[cfg(test)]
mod encoding_tests;
mod epoch_member;
mod leadership;
mod log;
mod message;
mod own_vote;
mod paxos;
mod paxos_message;
mod read_index;
mod replica;
mod send_queue;
mod shared_log;
mod voter_identity;
pub mod wal;

pub use configuration::{Configuration, MAX_MEMBERS, Member, ReplicaId};
pub use leadership::Leader;
pub use log::{Entry, Extent, Log};
pub use message::Envelope;
pub use read_index::{ReadIndex, ReadIndexState};
pub use replica::Replica;
pub use voter_identity::{Era, Quarantine};
