//! Runs whole networks of the real core and executor on a seeded network, disk and clock.
//!
//! A seed decides everything, so a failing seed replays exactly.
#![allow(clippy::unwrap_used, reason = "a panic is how a simulation fails")]

mod faults;
mod kit;
mod links;
mod machine;
mod observer;
#[cfg(test)]
mod tests;
pub(crate) mod trial;
mod world;

pub use kit::{Simulation, simulate};
