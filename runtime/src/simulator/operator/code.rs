//! Deploys of changed code that has no new version.

use std::{rc::Rc, time::Duration};

use super::{Operator, SHORT_PATIENCE};
use crate::simulator::{machine::Stop, program::SimulatedProgram, simulation::deploys::PATIENCE};

const BETWEEN_DEPLOYS: Duration = Duration::from_secs(4);
const BETWEEN_CARELESS_RESTARTS: Duration = Duration::from_millis(200);
const LONGEST_MIX: Duration = Duration::from_secs(15);

impl Operator {
    pub(super) async fn deploy_at_random(&self, end: Duration) {
        while self.pause(BETWEEN_DEPLOYS, end).await {
            let program = self.next_program();
            match self.network.random(8) {
                0..3 => {
                    self.mark("code was deployed carefully");
                    let patience = SHORT_PATIENCE / (1 + self.network.random(4) as u32);
                    _ = self.network.roll_out(&program, self.any_stop(), patience).await;
                }
                3..5 => {
                    self.mark("code was deployed without waiting");
                    self.deploy_carelessly(&program, 0, end).await;
                }
                5 => {
                    self.mark("code was deployed to only some peers");
                    self.deploy_carelessly(&program, 1 + self.network.random(3) as usize, end).await;
                    self.pause(LONGEST_MIX, end).await;
                }
                _ => {
                    self.mark("code was deployed to all peers at once");
                    let stops = [Stop::Kill, Stop::Kill, Stop::PowerCut, Stop::Graceful];
                    self.network.restart_all(&program, stops[self.network.random(4) as usize]).await;
                }
            }
        }
    }

    pub(super) async fn deploy_carefully(&self, end: Duration) -> Result<(), String> {
        while self.pause(BETWEEN_DEPLOYS, end).await {
            self.mark("code was deployed with no other fault");
            // A lone member that is killed leaves nobody to hand its state over.
            let stop = if self.replicas == 1 { Stop::Graceful } else { self.any_stop() };
            let deployed = self.network.roll_out(&self.next_program(), stop, PATIENCE).await;
            deployed.map_err(|flaw| format!("a careful deploy saw no health in {PATIENCE:?}: {flaw}"))?;
        }
        Ok(())
    }

    /// Restarts all machines but `left_out`, in a random order.
    async fn deploy_carelessly(&self, program: &Rc<SimulatedProgram>, left_out: usize, end: Duration) {
        let mut machines = self.network.with_world(|world| world.lacking(program));
        self.network.with_world(|world| world.rng.shuffle(&mut machines));
        for index in machines.into_iter().skip(left_out) {
            self.network.restart(&[index], program, self.any_stop()).await;
            self.pause(BETWEEN_CARELESS_RESTARTS, end).await;
        }
    }

    /// The program before the newest, or a new build of any variant. That may be the variant that runs already.
    fn next_program(&self) -> Rc<SimulatedProgram> {
        self.network.with_world(|world| {
            let program = match &world.deployed[..] {
                [.., before, _] if world.rng.u8(..3) == 0 => {
                    world.observer.mark("a deploy went back to the program before");
                    before.clone()
                }
                deployed => {
                    let variant = world.rng.usize(..self.variants.len());
                    tracing::info!(variant, executable = deployed.len(), "a program is built");
                    SimulatedProgram::new(self.variants[variant].clone(), deployed.len() as u64)
                }
            };
            world.deployed.push(program.clone());
            program
        })
    }
}
