//! Momonga's own tests in the simulator.

mod garbage;
mod history;
mod seeds;
mod stories;
mod workload;

use std::{ops::Range, thread};

use seeds::Summary;

/// A run of many seeds must reach each of these, or it proves less than it seems to.
const RARE_MARKS: [&str; 8] = [
    "hand-over",
    "stop proposed and lost",
    "snapshot chunk sent",
    "transfer resumed",
    "member fetched within its epoch",
    "copy released",
    "caller forgotten",
    "machine wiped",
];

/// A quick share by default. `MOMONGA_SEEDS=0..2000` or `MOMONGA_SEEDS=17` chooses others.
fn chosen_seeds() -> Range<u64> {
    let Ok(text) = std::env::var("MOMONGA_SEEDS") else { return 0..100 };
    let number = |text: &str| text.trim().parse::<u64>().expect("MOMONGA_SEEDS is a number or FROM..TO");
    match text.split_once("..") {
        Some((from, to)) => number(from)..number(to),
        None => number(&text)..number(&text) + 1,
    }
}

fn run_all(seeds: Vec<u64>) -> Summary {
    let threads = thread::available_parallelism().map_or(1, usize::from);
    let run_share = |first| {
        let run = |&seed| {
            (
                seed,
                std::panic::catch_unwind(|| seeds::run(seed, false))
                    .unwrap_or_else(|_| Err("panicked".to_owned())),
            )
        };
        seeds.iter().skip(first).step_by(threads).map(run).collect::<Vec<_>>()
    };
    let results: Vec<_> = thread::scope(|scope| {
        let shares: Vec<_> = (0..threads).map(|first| scope.spawn(move || run_share(first))).collect();
        shares.into_iter().flat_map(|share| share.join().unwrap()).collect()
    });
    let (mut total, mut failures) = (Summary::default(), Vec::new());
    for (seed, result) in results {
        match result {
            Ok(summary) => total.add(&summary),
            Err(failure) => failures.push(format!("MOMONGA_SEEDS={seed}: {failure}")),
        }
    }
    assert!(
        failures.is_empty(),
        "{} of {} seeds failed:\n{}",
        failures.len(),
        seeds.len(),
        failures.join("\n")
    );
    total
}

#[test]
fn random_seeds() {
    // `RUST_LOG=info` shows the faults and what the peers make of them.
    let logs = tracing_subscriber::fmt().with_env_filter(tracing_subscriber::EnvFilter::from_default_env());
    _ = logs.without_time().with_target(false).with_ansi(false).with_test_writer().try_init();
    let seeds = chosen_seeds();
    let total = run_all(seeds.clone().collect());
    println!("seeds {seeds:?} passed: {:#?}", total.marks);
    if seeds.end - seeds.start >= 100 {
        for mark in RARE_MARKS {
            assert!(total.marks.contains_key(mark), "no seed reached: {mark}");
        }
    }
}

#[test]
fn a_seed_replays_exactly() {
    let trace = |seed| seeds::run(seed, false).unwrap().trace;
    assert_eq!(trace(1), trace(1));
    assert_ne!(trace(1), trace(2));
}

#[test]
fn disks_that_only_pretend_to_sync_are_caught() {
    let caught = |seed| {
        seeds::run(seed, true).is_err_and(|failure| failure.contains("disagree") || failure.contains("lost"))
    };
    assert!((0..50).any(caught));
}
