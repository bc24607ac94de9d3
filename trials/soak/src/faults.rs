//! The trial's workloads on real processes, under rounds of random faults.

mod nemesis;
mod operations;

use std::{cell::Cell, path::PathBuf, time::Duration};

use momonga::{Deployment, JsonCall};
use momonga_cli::trial::{Environment, RealEnvironment, Trial, TrialPlan};
use nemesis::{HOSTS, NEVER_RESTARTED, Nemesis};
use tokio::time::{Instant, sleep};

use crate::{
    Failure,
    hosts::Hosts,
    network::{self, SoakNetwork},
    usage::{self, Usage},
};

const PLAN: TrialPlan = TrialPlan {
    replicas: 3,
    shards: 2,
    clients: 12,
    pause: Duration::from_millis(10),
    // It depends on the length of the run.
    min_writes: 0,
    // Keys are kept for longer than a run lasts, so many of them would hide a leak.
    keyed_one_in: 50,
    bank_clients: 2,
    deploys_and_removes: true,
    sandboxed: false,
    moves_data: false,
    scales: true,
    queries: true,
    ordered: false,
};
const MIN_WRITES_PER_SECOND: usize = 5;
/// Logs and tables need about this long to reach their working size, twice over.
const LEVEL_AFTER: Duration = Duration::from_secs(300);

pub async fn run(span: Duration, seed: u64, namespaces: bool) -> Result<(), Failure> {
    let hosts = if namespaces { Hosts::namespaces(HOSTS)? } else { Hosts::loopback() };
    let mut nemesis = Nemesis::new(SoakNetwork::new(hosts, HOSTS, Some("2s"))?, seed)?;
    let result = soak(&mut nemesis, span, seed).await;
    nemesis.shut_down().await;
    result
}

async fn soak(nemesis: &mut Nemesis, span: Duration, seed: u64) -> Result<(), Failure> {
    let client = nemesis.network.found().await?;
    let environment = RealEnvironment::new(client.clone(), !seed);
    let min_writes = MIN_WRITES_PER_SECOND * span.as_secs().max(1) as usize;
    let trial = Trial::prepare(&environment, TrialPlan { min_writes, ..PLAN }).await?;
    client.deploy(Deployment::new("ballast", "kv").with_replicas(5)).await?;
    let never_restarted = NEVER_RESTARTED
        .map(|host| (nemesis.network.process_id(host).unwrap_or_default(), nemesis.network.data(host)));

    let is_over = Cell::new(false);
    let faults = async {
        let end = Instant::now() + span;
        while Instant::now() < end {
            nemesis.round(&client).await?;
        }
        trial.end();
        is_over.set(true);
        Ok(())
    };
    let watch = sample_usage(&never_restarted, &is_over);
    let work = async { Ok(trial.work().await?) };
    let ((), (), (), samples) =
        tokio::try_join!(faults, work, churn_the_logs(&environment, &is_over), watch)?;

    network::healed(&client).await?;
    let calls = trial.check().await?;
    println!("{}", nemesis.summary());
    println!("{} writes were acknowledged, of {min_writes} needed", trial.acknowledged_writes());
    let all_level = report_usage(&samples);
    if span >= LEVEL_AFTER && !all_level {
        return Err("a peer's use of something is rising".into());
    }
    println!("PASSED: {calls} calls are linearizable and applied once, and money is conserved");
    Ok(())
}

/// Measures each of these processes and its data folder, twice a second.
async fn sample_usage(peers: &[(u32, PathBuf)], is_over: &Cell<bool>) -> Result<Vec<Vec<Usage>>, Failure> {
    let mut samples = vec![Vec::new(); peers.len()];
    while !is_over.get() {
        for (samples, (process, data)) in samples.iter_mut().zip(peers) {
            samples.push(Usage::measure(*process, data)?);
        }
        sleep(Duration::from_millis(500)).await;
    }
    Ok(samples)
}

/// Prints the peaks of the hosts that were never restarted. Returns whether all stayed level.
fn report_usage(samples: &[Vec<Usage>]) -> bool {
    let mut all_level = true;
    for (host, samples) in NEVER_RESTARTED.iter().zip(samples) {
        let (rows, is_level) = usage::report(samples);
        println!(
            "host {host}, never restarted, at its peak in each third of the run:\n  {}",
            rows.join("\n  ")
        );
        all_level &= is_level;
    }
    all_level
}

/// Overwrites a few large values, so that snapshots are taken and logs are cut every minute or so.
///
/// Any write may fail. If all do, no log was cut, and the run shows nothing about that.
async fn churn_the_logs(environment: &impl Environment, is_over: &Cell<bool>) -> Result<(), Failure> {
    let (client, arguments) = (environment.client(), format!(r#"{{"value": "{}"}}"#, "x".repeat(50_000)));
    let (mut has_written, mut last_error) = (false, None);
    for key in (0..60).cycle().take_while(|_| !is_over.get()) {
        match client.call(JsonCall::new("ballast", key.to_string(), "put", arguments.clone())).await {
            Ok(_) => has_written = true,
            Err(error) => last_error = Some(error),
        }
        environment.sleep(Duration::from_millis(30)).await;
    }
    match last_error {
        Some(error) if !has_written => Err(format!("no large value was written: {error}").into()),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_in_which_every_large_write_fails_does_not_pass() {
        momonga::simulate(0, momonga_cli::built_in_kinds(), async |network| {
            let churn_for_a_second = async || {
                let is_over = Cell::new(false);
                let end = async {
                    network.sleep(Duration::from_secs(1)).await;
                    is_over.set(true);
                };
                tokio::join!(biased; churn_the_logs(&network, &is_over), end).0
            };
            assert!(churn_for_a_second().await.is_err());
            network.client().deploy(Deployment::new("ballast", "kv")).await.unwrap();
            churn_for_a_second().await.unwrap();
        });
    }
}
