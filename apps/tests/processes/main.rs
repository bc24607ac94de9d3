//! The `momonga` command, on real processes, loopback sockets and disks.
#![cfg(test)]

mod demo;
mod failures;
mod harness;
mod http;
mod starting;
