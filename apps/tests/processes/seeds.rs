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

#[test]
fn an_empty_range_is_refused() {
    assert!(
        outcome(&mut momonga(&["simulate", "--seeds", "5..5"])).unwrap_err().contains("at least one seed")
    );
}
