//! The real state machine on a seeded network. `OVERLAY_SEEDS=0..500` chooses the seeds.

mod check;
mod faults;
mod liveness_paths;
mod many_keys;
mod merges;
mod network;
mod no_faults;
mod summaries;

use bytes::Bytes;
use momonga_overlay::{KeyName, NameRange};

/// Runs a scenario for each of its `usual` seeds, or for those in `OVERLAY_SEEDS`.
fn for_seeds(usual: impl IntoIterator<Item = u64>, scenario: impl Fn(u64)) {
    let seeds: Vec<u64> = match std::env::var("OVERLAY_SEEDS") {
        Ok(text) => {
            let (from, to) = text.split_once("..").expect("OVERLAY_SEEDS looks like 0..500");
            (from.parse().expect("a first seed")..to.parse().expect("an end seed")).collect()
        }
        Err(_) => usual.into_iter().collect(),
    };
    for seed in seeds {
        println!("seed {seed}");
        scenario(seed);
    }
}

fn name(text: impl Into<String>) -> KeyName {
    Bytes::from(text.into())
}

fn range(first: &str, last: &str) -> NameRange {
    NameRange { first: name(first), last: name(last) }
}

fn only(name: &KeyName) -> NameRange {
    NameRange { first: name.clone(), last: name.clone() }
}
