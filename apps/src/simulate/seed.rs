//! One seed's run: a random network under a random mix of faults, which must then heal completely.

use std::{panic, time::Duration};

use momonga::{__private as simulator, Client, Simulation};

use super::event_log::{self, EventLog};
use crate::trial::{self, Environment, Trial, TrialPlan};

const FAULTS_LAST: Duration = Duration::from_secs(20);
/// The slowest part of healing: the replicas of an abandoned deployment are kept for half a minute.
const HEALED_WITHIN: Duration = Duration::from_secs(60);
/// The floor on acknowledged writes. Most seeds have hundreds, and those with the longest pause a few dozen.
pub(super) const MIN_WRITES: usize = 10;

pub(super) struct SeedRun {
    pub result: Result<PassedSeed, String>,
    pub log: EventLog,
}

pub(super) struct PassedSeed {
    /// The calls that were answered.
    pub calls: usize,
    pub writes_under_faults: usize,
    /// A hash of every message and its time.
    pub digest: u32,
}

pub(super) fn run(seed: u64, keeps_lines: bool) -> SeedRun {
    let (result, log) = event_log::record(keeps_lines, || {
        panic::catch_unwind(|| simulator::trial(seed, trial::kinds(), run_trial))
    });
    let result = match result {
        Ok((result, digest)) => {
            result.map(|(calls, writes_under_faults)| PassedSeed { calls, writes_under_faults, digest })
        }
        Err(panic) => Err(match panic.downcast::<String>() {
            Ok(text) => *text,
            Err(panic) => panic.downcast_ref::<&str>().unwrap_or(&"a panic").to_string(),
        }),
    };
    SeedRun { result, log }
}

/// Returns the number of calls that were answered, and of writes that were acknowledged under the faults.
async fn run_trial(network: Simulation, replicas: u32) -> Result<(usize, usize), String> {
    let plan = TrialPlan {
        replicas,
        shards: 1 + network.random(2) as u32,
        clients: 4,
        pause: Duration::from_millis([30, 100, 100, 2000][network.random(4) as usize]),
        min_writes: MIN_WRITES,
        keyed_one_in: 2,
        bank_clients: 2 * network.random(2) as usize,
        deploys_and_removes: network.random(2) == 0,
        sandboxed: network.random(3) == 0,
        moves_data: network.random(3) == 0,
    };
    let trial = Trial::prepare(&network, plan).await?;
    let faults = async {
        network.start_faults();
        network.sleep(FAULTS_LAST).await;
        network.stop_faults();
        trial.end();
        network.elapsed() + HEALED_WITHIN
    };
    let (worked, deadline) = tokio::join!(biased; trial.work(), faults);
    worked?;
    let writes_under_faults = trial.acknowledged_writes();

    while let Err(flaw) = trial.clean_up().await.and_then(|()| simulator::inspect(&network)) {
        if network.elapsed() > deadline {
            return Err(format!("not healed in {HEALED_WITHIN:?}: {flaw}"));
        }
        network.sleep(Duration::from_secs(1)).await;
    }
    trial.make_up_writes().await?;
    Ok((trial.check().await?, writes_under_faults))
}

impl Environment for Simulation {
    fn client(&self) -> Client {
        self.client()
    }

    fn now(&self) -> Duration {
        self.elapsed()
    }

    async fn sleep(&self, span: Duration) {
        self.sleep(span).await;
    }

    fn random(&self, bound: u64) -> u64 {
        self.random(bound)
    }
}
