//! How long virtual peers of three members live under churn that is too heavy for them.

use std::time::Duration;

use momonga::__private::Lab;
use momonga_cli::plan::Churn;

use super::{
    Findings, ScaleOptions,
    chart::{Axis, Chart},
    fixture::{CountingService, on_network, replace_one, seconds, setup},
};
use crate::Failure;

const PEERS: usize = 40;
/// The deaths of one run come in bursts, since they share their peers. This takes several runs.
const LEAST_DEATHS: u32 = 100;
const REPLACE_AFTER: Duration = Duration::from_secs(10);

pub fn run(options: &ScaleOptions) -> Result<Findings, Failure> {
    let half_lives: &[u64] = if options.small { &[60] } else { &[60, 120, 240] };
    let (mut findings, mut lines) = (Findings::default(), [(); 3].map(|()| Vec::new()));
    for half_life in half_lives {
        let churn = Churn { half_life: seconds(*half_life), repair_time: REPLACE_AFTER };
        let (mut lived, mut deaths, mut seed) = (Duration::ZERO, 0, options.seed);
        while deaths < LEAST_DEATHS {
            let (more_lived, more_deaths) =
                on_network(setup(seed, REPLACE_AFTER), PEERS, async |lab| watch(lab, churn).await)?;
            (lived, deaths, seed) = (lived + more_lived, deaths + more_deaths, seed.wrapping_add(1));
        }
        // The estimate of a mean life from lives of which some outlast the experiment.
        let lives =
            [lived.as_secs_f64() / f64::from(deaths), churn.expected_life(3), churn.life_by_the_paper(3)];
        let [measured, planned, paper] = lives;
        println!(
            "  half-life {half_life} s: {measured:.0} s from {deaths} deaths; plan {planned:.0} s; the paper {paper:.0} s"
        );
        findings.expect(
            (0.5..=2.0).contains(&(measured / planned)),
            "lifetimes agree with `plan` within a factor of two",
        );
        lines
            .iter_mut()
            .zip(lives)
            .for_each(|(line, life)| line.push((*half_life as f64 / 60.0, life / 60.0)));
    }
    findings.charts.push(Chart {
        file: "lifetimes",
        x: Axis::Logarithmic("half-life of a peer, minutes", 2.0),
        y: Axis::Logarithmic("life of a virtual peer, minutes", 10.0),
        lines: ["measured", "momonga plan", "the paper's formula"].into_iter().zip(lines).collect(),
    });
    Ok(findings)
}

/// Returns the time that all virtual peers have lived together, and how many have died.
async fn watch(lab: &Lab, churn: Churn) -> Result<(Duration, u32), Failure> {
    let counters = CountingService::deploy_many(lab, PEERS, 3).await?;
    lab.heal().await;
    let (began, span) = (lab.elapsed(), Duration::from_secs_f64(churn.expected_life(3)));
    // The age and the epoch at which each lost its majority. A hand-over that was under way may yet save it.
    let mut deaths = vec![None; counters.len()];
    while lab.elapsed() - began < span {
        replace_one(lab, churn.half_life).await;
        let running = lab.peers();
        for (counter, death) in counters.iter().zip(&mut deaths) {
            let (members, epoch) = lab.members(&counter.virtual_peer);
            death.take_if(|(_, last_epoch)| *last_epoch < epoch);
            if members.iter().filter(|member| running.contains(member)).count() * 2 <= members.len() {
                death.get_or_insert((lab.elapsed() - began, epoch));
            }
        }
    }
    let lived = deaths.iter().map(|death| death.map_or(lab.elapsed() - began, |(age, _)| age)).sum();
    Ok((lived, deaths.iter().flatten().count() as u32))
}
