//! Many idle virtual peers.

use std::{collections::HashSet, time::Duration};

use futures_util::future::try_join_all;
use momonga::{Client, Deployment};
use momonga_cli::bench::{KvStore, Workload};
use tokio::time::{Instant, sleep};

use super::{
    figures::{Figure, Figures},
    ours::{Contestant, Momonga},
    system::{LONG_TIMEOUT, NODES, System, VALUE_BYTES, millis, wait_for},
};
use crate::{
    Failure,
    network::{self, SoakNetwork},
    usage,
};

const IDLE_SERVICES: usize = 10;
const IDLE_SHARDS: usize = 1000;
/// Keys go to shards by their hashes, so it takes this many to reach nearly all.
const IDLE_KEYS: usize = 5000;
const BECOME_IDLE: Duration = Duration::from_secs(6);
const WATCH_IDLE: Duration = Duration::from_secs(10);
const MAX_WAITS_FOR_REST: usize = 30;
const POLL: Duration = Duration::from_millis(2);

fn on_each_peer<T>(ours: &Momonga, measure: impl Fn(u32) -> Result<T, Failure>) -> Result<Vec<T>, Failure> {
    (0..NODES).map(|node| measure(ours.process_id(node).ok_or("a peer is not running")?)).collect()
}

pub(super) fn memory(ours: &Momonga) -> Result<Vec<u64>, Failure> {
    on_each_peer(ours, |process| usage::memory(process, "VmRSS"))
}

/// The largest increase on any one peer.
pub(super) fn growth(before: &[u64], after: &[u64]) -> f64 {
    before.iter().zip(after).map(|(before, after)| after.saturating_sub(*before)).max().unwrap_or(0) as f64
}

pub(super) async fn idle(contestant: Contestant<'_>, figures: &mut Figures) -> Result<(), Failure> {
    let mut ours = contestant.found(SoakNetwork::counting_elections).await?;
    let (empty, mut services) = (memory(&ours)?, Vec::new());
    for name in (0..IDLE_SERVICES).map(|number| format!("idle-{number}")) {
        ours.client.deploy(Deployment::new(&name, "kv").with_shards(IDLE_SHARDS as u32)).await?;
        let (store, workload) =
            (KvStore::new(&ours.client, &name, LONG_TIMEOUT), Workload::new(IDLE_KEYS, VALUE_BYTES));
        workload.fill(&store).await?;
        services.push((name, store, workload));
    }
    network::healed(&ours.client).await?;
    let names = Vec::from_iter(services.iter().map(|(name, ..)| &name[..]));
    led_at_rest_by(&ours, &names, ours.network.peer_id(0)?).await?;

    let (began, used) = (Instant::now(), on_each_peer(&ours, usage::processor_nanos)?);
    sleep(WATCH_IDLE).await;
    let share =
        growth(&used, &on_each_peer(&ours, usage::processor_nanos)?) / began.elapsed().as_nanos() as f64;
    figures.note(ours.name, Figure::IdleProcessor, share * 100.0);
    figures.note(
        ours.name,
        Figure::IdleMemory,
        growth(&empty, &memory(&ours)?) / (IDLE_SERVICES * IDLE_SHARDS) as f64 / 1e3,
    );

    kill_a_leader_of_many(&mut ours, &names, figures).await?;

    for (_, store, workload) in &services {
        workload.check(store).await?;
    }
    ours.shut_down().await;
    Ok(())
}

async fn kill_a_leader_of_many(
    ours: &mut Momonga,
    services: &[&str],
    figures: &mut Figures,
) -> Result<(), Failure> {
    let victim = ours.network.peer_id(0)?.to_owned();
    let (mut leaderless, mut logged) = led_at_rest_by(ours, services, &victim).await?;
    if leaderless.len() < IDLE_SERVICES * IDLE_SHARDS / NODES * 9 / 10 {
        return Err(format!("the peer to be killed leads only {} virtual peers", leaderless.len()).into());
    }

    let began = Instant::now();
    ours.network.kill(0).await?;
    // The logs are watched, since asking 10,000 virtual peers takes longer than electing their leaders.
    let all_are_led = || {
        let (led, size) = ours.network.elections(logged)?;
        led.iter().for_each(|id| _ = leaderless.remove(id));
        logged = size;
        Ok(leaderless.is_empty())
    };
    wait_for("new leaders", LONG_TIMEOUT, POLL, all_are_led).await?;
    figures.note(ours.name, Figure::IdleLedAgain, millis(began.elapsed()));
    try_join_all(services.iter().map(|service| led_without(&ours.client, service, &victim))).await?;
    figures.note(ours.name, Figure::IdleConfirmed, millis(began.elapsed()));
    Ok(())
}

/// The virtual peers that a peer leads, once leaderships have stopped moving. Also the size of the log by then.
async fn led_at_rest_by(
    ours: &Momonga,
    services: &[&str],
    peer: &str,
) -> Result<(HashSet<String>, u64), Failure> {
    for _ in 0..MAX_WAITS_FOR_REST {
        let (before, mut led) = (ours.network.elections(0)?.1, HashSet::new());
        for service in services {
            let shards = ours.client.status(service).await?.virtual_peers.into_iter();
            led.extend(shards.filter(|shard| shard.leader.as_deref() == Some(peer)).map(|shard| shard.id));
        }
        sleep(BECOME_IDLE).await;
        let (elected, logged) = ours.network.elections(before)?;
        if elected.is_empty() {
            return Ok((led, logged));
        }
    }
    Err("the leaderships of idle virtual peers do not stop moving".into())
}

/// A status names a leader only once a majority has confirmed it.
async fn led_without(client: &Client, service: &str, victim: &str) -> Result<(), Failure> {
    let deadline = Instant::now() + LONG_TIMEOUT;
    while Instant::now() < deadline {
        let shards = client.status(service).await?.virtual_peers;
        if shards.iter().all(|shard| shard.leader.as_ref().is_some_and(|leader| leader != victim)) {
            return Ok(());
        }
    }
    Err(format!("not all of {service} was led again in {LONG_TIMEOUT:?}").into())
}
