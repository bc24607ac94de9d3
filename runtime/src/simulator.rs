//! Runs whole networks of the real node and executor on a seeded network, disk and clock.
//!
//! A seed decides everything, so a failing seed replays exactly. For that reason the order of random draws and of
//! events is behaviour here: changing it changes what every seed does.
//!
//! From the bottom up:
//!
//! - `world` stands in for the servers of all peers, with its `machine`s, the `program` and `links` of each, and an
//!   `observer`, which knows the `formats`.
//! - `faults` does random things to a world.
//! - `runner` connects a world to simulated clients, through their `transport`.
//! - `simulation` runs a user's test on that. `trial` and `lab` do the same for our own trials and experiments.
//! - `operator` changes the programs of a trial's peers.
#![allow(clippy::unwrap_used, reason = "a panic is how a simulation fails")]

mod background;
mod faults;
mod formats;
pub(crate) mod lab;
mod links;
mod machine;
mod observer;
pub(crate) mod operator;
mod program;
mod runner;
mod simulation;
#[cfg(test)]
mod tests;
mod transport;
pub(crate) mod trial;
mod world;

pub use crate::simulator::simulation::{Simulation, simulate};
