//! All of one peer's protocols, as a pure state machine that the server and the simulator both run.
//!
//! Internal: this crate's API may change in any release. Use the `momonga` crate.
//!
//! ```text
//!                      +------------------------ Node -------------------------+
//!  Event ------------> |  dispatch -> component -> its own actions -> actions  | ------> NodeAction
//!  (message, request,  |     ^        cluster, router,                   |     |  (send, write to disk,
//!   tick, disk result) |     |        replicas, tasks, pubsub            |     |   execute, respond)
//!                      |     +--------- work for another component ------+     |
//!                      +-------------------------------------------------------+
//! ```
//!
//! | Component | Job |
//! |---|---|
//! | `cluster` | Joins the network, and notices when this peer's own data cannot be trusted. |
//! | `router` | Takes a call to its shard's leader, and tries again until the deadline. |
//! | `replicas` | Hosts the replicas: logs writes, confirms reads, and replaces lost members. |
//! | `tasks` | Runs work of several steps, such as a deployment, or an actor's outgoing messages. |
//! | `pubsub` | Carries topics' messages from publishers to subscribers. |
//!
//! No component imports another. Each reads an `Env`, changes only itself, and returns actions of its own type.
//! Only `node` knows them all. The other modules are what they have in common.

mod cluster;
mod env;
mod event;
mod fences;
pub mod keys;
mod metrics;
mod network;
mod node;
mod overlay_backlog;
mod pubsub;
mod replicas;
mod request;
mod router;
mod settings;
mod storage;
mod tasks;
mod wire;

pub use event::{DiskTag, EffectAttempt, Event, Fatal, JobFailure, JobTag, NodeAction, Now};
pub use metrics::Exposition;
pub use node::{Node, TICK};
pub use overlay_backlog::OverlayBacklog;
pub use request::{NodeRequest, OverlayExperiment};
pub use settings::{MOST_DIRECT_SHARDS, Settings, StorageTuning};
pub use storage::{
    files::is_copied_folder,
    founding::{Founding, is_prepared_file, prepare},
    roles::FileRole,
};
pub use wire::{Lane, Message};
