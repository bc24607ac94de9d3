//! A virtual peer with a large state replaces a follower, and then its leader, while it is written to.

use std::{cell::Cell, time::Duration};

use futures_util::future::try_join_all;
use momonga::{Client, Deployment, JsonCall};
use tokio::time::{Instant, sleep};

use crate::{
    Failure,
    hosts::Hosts,
    levels,
    network::{self, Network},
};

const SERVICE: &str = "store";
const HOSTS: usize = 5;
const WRITERS: usize = 16;
const LONGEST_STALL: Duration = Duration::from_millis(100);

struct Store {
    client: Client,
    keys: usize,
    value_bytes: usize,
}

impl Store {
    /// A value tells its key, so that one in the wrong place shows.
    fn value(&self, key: usize) -> String {
        format!("\"{key}{}\"", "x".repeat(self.value_bytes - key.to_string().len()))
    }

    async fn call(&self, key: usize, method: &str, arguments: String) -> Result<Vec<u8>, Failure> {
        let mut call = JsonCall::new(SERVICE, key.to_string(), method, arguments);
        call.timeout = Duration::from_secs(60);
        Ok(self.client.call(call).await?.into())
    }

    async fn put(&self, key: usize) -> Result<(), Failure> {
        self.call(key, "put", format!(r#"{{"value": {}}}"#, self.value(key))).await.map(drop)
    }

    async fn verify(&self, key: usize) -> Result<(), Failure> {
        let is_right = self
            .call(key, "get", String::new())
            .await?
            .starts_with(format!(r#"{{"value":{}"#, self.value(key)).as_bytes());
        if is_right { Ok(()) } else { Err(format!("key {key} has lost its value").into()) }
    }

    async fn for_all_keys(&self, act: impl AsyncFn(usize) -> Result<(), Failure>) -> Result<(), Failure> {
        let at_once = ((4 << 20) / self.value_bytes).clamp(1, 200);
        let share = async |first| {
            for key in (first..self.keys).step_by(at_once) {
                act(key).await?;
            }
            Ok::<_, Failure>(())
        };
        try_join_all((0..at_once).map(share)).await.map(drop)
    }
}

pub async fn run(bytes: usize, value_bytes: usize) -> Result<(), Failure> {
    if !(20..1_000_000).contains(&value_bytes) || bytes < value_bytes {
        return Err("use values of 20 to 999,999 bytes, and a state that has room for one".into());
    }
    let mut network = Network::new(Hosts::loopback(), HOSTS, Some("1s"))?;
    let result = measure(&mut network, bytes, value_bytes).await;
    network.shut_down().await;
    result
}

async fn measure(network: &mut Network, bytes: usize, value_bytes: usize) -> Result<(), Failure> {
    let store = Store { client: network.found().await?, keys: bytes / value_bytes, value_bytes };
    store.client.deploy(Deployment::new(SERVICE, "kv")).await?;
    let began = Instant::now();
    store.for_all_keys(async |key| store.put(key).await).await?;
    println!("stored {} MiB as {} values in {:.0?}", bytes >> 20, store.keys, began.elapsed());

    let (mut worst_stall, mut most_memory) = (Duration::ZERO, 0);
    for (role, is_leader) in [("a follower", false), ("the leader", true)] {
        network::healed(&store.client).await?;
        let shard = network::first_shard(&store.client, SERVICE).await?;
        let victim = shard
            .members
            .iter()
            .find(|it| (Some(*it) == shard.leader.as_ref()) == is_leader)
            .ok_or("no leader")?;
        most_memory = peak_memory(network)?.max(most_memory);
        let (began, host) = (Instant::now(), network.host_of(victim)?);
        let stalls = Stalls::new();
        let writes = under_load(&store, &stalls, async {
            network.kill(host).await?;
            if is_leader {
                // The system frees a killed process's memory before it closes its connections.
                store.put(0).await?;
                println!(
                    "killed the leader; writes stalled for {:.1?}, until another was elected",
                    stalls.take_longest()
                );
            }
            network::replaced(&store.client, SERVICE, victim, Duration::from_millis(200)).await
        })
        .await?;
        let stall = stalls.take_longest();
        (worst_stall, most_memory) = (stall.max(worst_stall), peak_memory(network)?.max(most_memory));
        let (took, rate) = (began.elapsed(), writes as f64 / began.elapsed().as_secs_f64());
        println!("replaced {role} in {took:.1?} at {rate:.0} writes/s; the longest stall was {stall:.1?}");
    }
    store.for_all_keys(async |key| store.verify(key).await).await?;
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

fn peak_memory(network: &Network) -> Result<u64, Failure> {
    let mut processes = (0..HOSTS).filter_map(|host| network.process_id(host));
    processes.try_fold(0, |peak, process| Ok(levels::memory(process, "VmHWM")?.max(peak)))
}

/// The times in which no write was acknowledged.
struct Stalls {
    last_write: Cell<Instant>,
    longest: Cell<Duration>,
}

impl Stalls {
    fn new() -> Self {
        Self { last_write: Cell::new(Instant::now()), longest: Cell::default() }
    }

    fn note_write(&self) {
        self.longest.set(self.last_write.replace(Instant::now()).elapsed().max(self.longest.get()));
    }

    /// Call it right after a write.
    fn take_longest(&self) -> Duration {
        self.note_write();
        self.longest.take()
    }
}

/// Overwrites random keys from a second before `event` to a second after. Returns the number of writes.
async fn under_load(
    store: &Store,
    stalls: &Stalls,
    event: impl Future<Output = Result<(), Failure>>,
) -> Result<u64, Failure> {
    let (is_over, writes) = (Cell::new(false), Cell::new(0));
    let writer = async |seed| {
        let mut rng = fastrand::Rng::with_seed(seed as u64);
        while !is_over.get() {
            store.put(rng.usize(..store.keys)).await?;
            stalls.note_write();
            writes.set(writes.get() + 1);
        }
        Ok::<_, Failure>(())
    };
    let timed_event = async {
        sleep(Duration::from_secs(1)).await;
        event.await?;
        sleep(Duration::from_secs(1)).await;
        is_over.set(true);
        Ok(())
    };
    tokio::try_join!(try_join_all((0..WRITERS).map(writer)), timed_event)?;
    Ok(writes.get())
}
