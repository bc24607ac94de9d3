//! Keeps a virtual peer at full strength: notices lost members, copies the state to substitutes,
//! hands the epoch over, and cleans up on the members that were replaced.
//!
//! A peer has one [`Detector`], [`Pacer`] and [`Probation`], and a [`Migration`] beside each of its replicas.
//!
//! Internal: this crate's API may change in any release. Use the `momonga` crate.

mod choice;
mod detector;
mod env;
mod fetcher;
mod learner;
mod learner_tracker;
mod message;
mod migration;
mod pacer;
mod plan;
mod probation;
mod repair;
mod retirement;
pub mod snapshot;
mod source;
mod store;
mod throttle;

pub use choice::{Candidate, LoadKind, PeerStats, choose_founders, shortlist, usual_round_trip};
pub use detector::{Detector, Heartbeat, Observation};
pub use env::{Action, DiskPurpose, MigrationEnv};
pub use message::{Message, ReplacementRequest};
pub use migration::Migration;
pub use pacer::Pacer;
pub use probation::Probation;
