//! What the experiments share: their networks, their load and their random choices.

use std::{cell::Cell, f64::consts::LN_2, time::Duration};

use futures_util::future::try_join_all;
use momonga::{
    __private::{Lab, Setup, laboratory},
    Client, Deployment,
};
use momonga_cli::actors::Counter;

use super::group_watcher::GroupWatcher;
use crate::Failure;

pub const DELAY: Duration = Duration::from_millis(20);
pub const ZONES: [&str; 5] = ["eu/paris", "us/east", "asia/tokyo", "eu/berlin", "us/west"];
pub const CALL_TIMEOUT: Duration = Duration::from_secs(60);
const CALL_PAUSE: Duration = Duration::from_secs(5);
const SETTLED_WITHIN: Duration = Duration::from_secs(120);
const DEPLOYED_AT_ONCE: usize = 20;

pub fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub fn setup(seed: u64, replace_after: Duration) -> Setup {
    Setup { seed, delay: DELAY, replace_after, coarse_tick: None }
}

/// Runs an experiment on so many peers, which take the zones in turn.
pub fn on_network<T>(
    setup: Setup,
    peers: usize,
    experiment: impl AsyncFnOnce(&Lab) -> Result<T, Failure>,
) -> Result<T, Failure> {
    on_network_in(setup, &Vec::from_iter((0..peers).map(zone)), experiment)
}

/// The same, with a peer for each of these zones.
pub fn on_network_in<T>(
    setup: Setup,
    zones: &[&str],
    experiment: impl AsyncFnOnce(&Lab) -> Result<T, Failure>,
) -> Result<T, Failure> {
    let peers = zones.len();
    let kinds = momonga_cli::built_in_kinds().with::<GroupWatcher>();
    laboratory(setup, kinds, async |lab| {
        let mut count = 1;
        lab.add(zones[0], None);
        while count < peers {
            lab.sleep(seconds(1)).await;
            let sponsors = joined(&lab);
            let doubled = (count * 2).min(peers);
            (count..doubled).for_each(|peer| _ = lab.add(zones[peer], Some(pick(&lab, &sponsors))));
            count = doubled;
        }
        settle(&lab).await?;
        lab.heal().await;
        experiment(&lab).await
    })
}

pub fn zone(peer: usize) -> &'static str {
    ZONES[peer % ZONES.len()]
}

/// Waits until all tables are those of an overlay built afresh. Returns how long that took.
pub async fn settle(lab: &Lab) -> Result<Duration, Failure> {
    let began = lab.elapsed();
    while let Err(flaw) = lab.check_tables(&lab.peers()) {
        if lab.elapsed() - began > SETTLED_WITHIN {
            return Err(format!("after {SETTLED_WITHIN:?}, {flaw}").into());
        }
        lab.sleep(Duration::from_millis(500)).await;
    }
    Ok(lab.elapsed() - began)
}

pub fn pick(lab: &Lab, among: &[usize]) -> usize {
    among[lab.random(among.len() as u64) as usize]
}

pub fn joined(lab: &Lab) -> Vec<usize> {
    lab.peers().into_iter().filter(|peer| lab.has_joined(*peer)).collect()
}

/// After a random wait, unplugs a random peer and adds a new one. So each peer has this half-life.
pub async fn replace_one(lab: &Lab, half_life: Duration) {
    let uniform = (lab.random(u64::MAX) as f64 + 1.0) / u64::MAX as f64;
    lab.sleep(half_life.mul_f64(-uniform.ln() / LN_2 / lab.peers().len() as f64)).await;
    lab.unplug(pick(lab, &lab.peers()));
    lab.add(zone(lab.random(ZONES.len() as u64) as usize), Some(pick(lab, &joined(lab))));
}

/// A service whose one actor counts its calls.
pub struct CountingService {
    pub name: String,
    pub virtual_peer: String,
    pub count: Cell<i64>,
}

impl CountingService {
    pub async fn deploy(client: &Client, deployment: Deployment) -> Result<Self, Failure> {
        let mut status = client.deploy(deployment).await?.status;
        Ok(Self {
            name: status.name,
            virtual_peer: status.virtual_peers.swap_remove(0).id,
            count: Cell::new(0),
        })
    }

    pub async fn deploy_many(lab: &Lab, count: usize, replicas: u32) -> Result<Vec<Self>, Failure> {
        let (client, mut counters) = (lab.client(), Vec::new());
        for numbers in Vec::from_iter(0..count).chunks(DEPLOYED_AT_ONCE) {
            let deployment =
                |number| Deployment::new(format!("tally-{number}"), "counter").with_replicas(replicas);
            counters
                .extend(try_join_all(numbers.iter().map(|it| Self::deploy(&client, deployment(it)))).await?);
        }
        Ok(counters)
    }

    /// Fails if the call does, or if any before it was lost or doubled.
    pub async fn add(&self, client: &Client) -> Result<(), Failure> {
        let call = client.service::<Counter>(&self.name).actor("calls").add(1).timeout(CALL_TIMEOUT);
        let total = call.await.map_err(|error| format!("a call to {} failed: {error}", self.name))?;
        self.count.update(|count| count + 1);
        if total != self.count.get() {
            return Err(format!("{} counts {total} calls of {}", self.name, self.count.get()).into());
        }
        Ok(())
    }
}

/// Calls each service every few seconds, for as long as `watch` takes. `watch` is given the longest call so far.
pub async fn under_load(
    lab: &Lab,
    counters: &[CountingService],
    watch: impl AsyncFnOnce(&Cell<Duration>),
) -> Result<(), Failure> {
    let (is_over, longest_call) = (Cell::new(false), Cell::new(Duration::ZERO));
    let caller = async |counter: &CountingService| {
        let client = lab.client();
        while !is_over.get() {
            let began = lab.elapsed();
            counter.add(&client).await?;
            longest_call.update(|longest| longest.max(lab.elapsed() - began));
            lab.sleep(CALL_PAUSE).await;
        }
        Ok::<_, Failure>(())
    };
    let watcher = async {
        watch(&longest_call).await;
        is_over.set(true);
        Ok(())
    };
    tokio::try_join!(biased; try_join_all(counters.iter().map(caller)), watcher).map(drop)
}

pub fn mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let (sum, count) = values.into_iter().fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    sum / count
}

pub fn most(values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().fold(0.0, f64::max)
}
