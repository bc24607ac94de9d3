//! A zone is cut off, serves and heals on its own while all its peers are replaced, and comes back.

use std::{cell::RefCell, time::Duration};

use futures_util::future::try_join_all;
use momonga::{__private::Lab, Deployment};
use momonga_cli::actors::Counter;

use super::{
    Findings, ScaleOptions,
    fixture::{CountingService, on_network, pick, seconds, settle, setup, zone},
};
use crate::Failure;

const PAUSE_BETWEEN_LOSSES: Duration = Duration::from_secs(12);

pub fn run(options: &ScaleOptions) -> Result<Findings, Failure> {
    on_network(setup(options.seed, seconds(2)), if options.small { 25 } else { 150 }, cut_and_merge)
}

async fn cut_and_merge(lab: &Lab) -> Result<Findings, Failure> {
    let (mut inside, outside): (Vec<_>, Vec<_>) =
        lab.peers().into_iter().partition(|it| zone(*it).starts_with("eu/"));
    let mut counters = CountingService::deploy_many(lab, 5, 3).await?;
    let pinned =
        CountingService::deploy(&lab.client(), Deployment::new("pinned", "counter").with_zone("eu")).await?;
    // Until the directory and the others can spare the zone.
    lab.sleep(seconds(60)).await;
    let (began, longest_call) = (lab.elapsed(), RefCell::new(Duration::ZERO));
    lab.cut_off(&inside);

    for turn in 0..inside.len() {
        let before = lab.elapsed();
        pinned.add(&lab.client_at(pick(lab, &inside))).await?;
        longest_call.replace_with(|longest| (lab.elapsed() - before).max(*longest));
        counters[turn % counters.len()].add(&lab.client_at(pick(lab, &outside))).await?;
        let victim = inside.remove(0);
        lab.unplug(victim);
        let sponsors = Vec::from_iter(inside.iter().copied().filter(|peer| lab.has_joined(*peer)));
        inside.push(lab.add(zone(victim), Some(pick(lab, &sponsors))));
        lab.cut_off(&inside);
        lab.sleep(PAUSE_BETWEEN_LOSSES).await;
    }
    let mut findings = Findings::default();
    findings.expect(lab.check_tables(&lab.peers()).is_err(), "the check of the tables notices two rings");
    let cut_for = lab.elapsed() - began;

    lab.mend();
    let took = settle(lab).await?;
    counters.push(pinned);
    let read = async |(peer, counter): (usize, &CountingService)| {
        let count = lab.client_at(peer).service::<Counter>(&counter.name).actor("calls").get().await?;
        Ok::<_, Failure>(count == counter.count.get())
    };
    let pairs = lab.peers().into_iter().flat_map(|peer| counters.iter().map(move |counter| (peer, counter)));
    let reads = try_join_all(pairs.map(read)).await?;
    findings.expect(!reads.contains(&false), "every name resolves from everywhere, with all its data");
    println!(
        "  {} of {} peers were cut off for {cut_for:.0?}, and all replaced; the pinned service answered each call, within {:.0?}; \
         {took:.1?} after the mending all tables were those of a fresh overlay, and {} reads were right",
        inside.len(),
        lab.peers().len(),
        longest_call.into_inner(),
        reads.iter().filter(|is_right| **is_right).count(),
    );
    Ok(findings)
}
