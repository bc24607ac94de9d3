//! A virtual peer with a large state replaces a follower, and then its leader, while it is written to.

use std::{cell::Cell, time::Duration};

use momonga::Deployment;
use momonga_cli::bench::{BenchStore, KvStore, Pace, Workload};
use tokio::time::{Instant, sleep};

use crate::{
    Failure,
    hosts::Hosts,
    network::{self, SoakNetwork},
    usage,
};

const SERVICE: &str = "store";
const HOSTS: usize = 5;
const WRITERS: usize = 16;
const TIMEOUT: Duration = Duration::from_secs(60);
const LONGEST_STALL: Duration = Duration::from_millis(100);

pub async fn run(bytes: usize, value_bytes: usize) -> Result<(), Failure> {
    if !(20..1_000_000).contains(&value_bytes) || bytes < value_bytes {
        return Err("use values of 20 to 999,999 bytes, and a state that has room for one".into());
    }
    let mut network = SoakNetwork::new(Hosts::loopback(), HOSTS, Some("1s"))?;
    let result = measure(&mut network, bytes, value_bytes).await;
    network.shut_down().await;
    result
}

async fn measure(network: &mut SoakNetwork, bytes: usize, value_bytes: usize) -> Result<(), Failure> {
    let client = network.found().await?;
    client.deploy(Deployment::new(SERVICE, "kv")).await?;
    let (keys, began) = (bytes / value_bytes, Instant::now());
    let (workload, store) =
        (Workload::new(keys, value_bytes), StallTimer::new(KvStore::new(&client, SERVICE, TIMEOUT)));
    workload.fill(&store).await?;
    println!("stored {} MiB as {keys} values in {:.0?}", bytes >> 20, began.elapsed());

    let (mut worst_stall, mut most_memory) = (Duration::ZERO, 0);
    for (role, is_leader) in [("a follower", false), ("the leader", true)] {
        network::healed(&client).await?;
        let shard = network::first_shard(&client, SERVICE).await?;
        let victim = shard
            .members
            .iter()
            .find(|it| (Some(*it) == shard.leader.as_ref()) == is_leader)
            .ok_or("no leader")?;
        most_memory = peak_memory(network)?.max(most_memory);
        let (began, host) = (Instant::now(), network.host_of(victim)?);
        store.take_longest_stall();
        let writes = under_load(&workload, &store, async {
            network.kill(host).await?;
            if is_leader {
                // The system frees a killed process's memory before it closes its connections.
                store.put(0, "probe".into(), String::new()).await?;
                println!(
                    "killed the leader; writes stalled for {:.1?}, until another was elected",
                    store.take_longest_stall()
                );
            }
            network::replaced(&client, SERVICE, victim, Duration::from_millis(200)).await
        })
        .await?;
        let stall = store.take_longest_stall();
        (worst_stall, most_memory) = (stall.max(worst_stall), peak_memory(network)?.max(most_memory));
        let (took, rate) = (began.elapsed(), writes as f64 / began.elapsed().as_secs_f64());
        println!("replaced {role} in {took:.1?} at {rate:.0} writes/s; the longest stall was {stall:.1?}");
    }
    workload.check(&store).await?;
    let ratio = peak_memory(network)?.max(most_memory) as f64 / bytes as f64;
    println!("every value is there; the highest memory of any peer was {ratio:.2} times the values");
    if worst_stall > LONGEST_STALL || ratio >= 2.0 {
        return Err(format!(
            "the targets are no stall above {LONGEST_STALL:?}, and less than twice the values"
        )
        .into());
    }
    Ok(())
}

fn peak_memory(network: &SoakNetwork) -> Result<u64, Failure> {
    let mut processes = (0..HOSTS).filter_map(|host| network.process_id(host));
    processes.try_fold(0, |peak, process| Ok(usage::memory(process, "VmHWM")?.max(peak)))
}

/// Notes the times in which no write was acknowledged.
struct StallTimer {
    store: KvStore,
    last_write: Cell<Instant>,
    longest_stall: Cell<Duration>,
}

impl StallTimer {
    fn new(store: KvStore) -> Self {
        Self { store, last_write: Cell::new(Instant::now()), longest_stall: Cell::default() }
    }

    fn note_write(&self) {
        let stall = self.last_write.replace(Instant::now()).elapsed();
        self.longest_stall.update(|longest| longest.max(stall));
    }

    /// Call it right after a write.
    fn take_longest_stall(&self) -> Duration {
        self.note_write();
        self.longest_stall.take()
    }
}

impl BenchStore for StallTimer {
    const COUNTS_WRITES: bool = KvStore::COUNTS_WRITES;

    async fn put(&self, caller: usize, key: String, value: String) -> Result<u64, Failure> {
        self.store.put(caller, key, value).await.inspect(|_| self.note_write())
    }

    async fn get(&self, caller: usize, key: String) -> Result<Option<(u64, String)>, Failure> {
        self.store.get(caller, key).await
    }
}

/// Overwrites random keys from a second before `event` to a second after. Returns the number of writes.
async fn under_load(
    workload: &Workload,
    store: &StallTimer,
    event: impl Future<Output = Result<(), Failure>>,
) -> Result<u64, Failure> {
    let mut outcome = Ok(());
    let timed_event = async {
        sleep(Duration::from_secs(1)).await;
        outcome = event.await;
        sleep(Duration::from_secs(1)).await;
    };
    let measured = workload.write(store, Pace::closed(WRITERS), timed_event).await;
    outcome?;
    match &measured.first_failure {
        Some(failure) => Err(format!("a write failed: {failure}").into()),
        None => Ok(measured.calls()),
    }
}
