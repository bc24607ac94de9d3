//! Three peers in ten fall silent at once.

use std::time::Duration;

use futures_util::future::join_all;
use momonga::__private::Lab;

use super::{
    Findings, ScaleOptions,
    chart::{Axis, Chart},
    fixture::{CountingService, on_network, pick, seconds, settle, setup},
};
use crate::Failure;

const TARGET_SECONDS: usize = 30;
const WATCHED_SECONDS: u64 = 40;

const PROMPT: Duration = Duration::from_secs(1);

pub fn run(options: &ScaleOptions) -> Result<Findings, Failure> {
    on_network(setup(options.seed, seconds(10)), if options.small { 100 } else { 1000 }, crash)
}

async fn crash(lab: &Lab) -> Result<Findings, Failure> {
    let count = lab.peers().len();
    CountingService::deploy_many(lab, count / 20, 3).await?;
    settle(lab).await?;
    (0..count * 3 / 10).for_each(|_| lab.unplug(pick(lab, &lab.peers())));

    // Each second, every survivor is looked up from a random other.
    let survivors = lab.peers();
    let round = async |second| {
        lab.sleep(seconds(second)).await;
        let times = join_all(survivors.iter().map(|peer| lab.look_up(pick(lab, &survivors), *peer))).await;
        let share =
            |limit| times.iter().flatten().filter(|time| **time <= limit).count() as f64 / times.len() as f64;
        (share(Duration::MAX), share(PROMPT))
    };
    let (mut found, mut prompt) = (Vec::new(), Vec::new());
    for (second, (at_all, in_time)) in (0..).zip(join_all((0..=WATCHED_SECONDS).map(round)).await) {
        found.push((second as f64, at_all * 100.0));
        prompt.push((second as f64, in_time * 100.0));
    }
    let whole_from =
        |line: &[(f64, f64)]| line.iter().rposition(|(_, share)| *share < 100.0).map_or(0, |at| at + 1);
    println!(
        "  {} of {count} peers crashed; every lookup succeeded from second {} on, and within a second from second {} on",
        count - survivors.len(),
        whole_from(&found),
        whole_from(&prompt),
    );
    settle(lab).await?;
    let mut findings = Findings::default();
    findings.expect(whole_from(&found) <= TARGET_SECONDS, "every lookup succeeds again within 30 s");
    findings.charts.push(Chart {
        file: "crash",
        x: Axis::Linear("seconds since the crash"),
        y: Axis::Linear("% of the lookups begun then"),
        lines: vec![("found their peer", found), ("found it within a second", prompt)],
    });
    Ok(findings)
}
