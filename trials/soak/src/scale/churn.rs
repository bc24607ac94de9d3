//! Services of seven members are called for hours, while their peers come and go.

use std::{cell::Cell, time::Duration};

use futures_util::future::try_join_all;
use momonga::__private::{Lab, Setup};

use super::{
    Findings, ScaleOptions,
    chart::{Axis, Chart},
    fixture::{CountingService, most, on_network, replace_one, seconds, setup, under_load},
};
use crate::Failure;

const HALF_LIFE: Duration = Duration::from_mins(10);
const MEMBERS: usize = 7;
/// A message then takes 35 ms on average, from the one peer's node to the other's.
const TICK: Duration = Duration::from_millis(50);
const DELAY: Duration = Duration::from_millis(10);
const STEPS: u32 = 72;

pub fn run(options: &ScaleOptions) -> Result<Findings, Failure> {
    let (peers, span) =
        if options.small { (16, Duration::from_mins(4)) } else { (200, Duration::from_hours(6)) };
    let setup = Setup { delay: DELAY, coarse_tick: Some(TICK), ..setup(options.seed, seconds(2)) };
    on_network(setup, peers, async |lab| call_under_churn(lab, span).await)
}

async fn call_under_churn(lab: &Lab, span: Duration) -> Result<Findings, Failure> {
    let peers = lab.peers().len();
    let counters = CountingService::deploy_many(lab, peers / 2, MEMBERS as u32).await?;
    lab.heal().await;
    let (began, mut lost, mut fewest, mut slowest) = (lab.elapsed(), 0, Vec::new(), Vec::new());
    let replace_peers = async |longest_call: &Cell<Duration>| {
        for step in 1..=STEPS {
            let mut least = MEMBERS;
            while lab.elapsed() - began < span * step / STEPS {
                replace_one(lab, HALF_LIFE).await;
                let running = lab.peers();
                let live = |it: &CountingService| {
                    lab.members(&it.virtual_peer).0.iter().filter(|it| running.contains(it)).count()
                };
                (lost, least) = (lost + 1, counters.iter().map(live).fold(least, usize::min));
            }
            let hours = (lab.elapsed() - began).as_secs_f64() / 3600.0;
            fewest.push((hours, least as f64));
            slowest.push((hours, longest_call.take().as_secs_f64()));
            if span / STEPS >= seconds(60) {
                eprintln!("  {hours:.2} hours: {lost} peers lost, and at least {least} members live");
            }
        }
    };
    under_load(lab, &counters, replace_peers).await?;
    lab.heal().await;
    let client = lab.client();
    try_join_all(counters.iter().map(|counter| counter.add(&client))).await?;
    println!(
        "  {lost} peers lost of {peers} at a time; {} services healthy after {} changes of members, never with fewer than {} live; \
         {} calls, each applied once, the longest in {:.1} s",
        counters.len(),
        counters.iter().map(|counter| lab.members(&counter.virtual_peer).1 - 1).sum::<u64>(),
        fewest.iter().map(|(_, least)| *least).fold(f64::MAX, f64::min),
        counters.iter().map(|counter| counter.count.get()).sum::<i64>(),
        most(slowest.iter().map(|(_, seconds)| *seconds)),
    );
    let lines = vec![("fewest live members of any service", fewest), ("longest call, seconds", slowest)];
    let chart =
        Chart { file: "churn", x: Axis::Linear("hours"), y: Axis::Linear("in each five minutes"), lines };
    Ok(Findings { charts: vec![chart], misses: Vec::new() })
}
