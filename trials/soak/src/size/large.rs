//! One virtual peer that is much larger than memory restarts, takes a snapshot, and replaces members under load.

use std::time::Duration;

use momonga::Client;
use momonga_cli::bench::{BenchStore, KvStore, Pace, Workload};
use tokio::time::{Instant, sleep};

use super::{
    LONGEST_STALL, SERVICE, TIMEOUT, check_targets, on_three_peers,
    stalls::{StallTimer, under_load},
    written,
};
use crate::{
    Failure,
    network::{self, SoakNetwork},
};

/// What a peer may take beside its `--memory`.
const OTHER_MEMORY_BYTES: u64 = 344 << 20;
const RESTARTS: usize = 5;

pub async fn run(bytes: usize, value_bytes: usize, memory_bytes: u64) -> Result<(), Failure> {
    let keys = (bytes / value_bytes).max(100);
    let small_restart = on_three_peers(memory_bytes, async |network, client| {
        let workload = fill(client, keys / 10, value_bytes).await?;
        restart(network, &workload).await
    })
    .await?;
    on_three_peers(memory_bytes, async |network, client| {
        let workload = fill(client, keys, value_bytes).await?;
        let filling_memory = network.peak_memory()?;
        let restart = restart(network, &workload).await?;
        let share = written::share(network, client, &workload, keys).await?;
        let (stall, memory) = replace_members(network, &workload).await?;
        let memory = memory.max(filling_memory);
        println!("every value is there; the highest memory of any peer was {} MiB", memory >> 20);
        check_targets(&[
            (restart <= 2 * small_restart, "a restart within twice that of a tenth of the state"),
            (share < 0.05, "a snapshot of under 5% of the state"),
            (stall <= LONGEST_STALL, "no stall over 100 ms"),
            (memory < memory_bytes + OTHER_MEMORY_BYTES, "under 344 MiB of memory beside `--memory`"),
        ])
    })
    .await
}

async fn fill(client: &Client, keys: usize, value_bytes: usize) -> Result<Workload, Failure> {
    let (workload, began) = (Workload::new(keys, value_bytes), Instant::now());
    workload.fill(&KvStore::new(client, SERVICE, TIMEOUT)).await?;
    println!("stored {} MiB as {keys} values in {:.0?}", workload.data_bytes() >> 20, began.elapsed());
    Ok(workload)
}

/// Kills all members after some writes, and times their start up to the first read. Returns the median.
async fn restart(network: &mut SoakNetwork, workload: &Workload) -> Result<Duration, Failure> {
    let mut times = Vec::new();
    for _ in 0..RESTARTS {
        let client = network.connect().await?;
        network::healed(&client).await?;
        let store = KvStore::new(&client, SERVICE, TIMEOUT);
        workload.write(&store, Pace::closed(16), sleep(Duration::from_secs(2))).await.without_failures()?;
        network.shut_down().await;
        let began = Instant::now();
        network.start_all().await?;
        KvStore::new(&network.connect().await?, SERVICE, TIMEOUT)
            .get(0, "key-0".into())
            .await?
            .ok_or("a key is lost")?;
        times.push(began.elapsed());
    }
    times.sort();
    println!("from a start after kills to the first read: {times:.0?}");
    Ok(times[RESTARTS / 2])
}

/// A follower, and then the leader. Returns the longest stall, and the highest memory.
async fn replace_members(network: &mut SoakNetwork, workload: &Workload) -> Result<(Duration, u64), Failure> {
    for _ in 0..2 {
        network.add_host().await?;
    }
    let client = network.connect().await?;
    let store = StallTimer::new(KvStore::new(&client, SERVICE, TIMEOUT));
    let (mut worst_stall, mut most_memory) = (Duration::ZERO, 0);
    for (role, is_leader) in [("a follower", false), ("the leader", true)] {
        network::healed(&client).await?;
        let shard = network::first_shard(&client, SERVICE).await?;
        let victim = shard
            .members
            .iter()
            .find(|it| (Some(*it) == shard.leader.as_ref()) == is_leader)
            .ok_or("no leader")?;
        most_memory = network.peak_memory()?.max(most_memory);
        let (began, host) = (Instant::now(), network.host_of(victim)?);
        store.take_longest_stall();
        let writes = under_load(workload, &store, async {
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
        worst_stall = stall.max(worst_stall);
        let (took, rate) = (began.elapsed(), writes as f64 / began.elapsed().as_secs_f64());
        println!("replaced {role} in {took:.1?} at {rate:.0} writes/s; the longest stall was {stall:.1?}");
        network.wipe(host).await?;
    }
    workload.check(&store).await?;
    Ok((worst_stall, network.peak_memory()?.max(most_memory)))
}
