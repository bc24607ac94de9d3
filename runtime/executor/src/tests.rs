//! Tests of single shards that are fed entries by hand, for what would take too long in the simulator.

mod code;
mod files;
mod golden;
pub mod harness;
mod messages;
mod replay;
mod sandboxed;
mod sessions;
mod state;
mod timers;
mod upgrades;
mod uploads;
