//! A network under load doubles, and the new peers take over their share.

use std::{cell::Cell, time::Duration};

use momonga::__private::Lab;

use super::{
    Findings, ScaleOptions,
    chart::{Axis, Chart},
    fixture::{CountingService, mean, on_network, seconds, setup, under_load, zone},
};
use crate::Failure;

const PEERS: usize = 10;
const STEP_SECONDS: u64 = 5;

pub fn run(options: &ScaleOptions) -> Result<Findings, Failure> {
    let (services, minutes) = if options.small { (30, 3) } else { (200, 20) };
    on_network(setup(options.seed, seconds(10)), PEERS, async |lab| double(lab, services, minutes).await)
}

async fn double(lab: &Lab, services: usize, minutes: u64) -> Result<Findings, Failure> {
    let counters = CountingService::deploy_many(lab, services, 3).await?;
    lab.sleep(seconds(120)).await;
    let epochs = || counters.iter().map(|counter| lab.members(&counter.virtual_peer).1).sum::<u64>();
    let (old, epochs_before) = (lab.peers(), epochs());
    let new: Vec<_> = old.iter().map(|peer| lab.add(zone(*peer), Some(*peer))).collect();

    let mut longest_call = Duration::ZERO;
    let (mut lines, mut last_change, mut last) = ([(); 4].map(|()| Vec::new()), 0, Vec::new());
    let watcher = async |longest: &Cell<Duration>| {
        for second in (0..=minutes * 60).step_by(STEP_SECONDS as usize) {
            let shares = lab.shares();
            let copies = |peers: &[usize]| mean(peers.iter().map(|peer| shares[*peer].0 as f64));
            let leads = |peers: &[usize]| mean(peers.iter().map(|peer| shares[*peer].1 as f64));
            let values = [copies(&old), copies(&new), leads(&old), leads(&new)];
            lines.iter_mut().zip(values).for_each(|(line, value)| line.push((second as f64 / 60.0, value)));
            last_change = if std::mem::replace(&mut last, shares) != last { second } else { last_change };
            lab.sleep(seconds(STEP_SECONDS)).await;
        }
        longest_call = longest.get();
    };
    under_load(lab, &counters, watcher).await?;

    let (moves, gained) =
        (epochs() - epochs_before, new.iter().map(|peer| last[*peer].0 as u64).sum::<u64>());
    let [old_copies, new_copies, old_leads, new_leads] = lines.each_ref().map(|line| line[line.len() - 1].1);
    println!(
        "  old and new peers end with {old_copies:.1} and {new_copies:.1} copies, and {old_leads:.1} and {new_leads:.1} leads; \
         {moves} moves gave the new ones {gained} copies; the last change was at {last_change} s; no call failed, and the longest took {longest_call:.0?}"
    );
    let mut findings = Findings::default();
    let is_fair = |old: f64, new: f64| new + 1.0 >= old * 0.75;
    findings.expect(
        is_fair(old_copies, new_copies) && is_fair(old_leads, new_leads),
        "new peers get a fair share",
    );
    findings.expect(moves <= gained * 3 / 2, "few copies move twice");
    let names =
        ["copies on an old peer", "copies on a new peer", "leads of an old peer", "leads of a new peer"];
    findings.charts.push(Chart {
        file: "sharing",
        x: Axis::Linear("minutes since the new peers joined"),
        y: Axis::Linear("mean"),
        lines: names.into_iter().zip(lines).collect(),
    });
    Ok(findings)
}
