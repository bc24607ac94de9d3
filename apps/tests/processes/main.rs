//! The `momonga` command, and the built-in actors, mostly on real processes, loopback sockets and disks.
#![cfg(test)]

mod access;
mod balances;
mod batches;
mod bench;
mod checks;
mod client;
mod demo;
mod dev;
mod errors;
mod failures;
mod fixed_network;
mod folders;
mod formats;
mod greedy;
mod groups;
mod harness;
mod http;
mod http2;
mod imports;
mod inspection;
mod limits;
mod load;
mod logged;
mod machines;
mod modules;
mod operations;
mod proxies;
mod queries;
mod recovery;
mod releases;
mod seeds;
mod simulated;
mod size;
mod starting;
mod surroundings;
mod topics;
mod torrents;
mod tracker;
mod upgrade;
mod zones;

const PROGRAM: &str = env!("CARGO_BIN_EXE_momonga");
