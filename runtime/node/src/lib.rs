//! One peer's protocols as a pure state machine, which the server and the simulator both run.
//!
//! Internal: this crate's API may change in any release. Use the `momonga` crate.

mod cluster;
mod event;
mod fences;
pub mod keys;
mod metrics;
mod network;
mod node;
mod pubsub;
mod replicas;
mod router;
mod settings;
mod storage;
mod tasks;
mod wire;

pub use event::{DiskTag, EffectAttempt, Event, Fatal, Lane, NodeAction, NodeRequest, Now};
pub use node::{Node, TICK};
pub use settings::{Settings, StorageTuning};
pub use storage::files::{Founding, is_copied_folder, is_prepared_file, prepare};
pub use wire::Message;
