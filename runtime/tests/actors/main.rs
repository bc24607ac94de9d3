//! The actor API, through the public simulator alone.
#![cfg(test)]

mod context;
mod effects;
mod evolution;
mod messages;
mod sandbox;
mod splits;
mod states;
mod topics;
mod travel;

use std::time::Duration;

/// Outlasts any fault, so every call ends in the actor's own answer.
const PATIENCE: Duration = Duration::from_secs(300);

/// `MOMONGA_ACTOR_SEEDS=500` runs more.
fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("MOMONGA_ACTOR_SEEDS").map_or(6, |count| count.trim().parse().unwrap())
}

fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}
