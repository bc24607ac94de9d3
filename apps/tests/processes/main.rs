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
mod folders;
mod formats;
mod groups;
mod harness;
mod http;
mod limits;
mod modules;
mod operations;
mod recovery;
mod seeds;
mod simulated;
mod starting;
mod topics;
mod torrents;
mod tracker;
mod upgrade;
mod zones;
