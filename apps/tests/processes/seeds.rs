//! The command `simulate`.

use crate::harness::{momonga, outcome};

#[test]
fn random_seeds_pass_and_reach_every_rare_event() {
    let report = outcome(&mut momonga(&["simulate", "--seeds", "100"])).unwrap();
    assert!(report.contains("seeds 0..100 passed"), "{report}");
    assert!(
        !report.lines().any(|line| line.trim().starts_with("0 ")),
        "an event was never reached:\n{report}"
    );
}

#[test]
fn a_seed_replays_exactly_with_or_without_its_trace() {
    let run = |arguments: &[&str]| outcome(momonga(&["simulate", "--seed"]).args(arguments)).unwrap();
    let trace = run(&["1", "--trace"]);
    assert!(
        trace.contains("took the lead") && trace == run(&["1", "--trace"]) && trace != run(&["2", "--trace"])
    );
    assert!(trace.lines().last().unwrap().starts_with(run(&[" 1\r\n"]).lines().last().unwrap()));
}

/// A member with a damaged snapshot must not keep a leader from saying that its shard waits for its code.
#[test]
fn a_seed_with_a_damaged_snapshot_in_a_waiting_shard_passes() {
    let trace = outcome(&mut momonga(&["simulate", "--seed", "2476", "--trace"])).unwrap();
    assert!(trace.contains("has no sound snapshot") && trace.contains("waits, with its data whole"));
}

#[test]
fn an_empty_range_is_refused() {
    assert!(
        outcome(&mut momonga(&["simulate", "--seeds", "5..5"])).unwrap_err().contains("at least one seed")
    );
}
