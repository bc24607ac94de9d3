//! The operator of a trial's network, who deploys changed code or upgrades the platform while the faults go on.

mod code;
mod upgrade;

use std::{cell::Cell, time::Duration};

use fastrand::Rng;

use crate::{
    kinds::Kinds,
    simulator::{machine::Stop, simulation::Simulation},
};

/// Under faults a network is seldom healthy, so even a careful script soon goes on.
const SHORT_PATIENCE: Duration = Duration::from_secs(3);

/// The variants' names appear in traces.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum OperatorPlan {
    Idle,
    /// The network begins at format 1, with old and new programs.
    Upgrade,
    /// Of every sort, under faults.
    Deploys,
    /// With no fault at all, so no shard may ever have to wait.
    CarefulDeploys,
}

impl OperatorPlan {
    pub fn draw(rng: &mut Rng) -> Self {
        match rng.u8(..12) {
            0..3 => Self::Idle,
            3..6 => Self::Upgrade,
            6 => Self::CarefulDeploys,
            _ => Self::Deploys,
        }
    }
}

/// Changes the programs of a trial's peers, in the way that the seed has drawn.
pub struct Operator {
    network: Simulation,
    plan: OperatorPlan,
    /// The code that it may deploy.
    variants: Vec<Kinds>,
    replicas: u32,
    has_started_earlier_programs: Cell<bool>,
}

impl Operator {
    pub(super) fn new(network: Simulation, plan: OperatorPlan, variants: Vec<Kinds>, replicas: u32) -> Self {
        Self { network, plan, variants, replicas, has_started_earlier_programs: Cell::new(false) }
    }

    /// How many members the services should have.
    pub fn replicas(&self) -> u32 {
        self.replicas
    }

    /// Whether it deploys changed code.
    pub fn changes_code(&self) -> bool {
        matches!(self.plan, OperatorPlan::Deploys | OperatorPlan::CarefulDeploys)
    }

    /// Whether anything else may be done to the network meanwhile.
    pub fn allows_faults(&self) -> bool {
        self.plan != OperatorPlan::CarefulDeploys
    }

    /// Works until [`Simulation::elapsed`] reaches `end`, and ends the step that is under way then.
    pub async fn work(&self, end: Duration) -> Result<(), String> {
        match self.plan {
            OperatorPlan::Idle => {}
            OperatorPlan::Upgrade => self.mix_and_upgrade(end).await,
            OperatorPlan::Deploys => self.deploy_at_random(end).await,
            OperatorPlan::CarefulDeploys => self.deploy_carefully(end).await?,
        }
        Ok(())
    }

    /// Gives the newest program to the peers that still lack it. The faults must have ended.
    pub async fn finish(&self) -> Result<(), String> {
        match self.plan {
            OperatorPlan::Idle => {}
            OperatorPlan::Upgrade => self.finish_upgrade().await?,
            OperatorPlan::Deploys => {
                let newest = self.network.with_world(|world| world.newest_program());
                // A shard that waits by now would outlast any patience.
                _ = self.network.roll_out(&newest, Stop::Graceful, SHORT_PATIENCE).await;
            }
            OperatorPlan::CarefulDeploys => _ = self.tend().await?,
        }
        Ok(())
    }

    /// Starts the earlier programs again if a shard waits for one, but only once, and never accepts a replay. Returns
    /// whether it did. Fails if a shard waits after careful deploys alone.
    pub async fn tend(&self) -> Result<bool, String> {
        match self.plan {
            OperatorPlan::CarefulDeploys => match self.network.find_waiting_shard().await {
                Some(warning) => Err(format!("a shard waits after careful deploys: {warning}")),
                None => Ok(false),
            },
            OperatorPlan::Deploys if !self.has_started_earlier_programs.get() => {
                self.has_started_earlier_programs.set(self.network.resolve_waiting_shards().await);
                Ok(self.has_started_earlier_programs.get())
            }
            _ => Ok(false),
        }
    }

    fn one_in(&self, count: u64) -> bool {
        self.network.random(count) == 0
    }

    fn any_stop(&self) -> Stop {
        if self.one_in(2) { Stop::Graceful } else { Stop::Kill }
    }

    /// Sleeps for a random part of `longest`, but not past `end`. Returns whether time is left.
    async fn pause(&self, longest: Duration, end: Duration) -> bool {
        let span = Duration::from_millis(self.network.random(longest.as_millis() as u64));
        self.network.sleep(span.min(end.saturating_sub(self.network.elapsed()))).await;
        self.network.elapsed() < end
    }

    fn mark(&self, mark: &'static str) {
        self.network.with_world(|world| world.observer.mark(mark));
    }
}
