//! What is measured alike of every system.

use std::time::Duration;

use momonga_cli::bench::{BenchStore, Measurement, Pace, Workload};
use rustix::process::Signal;
use tokio::time::{Instant, sleep};

use super::figures::{Figure, Figures};
use crate::{Failure, network::signal, usage};

pub const NODES: usize = 3;
pub(super) const KEYS: usize = 1000;
pub(super) const VALUE_BYTES: usize = 100;
pub(super) const FULL_LOAD: Pace = Pace::closed(256);
pub(super) const ONE_CLIENT: Pace = Pace::closed(1);
pub(super) const SAMPLES: usize = 3;
pub(super) const LONG_TIMEOUT: Duration = Duration::from_secs(30);
pub(super) const SHORT_TIMEOUT: Duration = Duration::from_millis(250);
const WARM_UP: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(10);

/// Three processes on loopback that replicate one empty store, and sync before they acknowledge.
#[allow(async_fn_in_trait, reason = "the benchmarks run on one thread")]
pub trait System: Sized {
    const NAME: &'static str;
    const READS_ARE_LINEARIZABLE: bool = true;
    type Store: BenchStore;

    async fn start() -> Result<Self, Failure>;
    async fn leader(&self) -> Result<usize, Failure>;
    fn process_id(&self, node: usize) -> Option<u32>;
    /// A client, connected to that node unless it finds its way by itself.
    async fn connect(&self, node: usize, timeout: Duration) -> Result<Self::Store, Failure>;
    async fn shut_down(self);
}

pub(super) fn millis(span: Duration) -> f64 {
    span.as_secs_f64() * 1e3
}

/// Measures `SAMPLES` times, after a warm-up.
pub(super) async fn sample(
    each: Duration,
    measure: impl AsyncFn(Duration) -> Result<Measurement, Failure>,
) -> Result<Vec<Measurement>, Failure> {
    measure(WARM_UP.min(each)).await?;
    let mut samples = Vec::new();
    for _ in 0..SAMPLES {
        samples.push(measure(each).await?.without_failures()?);
    }
    Ok(samples)
}

pub(super) async fn sample_writes(
    workload: &Workload,
    store: &impl BenchStore,
    pace: Pace,
    each: Duration,
) -> Result<Vec<Measurement>, Failure> {
    sample(each, async |span| Ok(workload.write(store, pace, sleep(span)).await)).await
}

pub(super) async fn rates<S: System>(each: Duration, figures: &mut Figures) -> Result<(), Failure> {
    let (system, workload) = (S::start().await?, Workload::new(KEYS, VALUE_BYTES));
    let store = system.connect(system.leader().await?, LONG_TIMEOUT).await?;
    workload.fill(&store).await?;

    let alone = sample_writes(&workload, &store, ONE_CLIENT, each / 4).await?;
    figures.note(S::NAME, Figure::OneClient, alone.iter().map(|it| it.millis_at(0.5)));
    let writes = sample_writes(&workload, &store, FULL_LOAD, each).await?;
    figures.note(S::NAME, Figure::Writes, writes.iter().map(Measurement::rate));
    figures.note(S::NAME, Figure::WritesP99, writes.iter().map(|it| it.millis_at(0.99)));
    if S::READS_ARE_LINEARIZABLE {
        let reads =
            sample(each / 2, async |span| workload.read(&store, FULL_LOAD, sleep(span)).await).await?;
        figures.note(S::NAME, Figure::Reads, reads.iter().map(Measurement::rate));
    }

    workload.check(&store).await?;
    system.shut_down().await;
    Ok(())
}

pub(super) async fn stalls<S: System>(figures: &mut Figures) -> Result<(), Failure> {
    figures.note(S::NAME, Figure::KilledStall, stalls_after::<S>(Signal::KILL).await?);
    figures.note(S::NAME, Figure::FrozenStall, stalls_after::<S>(Signal::STOP).await?);
    Ok(())
}

/// The stalls that one client sees when the leader gets a signal. If it must choose a node, it uses a follower.
pub(super) async fn stalls_after<S: System>(halt: Signal) -> Result<Vec<f64>, Failure> {
    let mut stalls = Vec::new();
    for _ in 0..SAMPLES {
        let (system, workload) = (S::start().await?, Workload::new(KEYS, VALUE_BYTES));
        let leader = system.leader().await?;
        let store = system.connect((leader + 1) % NODES, SHORT_TIMEOUT).await?;
        workload.write(&store, ONE_CLIENT, sleep(WARM_UP)).await;

        if system.leader().await? != leader {
            return Err(format!("the lead of {} moved before the blow", S::NAME).into());
        }
        let process = system.process_id(leader).ok_or("the leader does not run")?;
        let mut recovered = Ok(());
        let recovery = async { recovered = signal_and_recover(process, halt, &workload).await };
        stalls.push(millis(workload.write(&store, ONE_CLIENT, recovery).await.longest_stall));
        recovered?;
        workload.check(&system.connect((leader + 1) % NODES, LONG_TIMEOUT).await?).await?;
        system.shut_down().await;
    }
    Ok(stalls)
}

/// Signals the leader's process, and waits until writes are acknowledged without it.
async fn signal_and_recover(process: u32, halt: Signal, workload: &Workload) -> Result<(), Failure> {
    sleep(SHORT_TIMEOUT).await;
    signal(Some(process), halt)?;
    // Writes that were on their way, or that a stopping leader still takes, are no recovery.
    sleep(SHORT_TIMEOUT).await;
    wait_for("the leader to halt", LONG_TIMEOUT, POLL, || Ok(!usage::is_running(process))).await?;
    let acknowledged = workload.acknowledged();
    wait_for("writes to resume", LONG_TIMEOUT, POLL, || Ok(workload.acknowledged() >= acknowledged + 10))
        .await
}

/// Fails after `timeout`, so that giving up is never noted as the time that something took.
pub(super) async fn wait_for(
    what: &str,
    timeout: Duration,
    poll: Duration,
    mut is_done: impl FnMut() -> Result<bool, Failure>,
) -> Result<(), Failure> {
    let deadline = Instant::now() + timeout;
    while !is_done()? {
        if Instant::now() >= deadline {
            return Err(format!("waited {timeout:?} for {what}").into());
        }
        sleep(poll).await;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_recovery_that_never_comes_is_a_failure_and_no_figure() {
        for is_done in [true, false] {
            assert_eq!(wait_for("it", Duration::ZERO, POLL, || Ok(is_done)).await.is_ok(), is_done);
        }
    }
}
