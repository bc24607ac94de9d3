//! Workloads that run under faults, and the checks of what they saw. The simulator and the soak on
//! real processes share them.

mod bank;
mod history;
mod linearizability;
mod lists;
#[cfg(test)]
mod tests;
mod transfers;

use std::{cell::Cell, io::Cursor, time::Duration};

use bank::Bank;
use futures_util::future::join_all;
pub use lists::module as list_module;
use lists::{List, Lists};
use momonga::{
    Client, Deployment, Destination, Error, ErrorCode, JsonCall, Kinds, ModuleDeployment, RestoreOptions,
};

/// Deployed and removed again and again.
const SCRATCH: &str = "scratch";
/// The start of the names of the lists' forks.
const FORK: &str = "fork";
/// The services that last for the whole trial.
pub const SERVICES: [&str; 2] = [lists::SERVICE, bank::SERVICE];
/// For calls that must be answered, once the faults have ended.
const PATIENCE: Duration = Duration::from_secs(60);

/// Where a trial takes place.
pub trait Stage {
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

/// The size of a trial.
#[derive(Clone, Copy)]
pub struct Plan {
    /// Of each virtual peer.
    pub replicas: u32,
    /// Of each service.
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
    pub tellers: usize,
    /// Whether a service is deployed and removed meanwhile.
    pub administers: bool,
    /// Whether the lists are in WebAssembly.
    pub sandboxed: bool,
    /// Whether peers are drained meanwhile, and the lists moved, forked, backed up, and if they are sandboxed, upgraded.
    pub travels: bool,
}

/// What the peers of a trial must be able to run.
pub fn kinds() -> Kinds {
    crate::built_in_kinds().with::<List>()
}

/// One run of all the workloads. Each error is a broken promise.
pub struct Trial<'a, S> {
    stage: &'a S,
    plan: Plan,
    lists: Lists,
    bank: Option<Bank>,
    ending: Cell<bool>,
    forks: Cell<u32>,
}

impl<'a, S: Stage> Trial<'a, S> {
    /// Deploys the services. There must be no faults yet.
    pub async fn prepare(stage: &'a S, plan: Plan) -> Result<Self, String> {
        let deploy = async |name, kind| {
            let deployment =
                Deployment::new(name, kind).with_replicas(plan.replicas).with_shards(plan.shards);
            stage
                .client()
                .deploy(deployment)
                .await
                .map_err(|error| format!("deploying {name} failed: {error}"))
        };
        if plan.sandboxed {
            let mut deployment = ModuleDeployment::new(lists::SERVICE, lists::module(0));
            (deployment.replicas, deployment.shards) = (Some(plan.replicas), Some(plan.shards));
            stage
                .client()
                .deploy_module(deployment)
                .await
                .map_err(|error| format!("deploying a module failed: {error}"))?;
        } else {
            deploy(lists::SERVICE, "list").await?;
        }
        let mut bank = None;
        if plan.tellers > 0 {
            deploy(bank::SERVICE, "account").await?;
            bank = Some(Bank::open(&stage.client()).await?);
        }
        Ok(Self { stage, plan, lists: Lists::default(), bank, ending: Cell::new(false), forks: Cell::new(0) })
    }

    /// Makes calls until [`Trial::end`], and then until the last of them are over.
    pub async fn work(&self) -> Result<(), String> {
        let Self { stage, plan, lists, .. } = self;
        let client = async || {
            let client = stage.client();
            while !self.ending.get() {
                lists.call(*stage, &client, plan.keyed_one_in).await?;
                stage.pause(plan.pause).await;
            }
            Ok(())
        };
        let teller = async || {
            let client = stage.client();
            while let Some(bank) = self.bank.as_ref().filter(|_| !self.ending.get()) {
                bank.transfer(*stage, &client).await?;
                stage.pause(Duration::from_millis(300)).await;
            }
            Ok(())
        };
        let (clients, tellers, (), travelled) = tokio::join!(
            biased;
            join_all((0..plan.clients).map(|_| client())),
            join_all((0..plan.tellers).map(|_| teller())),
            self.administer(), self.travel()
        );
        clients.into_iter().chain(tellers).chain([travelled]).collect()
    }

    /// No more calls are begun.
    pub fn end(&self) {
        self.ending.set(true);
    }

    /// Removes what only the faults were to be tried on. It may have to be repeated while the network heals.
    pub async fn tidy(&self) -> Result<(), String> {
        let client = self.stage.client();
        if self.plan.travels {
            for peer in client.peers(None).await.map_err(|it| it.to_string())?.items {
                client.cancel_drain(Some(&peer.id)).await.map_err(|it| it.to_string())?;
            }
            // Its zone may have too few peers by now.
            client
                .move_service(lists::SERVICE, None, Destination::Anywhere)
                .await
                .map_err(|it| it.to_string())?;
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

    /// Compares what the clients were told with what is there. Returns the number of calls that were answered.
    pub async fn check(&self) -> Result<usize, String> {
        let client = self.stage.client();
        let mut calls = self.lists.check(&client).await?;
        if let Some(bank) = &self.bank {
            calls += bank.check(&client).await?;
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

    /// Any of it may fail, and a move is not waited for. The other workloads must notice nothing.
    async fn travel(&self) -> Result<(), String> {
        let (stage, client) = (self.stage, self.stage.client());
        while self.plan.travels && !self.ending.get() {
            match stage.random(5) {
                0 if self.plan.sandboxed => {
                    let module = lists::module(stage.random(3) as u8);
                    if client.deploy_module(ModuleDeployment::new(lists::SERVICE, module)).await.is_ok() {
                        tracing::debug!("a module was deployed over a running one");
                    }
                }
                1 if self.forks.get() < 2 => {
                    let (name, began) =
                        (format!("{FORK}{}", self.forks.replace(self.forks.get() + 1)), stage.now());
                    if self.copy(&client, &name).await {
                        self.lists.check_fork(&client, &name, began).await?;
                    }
                }
                2 => {
                    let peers = client.peers(None).await.map(|page| page.items).unwrap_or_default();
                    let Some(peer) = peers.get(stage.random(peers.len().max(1) as u64) as usize) else {
                        stage.pause(Duration::from_secs(1)).await;
                        continue;
                    };
                    _ = client.drain(Some(&peer.id)).await;
                    stage.pause(Duration::from_secs(4)).await;
                    if client.cancel_drain(Some(&peer.id)).await.is_ok_and(|it| it.copies == 0) {
                        tracing::debug!("a peer was drained");
                    }
                }
                _ => {
                    let mut peers = client.peers(None).await.map(|page| page.items).unwrap_or_default();
                    peers.retain(|_| stage.random(2) == 0);
                    peers.truncate(self.plan.replicas as usize);
                    let to = match peers
                        .first()
                        .and_then(|peer| peer.zone.clone())
                        .filter(|_| stage.random(3) == 0)
                    {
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
                        () = stage.sleep(Duration::from_secs(3)) => {}
                    }
                }
            }
            stage.pause(Duration::from_secs(2)).await;
        }
        Ok(())
    }

    /// By a fork, or through a backup. A second try finishes what a fault has left of the first.
    async fn copy(&self, client: &Client, name: &str) -> bool {
        if self.stage.random(2) == 0 {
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

    /// The answers do not matter: this is to be interrupted at every step, and to leave nothing behind.
    async fn administer(&self) {
        let client = self.stage.client();
        while self.plan.administers && !self.ending.get() {
            match self.stage.random(3) {
                0 => _ = client.remove(SCRATCH).await,
                _ => _ = client.deploy(Deployment::new(SCRATCH, "counter").with_shards(2)).await,
            }
            let mut call = JsonCall::new(SCRATCH, "key", "add", r#"{"amount": 1}"#);
            call.timeout = Duration::from_secs(1);
            _ = client.call(call).await;
            self.stage.pause(Duration::from_secs(4)).await;
        }
    }
}

/// Fails unless faults can explain the error.
fn excuse(error: &Error) -> Result<(), String> {
    use ErrorCode::*;
    match error.code() {
        NoMajority | Deadline | Expired | Stopped | Unreachable | Overloaded => Ok(()),
        _ => Err(format!("a sound call failed: {error}")),
    }
}
