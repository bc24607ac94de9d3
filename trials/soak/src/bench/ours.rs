//! Momonga at its defaults, and what is measured of it alone with a thousand keys.

use std::{convert::identity, path::Path, time::Duration};

use momonga::{Client, Deployment};
use momonga_cli::bench::{KvStore, Pace, Workload};
use rustix::process::Signal;
use tokio::time::sleep;

use super::{
    figures::{Figure, Figures},
    http::HttpStore,
    system::{
        self, FULL_LOAD, KEYS, LONG_TIMEOUT, NODES, ONE_CLIENT, SHORT_TIMEOUT, System, VALUE_BYTES,
        sample_writes,
    },
};
use crate::{
    Failure,
    hosts::Hosts,
    network::{self, SoakNetwork},
};

pub(super) const NAME: &str = "Momonga";
pub(super) const RELEASED: &str = "0.1.0";
pub(super) const SERVICE: &str = "store";
const SPREAD_SHARDS: u32 = 1000;
/// Keys go to shards by their hashes, so it takes this many to reach them all.
const SPREAD_KEYS: usize = 10_000;
const BATCH_CALLS: usize = 100;
const BATCH_LOAD: Pace = Pace::closed(8);

/// This program, or a released one.
#[derive(Clone, Copy)]
pub(super) struct Contestant<'a> {
    pub name: &'static str,
    program: Option<&'a Path>,
}

pub(super) struct Momonga {
    pub name: &'static str,
    pub network: SoakNetwork,
    pub client: Client,
}

impl<'a> Contestant<'a> {
    pub const CURRENT: Self = Self { name: NAME, program: None };

    pub fn released(program: &'a Path) -> Self {
        Self { name: RELEASED, program: Some(program) }
    }

    pub fn is_current(self) -> bool {
        self.program.is_none()
    }

    /// Three peers without a service.
    pub async fn found(self, set_up: fn(SoakNetwork) -> SoakNetwork) -> Result<Momonga, Failure> {
        let mut network =
            set_up(SoakNetwork::new(Hosts::loopback(), NODES, None)?.with_program(self.program));
        Ok(Momonga { name: self.name, client: network.found().await?, network })
    }

    pub async fn start(self) -> Result<Momonga, Failure> {
        self.found(identity).await?.deploy(1).await
    }
}

impl Momonga {
    async fn deploy(self, shards: u32) -> Result<Self, Failure> {
        self.client.deploy(Deployment::new(SERVICE, "kv").with_shards(shards)).await?;
        network::healed(&self.client).await?;
        Ok(self)
    }

    pub fn store(&self, timeout: Duration) -> KvStore {
        KvStore::new(&self.client, SERVICE, timeout)
    }

    /// Starts a spare peer and kills a follower. Returns the victim's id.
    async fn prepare_replacement(&mut self) -> Result<String, Failure> {
        let shard = network::first_shard(&self.client, SERVICE).await?;
        let victim =
            shard.members.iter().find(|it| Some(*it) != shard.leader.as_ref()).ok_or("no follower")?;
        self.network.add_host().await?;
        // The victim may be the only peer that the spare knows.
        self.network.all_joined(&self.client).await?;
        self.network.kill(self.network.host_of(victim)?).await?;
        Ok(victim.clone())
    }

    pub async fn finish(self, workload: &Workload) -> Result<(), Failure> {
        workload.check(&self.store(LONG_TIMEOUT)).await?;
        self.shut_down().await;
        Ok(())
    }
}

impl System for Momonga {
    type Store = KvStore;

    fn name(&self) -> &'static str {
        self.name
    }

    async fn leader(&self) -> Result<usize, Failure> {
        self.network.host_of(&network::first_shard(&self.client, SERVICE).await?.leader.ok_or("no leader")?)
    }

    fn process_id(&self, node: usize) -> Option<u32> {
        self.network.process_id(node)
    }

    async fn connect(&self, _: usize, _: usize, timeout: Duration) -> Result<KvStore, Failure> {
        Ok(self.store(timeout))
    }

    async fn shut_down(mut self) {
        self.network.shut_down().await;
    }
}

pub(super) async fn over_http(
    contestant: Contestant<'_>,
    each: Duration,
    figures: &mut Figures,
) -> Result<(), Failure> {
    let (ours, workload) = (contestant.start().await?, Workload::new(KEYS, VALUE_BYTES));
    let store =
        HttpStore::connect(ours.network.http_address(ours.leader().await?), SERVICE, FULL_LOAD.in_flight)
            .await?;
    workload.fill(&store).await?;
    let (alone, _) = sample_writes(&ours, (&workload, &store), ONE_CLIENT, each / 4).await?;
    figures.note(ours.name, Figure::HttpOneClient, alone.millis_at(0.5));
    let (writes, micros) = sample_writes(&ours, (&workload, &store), FULL_LOAD, each).await?;
    figures.note(ours.name, Figure::HttpWrites, writes.rate());
    figures.note(ours.name, Figure::HttpProcessor, micros);
    if contestant.is_current() {
        let put_all = async |caller, writes| store.put_all(caller, writes).await;
        let write =
            async |span| Ok(workload.write_in_batches((BATCH_CALLS, BATCH_LOAD), sleep(span), put_all).await);
        let (batches, _) = system::sample(&ours, each, write).await?;
        figures.note(ours.name, Figure::HttpBatchWrites, batches.rate() * BATCH_CALLS as f64);
    }
    workload.check(&store).await?;
    ours.shut_down().await;
    Ok(())
}

pub(super) async fn spread(
    contestant: Contestant<'_>,
    each: Duration,
    figures: &mut Figures,
) -> Result<(), Failure> {
    let ours = contestant.found(identity).await?.deploy(SPREAD_SHARDS).await?;
    let (store, workload) = (ours.store(LONG_TIMEOUT), Workload::new(SPREAD_KEYS, VALUE_BYTES));
    workload.fill(&store).await?;
    let (writes, _) = sample_writes(&ours, (&workload, &store), FULL_LOAD, each).await?;
    figures.note(ours.name, Figure::SpreadWrites, writes.rate());
    ours.finish(&workload).await
}

/// The stalls of the two planned changes: a hand-over to a new epoch, and a leader that is told to stop.
pub(super) async fn hand_overs(contestant: Contestant<'_>, figures: &mut Figures) -> Result<(), Failure> {
    let (mut ours, workload) = (contestant.start().await?, Workload::new(KEYS, VALUE_BYTES));
    let victim = ours.prepare_replacement().await?;
    let mut replaced = Ok(());
    let replacement = async {
        replaced = network::replaced(&ours.client, SERVICE, &victim, Duration::from_millis(200)).await;
        sleep(SHORT_TIMEOUT).await;
    };
    let measured =
        workload.write(&ours.store(SHORT_TIMEOUT), ONE_CLIENT, replacement).await.without_failures()?;
    replaced?;
    figures.note(ours.name, Figure::ReplacedStall, system::millis(measured.longest_stall));
    ours.finish(&workload).await?;

    system::stall_after(contestant.start().await?, Signal::TERM, Figure::StoppedStall, figures).await
}

pub(super) async fn steady(span: Duration, figures: &mut Figures) -> Result<(), Failure> {
    let ours = Contestant::CURRENT.found(SoakNetwork::counting_elections).await?.deploy(1).await?;
    let ((first, logged), workload) = (ours.network.elections(0)?, Workload::new(KEYS, VALUE_BYTES));
    if first.is_empty() {
        return Err("the peers' logs do not show their first elections, and so would not show others".into());
    }
    let measured =
        workload.write(&ours.store(LONG_TIMEOUT), FULL_LOAD, sleep(span)).await.without_failures()?;
    figures.note(NAME, Figure::FalseElections, ours.network.elections(logged)?.0.len() as f64);
    println!(
        "{:10} in {} writes over {:.0?}, with a longest stall of {:.0?}",
        "",
        measured.calls(),
        measured.took,
        measured.longest_stall
    );
    ours.finish(&workload).await
}
