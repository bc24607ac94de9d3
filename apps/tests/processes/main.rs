//! The `momonga` command, and the built-in actors, mostly on real processes, loopback sockets and disks.
#![cfg(test)]

mod access;
mod balances;
mod bench;
mod checks;
mod client;
mod demo;
mod dev;
mod failures;
mod fixed_network;
mod folders;
mod formats;
mod groups;
mod harness;
mod http;
mod limits;
mod load;
mod modules;
mod operations;
mod recovery;
mod releases;
mod seeds;
mod simulated;
mod starting;
mod topics;
mod torrents;
mod tracker;
mod upgrade;
mod zones;

const PROGRAM: &str = env!("CARGO_BIN_EXE_momonga");
