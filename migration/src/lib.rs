//! Keeps a virtual peer at its number of members: notices lost ones, copies the state to learners,
//! changes the epoch, and deletes the replicas that were replaced.
//!
//! A learner is a replica that is catching up in order to become a member. It does not vote.
//! A peer has one [`Detector`], [`Pacer`] and [`Probation`], and a [`Migration`] beside each of its replicas.
//!
//! | Part | What it does |
//! |---|---|
//! | `detector` | Says which peers have fallen silent. |
//! | `repair`, `plan`, `choice` | The leader decides on one change of members, and on the peer to invite. |
//! | `learner_tracker`, `learner` | The leader's and the invited peer's sides of catching up. |
//! | `source`, `fetcher`, `record_fetcher` | The sending and receiving sides of copying a snapshot and the log. |
//! | `snapshot_files`, `snapshot`, `merger` | A replica's snapshots on disk, and the files of the store that they list. |
//! | `pacer`, `throttle`, `probation` | Limit repairs at once, writes during one, and peers that come and go. |
//! | `retirement` | Deletes a replica once it is proved not to be needed. |
//!
//! Internal: this crate's API may change in any release. Use the `momonga` crate.

mod choice;
mod detector;
mod env;
mod fetcher;
mod learner;
mod learner_tracker;
mod merger;
mod message;
mod migration;
mod pacer;
mod plan;
mod probation;
mod record_fetcher;
mod repair;
mod retirement;
mod seeder;
pub mod snapshot;
mod snapshot_files;
mod source;
mod throttle;

pub use choice::{Candidate, LoadKind, PeerStats, choose_founders, shortlist, usual_round_trip};
pub use detector::{Detector, Heartbeat, Observation};
pub use env::{Action, CodeLimits, DiskPurpose, JobPurpose, MigrationEnv, StoreResources};
pub use message::{Message, ReplacementRequest};
pub use migration::Migration;
pub use pacer::Pacer;
pub use probation::Probation;
pub use snapshot_files::CheckpointRequest;
