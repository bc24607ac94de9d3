//! One seed's run: a random network under a random mix of faults, which must then heal completely.

use std::{cell::Cell, panic, time::Duration};

use futures_util::future::OptionFuture;
use momonga::{
    __private::{self as simulator, Operator},
    Client, Simulation,
};

use super::event_log::{self, EventLog};
use crate::trial::{
    self, Environment, Trial, TrialPlan,
    journals::{self, JournalWorkload},
};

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
        panic::catch_unwind(|| simulator::trial(seed, journals::variants(&trial::kinds()), run_trial))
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
async fn run_trial(network: Simulation, operator: Operator) -> Result<(usize, usize), String> {
    let plan = draw_plan(&network, &operator);
    let trial = Trial::prepare(&network, plan).await?;
    let mut journals = None;
    if operator.changes_code() {
        journals = Some(JournalWorkload::prepare(&network, plan.replicas, plan.shards).await?);
    }
    let (end, is_working) = (network.elapsed() + FAULTS_LAST, Cell::new(true));
    let faults = async {
        if operator.allows_faults() {
            network.start_faults();
        }
        network.sleep(FAULTS_LAST).await;
        network.stop_faults();
        trial.end();
    };
    let clients = async {
        let journals = OptionFuture::from(journals.as_ref().map(|it| it.work(end)));
        let (worked, wrote) = tokio::join!(biased; trial.work(), journals);
        is_working.set(false);
        worked.and(wrote.unwrap_or(Ok(())))
    };
    let operations = async {
        operator.work(end).await?;
        network.sleep(end.saturating_sub(network.elapsed())).await;
        operator.finish().await?;
        let mut deadline = network.elapsed() + HEALED_WITHIN;
        // Some clients repeat a call until it is answered, and its shard may wait for the operator.
        while operator.changes_code() {
            tend(&network, &operator, &mut deadline).await?;
            if !is_working.get() {
                break;
            }
        }
        Ok::<_, String>(deadline)
    };
    let ((), worked, deadline) = tokio::join!(biased; faults, clients, operations);
    let mut deadline = deadline?;
    worked?;
    let writes_under_faults = trial.acknowledged_writes();

    while let Err(flaw) = trial.clean_up().await.and_then(|()| simulator::inspect(&network)) {
        if network.elapsed() > deadline {
            return Err(format!("not healed in {HEALED_WITHIN:?}: {flaw}"));
        }
        tend(&network, &operator, &mut deadline).await?;
    }
    trial.make_up_writes().await?;
    let journal_calls = OptionFuture::from(journals.as_ref().map(JournalWorkload::check)).await;
    Ok((journal_calls.unwrap_or(Ok(0))? + trial.check().await?, writes_under_faults))
}

fn draw_plan(network: &Simulation, operator: &Operator) -> TrialPlan {
    // Changed code can stop a shard early on, and slow clients would have next to no write acknowledged by then.
    let longest_pause = if operator.changes_code() { 500 } else { 2000 };
    TrialPlan {
        replicas: operator.replicas(),
        shards: 1 + network.random(2) as u32,
        clients: 4,
        pause: Duration::from_millis([30, 100, 100, longest_pause][network.random(4) as usize]),
        min_writes: MIN_WRITES,
        keyed_one_in: 2,
        bank_clients: 2 * network.random(2) as usize,
        deploys_and_removes: network.random(2) == 0 && operator.allows_faults(),
        sandboxed: network.random(3) == 0,
        moves_data: network.random(3) == 0 && operator.allows_faults(),
        scales: network.random(2) == 0 && operator.allows_faults(),
        ordered: network.random(4) == 0,
        queries: network.random(2) == 0,
    }
}

/// Lets a second pass. If the operator has had to start earlier programs, the time for healing begins anew.
async fn tend(network: &Simulation, operator: &Operator, deadline: &mut Duration) -> Result<(), String> {
    if operator.tend().await? {
        *deadline = network.elapsed() + HEALED_WITHIN;
    }
    network.sleep(Duration::from_secs(1)).await;
    Ok(())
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
