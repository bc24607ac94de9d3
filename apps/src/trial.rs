//! Workloads that run under faults, and the checks of what they saw. The simulator and the soak on
//! real processes share them.

mod bank;
mod catalog;
mod history;
mod imports;
pub(crate) mod journals;
mod linearizability;
mod lists;
mod real_environment;
mod search_model;
#[cfg(test)]
mod tests;
mod transfers;

use std::{cell::Cell, io::Cursor, time::Duration};

use bank::BankWorkload;
use catalog::{CatalogWorkload, Product};
use futures_util::future::{OptionFuture, join_all};
use imports::ImportWorkload;
pub use lists::module as list_module;
use lists::{List, ListWorkload};
use momonga::{
    Client, Deployment, Destination, Error, ErrorCode, JsonCall, Kinds, ModuleDeployment, RestoreOptions,
};
pub use real_environment::RealEnvironment;

/// Deployed and removed again and again.
const SCRATCH: &str = "scratch";
/// The start of the names of the lists' forks.
const FORK: &str = "fork";
const MAX_FORKS: u32 = 2;
const MAX_SPLITS: usize = 5;
/// Some calls are reads, and some have timeouts too short even for a healthy network.
const MAX_CALLS_PER_WRITE: usize = 20;
/// The services that last for the whole trial.
pub const SERVICES: [&str; 2] = [lists::SERVICE, bank::SERVICE];
/// For calls that must be answered, once the faults have ended.
const HEALTHY_TIMEOUT: Duration = Duration::from_secs(60);

/// What a trial runs on: the simulator, or real processes and a real clock.
pub trait Environment {
    /// A client of all the peers.
    fn client(&self) -> Client;
    /// The time since some fixed moment.
    fn now(&self) -> Duration;
    /// Lets time pass.
    fn sleep(&self, span: Duration) -> impl Future<Output = ()>;
    /// A number below `bound`.
    fn random(&self, bound: u64) -> u64;

    /// Sleeps for a random part of `longest`.
    fn pause(&self, longest: Duration) -> impl Future<Output = ()> {
        self.sleep(Duration::from_micros(self.random(longest.as_micros() as u64)))
    }
}

/// Which workloads a trial has, and how large they are.
#[derive(Clone, Copy)]
pub struct TrialPlan {
    /// The members of each virtual peer.
    pub replicas: u32,
    /// The shards of each service.
    pub shards: u32,
    /// Clients that append to lists and read them.
    pub clients: usize,
    /// The longest that a client rests between two calls.
    pub pause: Duration,
    /// With fewer acknowledged appends the trial fails: a network that does nothing passes every other check.
    pub min_writes: usize,
    /// One append in so many has an idempotency key.
    pub keyed_one_in: u64,
    /// Clients that move money. Without any, there is no bank.
    pub bank_clients: usize,
    /// Whether a service is deployed and removed meanwhile.
    pub deploys_and_removes: bool,
    /// Whether the lists are in WebAssembly.
    pub sandboxed: bool,
    /// Whether peers are drained meanwhile, and the lists moved, forked, backed up, and if they are sandboxed,
    /// upgraded.
    pub moves_data: bool,
    /// Whether the services are split meanwhile, and given more members and fewer again.
    pub scales: bool,
    /// Whether the services are ordered, if the network's format allows.
    pub ordered: bool,
    /// Whether products are queried meanwhile, rows imported, and the lists indexed, once the network's format allows.
    pub queries: bool,
}

/// What the peers of a trial must be able to run.
pub fn kinds() -> Kinds {
    crate::built_in_kinds().with::<List>().with::<Product>()
}

/// One run of all the workloads. Each error means that the platform broke a guarantee.
pub struct Trial<'a, E> {
    environment: &'a E,
    plan: TrialPlan,
    lists: ListWorkload,
    bank: Option<BankWorkload>,
    finding: Option<(CatalogWorkload, ImportWorkload)>,
    is_ending: Cell<bool>,
    forks: Cell<u32>,
}

impl<'a, E: Environment> Trial<'a, E> {
    /// Deploys the services. There must be no faults yet.
    pub async fn prepare(environment: &'a E, plan: TrialPlan) -> Result<Self, String> {
        let deploy_as = async |name, kind, ordered| {
            if name == lists::SERVICE && plan.sandboxed {
                let mut deployment = ModuleDeployment::new(name, lists::module(0));
                (deployment.replicas, deployment.shards) = (Some(plan.replicas), Some(plan.shards));
                deployment.ordered = ordered;
                return environment.client().deploy_module(deployment).await;
            }
            let mut deployment =
                Deployment::new(name, kind).with_replicas(plan.replicas).with_shards(plan.shards);
            deployment.ordered = ordered;
            environment.client().deploy(deployment).await
        };
        let deploy = async |name, kind| {
            let deployed = match deploy_as(name, kind, plan.ordered).await {
                Err(error) if error.code() == ErrorCode::UpgradeNeeded => deploy_as(name, kind, false).await,
                deployed => deployed,
            };
            deployed.map_err(|error| format!("deploying {name} failed: {error}"))
        };
        deploy(lists::SERVICE, "list").await?;
        let mut bank = None;
        if plan.bank_clients > 0 {
            deploy(bank::SERVICE, "account").await?;
            bank = Some(BankWorkload::open(&environment.client()).await?);
        }
        let mut finding = None;
        if plan.queries {
            deploy(catalog::SERVICE, "product").await?;
            deploy(imports::SERVICE, "counter").await?;
            finding = Some((CatalogWorkload::open(environment).await?, ImportWorkload::new(environment)));
            // In format 1 it is refused, and the last check adds it.
            _ = environment.client().add_index(lists::SERVICE, lists::index()).await;
        }
        Ok(Self {
            environment,
            finding,
            plan,
            lists: ListWorkload::default(),
            bank,
            is_ending: Cell::new(false),
            forks: Cell::new(0),
        })
    }

    /// Makes calls until [`Trial::end`], and then until the last of them are over.
    pub async fn work(&self) -> Result<(), String> {
        let Self { environment, plan, lists, .. } = self;
        let client = async || {
            let client = environment.client();
            while !self.is_ending.get() {
                lists.call(*environment, &client, plan.keyed_one_in).await?;
                environment.pause(plan.pause).await;
            }
            Ok(())
        };
        let bank_client = async || {
            let client = environment.client();
            while let Some(bank) = self.bank.as_ref().filter(|_| !self.is_ending.get()) {
                bank.transfer(*environment, &client).await?;
                environment.pause(Duration::from_millis(300)).await;
            }
            Ok(())
        };
        let (finding, is_ending) = (self.finding.as_ref(), &self.is_ending);
        let (clients, bank_clients, queried, imported, (), (), moved) = tokio::join!(
            biased;
            join_all((0..plan.clients).map(|_| client())),
            join_all((0..plan.bank_clients).map(|_| bank_client())),
            OptionFuture::from(finding.map(|(catalog, _)| catalog.work(*environment, is_ending))),
            OptionFuture::from(finding.map(|(_, import)| import.work(*environment, is_ending))),
            self.deploy_and_remove(), self.scale(), self.move_data()
        );
        clients.into_iter().chain(bank_clients).chain(queried).chain(imported).chain([moved]).collect()
    }

    /// No more calls are begun.
    pub fn end(&self) {
        self.is_ending.set(true);
    }

    /// Undoes drains, moves and added members, and removes the temporary services. It may have to be repeated while the network heals.
    pub async fn clean_up(&self) -> Result<(), String> {
        let client = self.environment.client();
        if self.plan.moves_data {
            for peer in client.peers(None).await.map_err(|it| it.to_string())?.items {
                client.cancel_drain(Some(&peer.id)).await.map_err(|it| it.to_string())?;
            }
            // Its zone may have too few peers by now.
            client
                .move_service(lists::SERVICE, None, Destination::Anywhere)
                .await
                .map_err(|it| it.to_string())?;
        }
        for name in self.services().filter(|_| self.plan.scales) {
            match client.scale(name, None, Some(self.plan.replicas)).await {
                Err(error) if error.code() != ErrorCode::UpgradeNeeded => return Err(error.to_string()),
                _ => {}
            }
        }
        for name in (0..self.forks.get()).map(|number| format!("{FORK}{number}")).chain([SCRATCH.to_owned()])
        {
            match client.remove(&name).await {
                Err(error) if error.code() == ErrorCode::UnknownService => {}
                other => return Err(format!("removing {name} gave {other:?}")),
            }
        }
        Ok(())
    }

    /// Makes more calls if too few writes were acknowledged, since faults can leave a sound network no time to work.
    /// The network must have healed.
    pub async fn make_up_writes(&self) -> Result<(), String> {
        let Self { environment, plan, lists, .. } = self;
        let mut client = None;
        for _ in 0..plan.min_writes * MAX_CALLS_PER_WRITE {
            if self.acknowledged_writes() >= plan.min_writes {
                break;
            }
            // Making a client draws from the seed, so a run that has enough writes makes none.
            let client = client.get_or_insert_with(|| environment.client());
            lists.call(*environment, client, plan.keyed_one_in).await?;
        }
        Ok(())
    }

    /// Compares what the clients were told with what is there. Returns the number of calls that were answered.
    pub async fn check(&self) -> Result<usize, String> {
        let client = self.environment.client();
        let mut calls = self.lists.check(&client).await?;
        if let Some(bank) = &self.bank {
            calls += bank.check(&client).await?;
        }
        if let Some((catalog, import)) = &self.finding {
            match client.add_index(lists::SERVICE, lists::index()).await {
                Err(error) if error.code() == ErrorCode::UpgradeNeeded => {}
                added => {
                    added.map_err(|error| format!("the lists cannot be indexed: {error}"))?;
                    self.lists.check_index(&client, lists::SERVICE).await?;
                    calls += catalog.check(self.environment).await?;
                    import.check(self.environment).await?;
                }
            }
        }
        let (writes, floor) = (self.acknowledged_writes(), self.plan.min_writes);
        if writes < floor {
            return Err(format!(
                "only {writes} writes were acknowledged, and a trial needs {floor} to show anything"
            ));
        }
        Ok(calls)
    }

    /// The appends to lists that have been acknowledged so far.
    pub fn acknowledged_writes(&self) -> usize {
        self.lists.acknowledged_appends.get()
    }

    fn services(&self) -> impl Iterator<Item = &'static str> {
        let finding = self.finding.iter().flat_map(|_| [catalog::SERVICE, imports::SERVICE]);
        SERVICES.into_iter().take(if self.bank.is_some() { 2 } else { 1 }).chain(finding)
    }

    /// Any of it may fail, and a slow step is not waited for. The clients must notice nothing.
    async fn scale(&self) {
        let (environment, client, services) =
            (self.environment, self.environment.client(), Vec::from_iter(self.services()));
        while self.plan.scales && !self.is_ending.get() {
            let step = async {
                let name = services[environment.random(services.len() as u64) as usize];
                let shards = client.status(name).await?.virtual_peers.len();
                if shards < self.plan.shards as usize + MAX_SPLITS && environment.random(4) > 0 {
                    client
                        .scale(name, Some(shards as u32 + 1), None)
                        .await
                        .inspect(|_| tracing::debug!("a shard was split"))
                } else {
                    let replicas = self.plan.replicas + environment.random(3) as u32;
                    client
                        .scale(name, None, Some(replicas))
                        .await
                        .inspect(|_| tracing::debug!("the members were scaled"))
                }
            };
            tokio::select! {
                biased;
                _ = step => {}
                () = environment.sleep(Duration::from_secs(4)) => {}
            }
            environment.pause(Duration::from_secs(3)).await;
        }
    }

    /// Upgrades, copies and moves the lists, and drains peers. Any of it may fail. The clients must notice nothing.
    async fn move_data(&self) -> Result<(), String> {
        let (environment, client) = (self.environment, self.environment.client());
        while self.plan.moves_data && !self.is_ending.get() {
            match environment.random(5) {
                0 if self.plan.sandboxed => self.upgrade_lists(&client).await,
                1 if self.forks.get() < MAX_FORKS => self.copy_and_check_lists(&client).await?,
                2 => {
                    let Some(peer) = self.random_peer(&client).await else {
                        environment.pause(Duration::from_secs(1)).await;
                        continue;
                    };
                    self.drain_briefly(&client, &peer).await;
                }
                _ => self.move_lists(&client).await,
            }
            environment.pause(Duration::from_secs(2)).await;
        }
        Ok(())
    }

    async fn upgrade_lists(&self, client: &Client) {
        let module = lists::module(self.environment.random(3) as u8);
        if client.deploy_module(ModuleDeployment::new(lists::SERVICE, module)).await.is_ok() {
            tracing::debug!("a module was deployed over a running one");
        }
    }

    /// `None` if the peers cannot be listed now.
    async fn random_peer(&self, client: &Client) -> Option<String> {
        let peers = client.peers(None).await.map(|page| page.items).unwrap_or_default();
        let index = self.environment.random(peers.len().max(1) as u64) as usize;
        peers.into_iter().nth(index).map(|peer| peer.id)
    }

    async fn drain_briefly(&self, client: &Client, peer: &str) {
        _ = client.drain(Some(peer)).await;
        self.environment.pause(Duration::from_secs(4)).await;
        if client.cancel_drain(Some(peer)).await.is_ok_and(|it| it.copies == 0) {
            tracing::debug!("a peer was drained");
        }
    }

    /// To random peers or a random zone. A slow move is not waited for, so that the next step overlaps it.
    async fn move_lists(&self, client: &Client) {
        let mut peers = client.peers(None).await.map(|page| page.items).unwrap_or_default();
        peers.retain(|_| self.environment.random(2) == 0);
        peers.truncate(self.plan.replicas as usize);
        let zone = peers.first().and_then(|peer| peer.zone.clone());
        let to = match zone.filter(|_| self.environment.random(3) == 0) {
            Some(zone) => Destination::Zone(zone),
            None => Destination::Peers(peers.into_iter().map(|peer| peer.id).collect()),
        };
        tokio::select! {
            biased;
            moved = client.move_service(lists::SERVICE, None, to) => {
                if moved.is_ok() {
                    tracing::debug!("a requested move was completed");
                }
            }
            () = self.environment.sleep(Duration::from_secs(3)) => {}
        }
    }

    async fn copy_and_check_lists(&self, client: &Client) -> Result<(), String> {
        let name = format!("{FORK}{}", self.forks.replace(self.forks.get() + 1));
        let began = self.environment.now();
        if self.copy_lists(client, &name).await {
            self.lists.check_fork(self.environment, client, &name, began).await?;
        }
        Ok(())
    }

    /// Copies the lists by a fork or through a backup, and returns whether that worked.
    /// A second try finishes what a fault has left of the first.
    async fn copy_lists(&self, client: &Client, name: &str) -> bool {
        if self.environment.random(2) == 0 {
            let fork = async || client.fork(lists::SERVICE, name).await.is_ok();
            return (fork().await || fork().await).then(|| tracing::debug!("a fork is checked")).is_some();
        }
        let mut file = Vec::new();
        if client.backup(lists::SERVICE, &mut file).await.is_err() {
            return false;
        }
        let restore =
            async || client.restore(name, Cursor::new(&file), RestoreOptions::default()).await.is_ok();
        (restore().await || restore().await)
            .then(|| tracing::debug!("a restored backup is checked"))
            .is_some()
    }

    /// The answers do not matter: faults are to interrupt this at every step, and it must leave nothing behind.
    async fn deploy_and_remove(&self) {
        let client = self.environment.client();
        while self.plan.deploys_and_removes && !self.is_ending.get() {
            match self.environment.random(3) {
                0 => _ = client.remove(SCRATCH).await,
                _ => _ = client.deploy(Deployment::new(SCRATCH, "counter").with_shards(2)).await,
            }
            let mut call = JsonCall::new(SCRATCH, "key", "add", r#"{"amount": 1}"#);
            call.timeout = Duration::from_secs(1);
            _ = client.call(call).await;
            self.environment.pause(Duration::from_secs(4)).await;
        }
    }
}

/// Fails unless faults can explain the error.
fn expect_fault(error: &Error) -> Result<(), String> {
    use ErrorCode::*;
    match error.code() {
        // A shard that waits for an earlier program is not ready.
        NoMajority | NotReady | Deadline | Expired | Stopped | Unreachable | Overloaded => Ok(()),
        _ => Err(format!("a sound call failed: {error}")),
    }
}
