//! No deploy of changed code, on real processes, changes what was acknowledged.
#![cfg(test)]

mod all_at_once;
mod divergence;
#[path = "../../../../apps/tests/processes/fixed_network.rs"]
mod fixed_network;
#[expect(dead_code, reason = "the command's own tests use the rest")]
#[path = "../../../../apps/tests/processes/harness.rs"]
mod harness;
#[path = "../../../../apps/tests/processes/load.rs"]
mod load;
mod rolling;
mod tallies;
mod variants;
mod writers;

const PROGRAM: &str = env!("CARGO_BIN_EXE_momonga-deploys");
