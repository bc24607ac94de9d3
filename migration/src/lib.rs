//! Keeps a virtual peer at full strength: notices lost members, copies the state to substitutes,
//! hands the epoch over, and cleans up on the members that were replaced.
//!
//! A peer has one [`Detector`], [`Pacer`] and [`Probation`], and a [`Migration`] beside each of its replicas.
//!
//! Internal: this crate's API may change in any release. Use the `momonga` crate.

mod brake;
mod choice;
mod context;
mod departure;
mod detector;
mod fetcher;
mod message;
mod migration;
mod pacer;
mod plan;
mod probation;
mod recruit;
mod repair;
pub mod snapshot;
mod source;
mod store;
mod substitute;

pub use choice::{Candidate, LoadKind, PeerStats, choose_founders, shortlist, usual_round_trip};
pub use context::{Action, DiskPurpose, MigrationEnv};
pub use detector::{Detector, Heartbeat, Observation};
pub use message::{Message, ReplacementRequest};
pub use migration::Migration;
pub use pacer::Pacer;
pub use probation::Probation;
