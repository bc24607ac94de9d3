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
pub(super) const LONG_TIMEOUT: Duration = Duration::from_secs(30);
pub(super) const SHORT_TIMEOUT: Duration = Duration::from_millis(250);
const WARM_UP: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(10);

/// Three processes on loopback that replicate one empty store, and sync before they acknowledge.
#[allow(async_fn_in_trait, reason = "the benchmarks run on one thread")]
pub trait System: Sized {
    /// Its writes are measured over each of these numbers of connections, and the best counts.
    const CONNECTIONS: &'static [usize] = &[1];
    const READS_ARE_LINEARIZABLE: bool = true;
    type Store: BenchStore;

    fn name(&self) -> &'static str;
    async fn leader(&self) -> Result<usize, Failure>;
    fn process_id(&self, node: usize) -> Option<u32>;
    /// A client, connected to that node unless it finds its way by itself.
    async fn connect(
        &self,
        node: usize,
        connections: usize,
        timeout: Duration,
    ) -> Result<Self::Store, Failure>;
    async fn shut_down(self);
}

pub(super) fn millis(span: Duration) -> f64 {
    span.as_secs_f64() * 1e3
}

/// Measures once, after a warm-up. Also returns the processor time of the system's processes for each call, in µs.
pub(super) async fn sample(
    system: &impl System,
    each: Duration,
    measure: impl AsyncFn(Duration) -> Result<Measurement, Failure>,
) -> Result<(Measurement, f64), Failure> {
    let used = || {
        (0..NODES)
            .filter_map(|node| system.process_id(node))
            .map(usage::processor_nanos)
            .sum::<Result<u64, _>>()
    };
    measure(WARM_UP.min(each / 2)).await?;
    let (before, measured) = (used()?, measure(each).await?.without_failures()?);
    let micros = used()?.saturating_sub(before) as f64 / 1e3 / measured.calls() as f64;
    Ok((measured, micros))
}

pub(super) async fn sample_writes(
    system: &impl System,
    (workload, store): (&Workload, &impl BenchStore),
    pace: Pace,
    each: Duration,
) -> Result<(Measurement, f64), Failure> {
    sample(system, each, async |span| Ok(workload.write(store, pace, sleep(span)).await)).await
}

pub(super) async fn rates<S: System>(
    system: S,
    each: Duration,
    figures: &mut Figures,
) -> Result<(), Failure> {
    let (name, leader, workload) = (system.name(), system.leader().await?, Workload::new(KEYS, VALUE_BYTES));
    let store = system.connect(leader, 1, LONG_TIMEOUT).await?;
    workload.fill(&store).await?;
    let (alone, _) = sample_writes(&system, (&workload, &store), ONE_CLIENT, each / 4).await?;
    figures.note(name, Figure::OneClient, alone.millis_at(0.5));

    let (mut writes, mut reads) = (Vec::new(), Vec::new());
    for connections in S::CONNECTIONS {
        let store = system.connect(leader, *connections, LONG_TIMEOUT).await?;
        writes.push(sample_writes(&system, (&workload, &store), FULL_LOAD, each).await?);
        if S::READS_ARE_LINEARIZABLE {
            let read = async |span| workload.read(&store, FULL_LOAD, sleep(span)).await;
            reads.push(sample(&system, each / 2, read).await?.0.rate());
        }
    }
    if let Some((best, micros)) =
        writes.into_iter().max_by(|one, other| one.0.rate().total_cmp(&other.0.rate()))
    {
        figures.note(name, Figure::Writes, best.rate());
        figures.note(name, Figure::WritesP99, best.millis_at(0.99));
        figures.note(name, Figure::WritesProcessor, micros);
    }
    reads.into_iter().reduce(f64::max).into_iter().for_each(|best| figures.note(name, Figure::Reads, best));

    workload.check(&store).await?;
    system.shut_down().await;
    Ok(())
}

pub(super) async fn stalls<S: System>(
    start: impl AsyncFn() -> Result<S, Failure>,
    figures: &mut Figures,
) -> Result<(), Failure> {
    stall_after(start().await?, Signal::KILL, Figure::KilledStall, figures).await?;
    stall_after(start().await?, Signal::STOP, Figure::FrozenStall, figures).await
}

/// The stall that one client sees when the leader gets a signal. If it must choose a node, it uses a follower.
pub(super) async fn stall_after(
    system: impl System,
    halt: Signal,
    figure: Figure,
    figures: &mut Figures,
) -> Result<(), Failure> {
    let (leader, workload) = (system.leader().await?, Workload::new(KEYS, VALUE_BYTES));
    let store = system.connect((leader + 1) % NODES, 1, SHORT_TIMEOUT).await?;
    workload.write(&store, ONE_CLIENT, sleep(WARM_UP)).await;

    if system.leader().await? != leader {
        return Err(format!("the lead of {} moved before the blow", system.name()).into());
    }
    let process = system.process_id(leader).ok_or("the leader does not run")?;
    let mut recovered = Ok(());
    let recovery = async { recovered = signal_and_recover(process, halt, &workload).await };
    let stall = workload.write(&store, ONE_CLIENT, recovery).await.longest_stall;
    recovered?;
    workload.check(&system.connect((leader + 1) % NODES, 1, LONG_TIMEOUT).await?).await?;
    figures.note(system.name(), figure, millis(stall));
    system.shut_down().await;
    Ok(())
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
