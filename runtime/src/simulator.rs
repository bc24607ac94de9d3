//! Runs whole networks of the real core and executor on a seeded network, disk and clock.
//!
//! A seed decides everything, so a failing seed replays exactly.
#![allow(clippy::unwrap_used, reason = "a panic is how a simulation fails")]

mod bridge;
mod faults;
mod kit;
pub(crate) mod lab;
mod links;
mod machine;
mod observer;
mod tasks;
#[cfg(test)]
mod tests;
pub(crate) mod trial;
mod world;

pub use crate::simulator::kit::{Simulation, simulate};
