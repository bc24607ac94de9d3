//! This peer's place in the network: finding the others, and what they know of its own run.

pub mod joining;
pub mod own_run;
