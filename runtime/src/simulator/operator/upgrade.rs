//! The way from the first release to format 2: forward, partly back, forward again, and `upgrade`.

use std::time::Duration;

use momonga_base::Format;
use momonga_model::protocol::AdminRequest;
use momonga_node::NodeRequest;

use super::Operator;
use crate::simulator::{machine::Stop, program::SimulatedProgram, world::World};

/// This leaves time under the faults for an upgrade, which waits for seconds for a peer that is away.
const LONGEST_MIX_MILLIS: u64 = 8000;
const BETWEEN_RESTARTS: Duration = Duration::from_millis(1000);
const BETWEEN_REQUESTS: Duration = Duration::from_secs(2);
/// How long the old program stays away after the upgrade, and then how long it stays.
const LONGEST_STAY: Duration = Duration::from_secs(4);
/// Once the faults have ended.
const UPGRADED_WITHIN: Duration = Duration::from_secs(60);

impl Operator {
    pub(super) async fn mix_and_upgrade(&self, end: Duration) {
        let network = &self.network;
        let old = SimulatedProgram::first_release(self.variants[0].clone());
        let new = network.with_world(|world| world.newest_program());
        let mixed_until = network.elapsed() + Duration::from_millis(network.random(LONGEST_MIX_MILLIS));
        while self.pause(BETWEEN_RESTARTS, mixed_until.min(end)).await {
            let Some(index) = network.with_world(World::pick) else { continue };
            let is_old = network.with_world(|world| world.machines[index].program.is_old());
            if !is_old {
                self.mark("a peer went back to the old program");
            }
            network.restart(&[index], if is_old { &new } else { &old }, self.any_stop()).await;
        }

        let behind = network.with_world(|world| world.lacking(&new));
        let away = behind.last().copied().filter(|_| !self.one_in(4));
        for index in behind.into_iter().filter(|it| Some(*it) != away) {
            network.restart(&[index], &new, self.any_stop()).await;
        }
        while !network.with_world(|world| is_upgraded(world)) && network.elapsed() < end {
            network.with_world(|world| {
                // The end of some fault may have started it again.
                away.into_iter().for_each(|index| world.crash(index, false));
                ask_for_upgrade(world);
            });
            self.pause(BETWEEN_REQUESTS, end).await;
        }

        let Some(away) = away else { return };
        self.pause(LONGEST_STAY, end).await;
        network.with_world(|world| world.start_with_any_contact(away));
        if self.pause(LONGEST_STAY, end).await {
            network.restart(&[away], &new, self.any_stop()).await;
        }
    }

    /// An upgrade that has begun is not asked for again: it must finish by itself.
    pub(super) async fn finish_upgrade(&self) -> Result<(), String> {
        let network = &self.network;
        let new = network.with_world(|world| world.newest_program());
        network.restart(&network.with_world(|world| world.lacking(&new)), &new, Stop::Kill).await;
        let limit = network.elapsed() + UPGRADED_WITHIN;
        loop {
            network.sleep(BETWEEN_REQUESTS).await;
            if network.with_world(|world| is_upgraded(world)) {
                return Ok(());
            } else if network.elapsed() > limit {
                return Err(format!("no request to upgrade has had an effect in {UPGRADED_WITHIN:?}"));
            }
            network.with_world(ask_for_upgrade);
        }
    }
}

fn is_upgraded(world: &World) -> bool {
    world.machines.iter().flat_map(|it| &it.process).any(|it| it.program.folder > Format::FIRST)
}

/// The answer does not matter: faults are to interrupt this at every step.
fn ask_for_upgrade(world: &mut World) {
    if let Some(through) = world.pick_contact() {
        world.observer.mark("an upgrade was asked for");
        world.submit(through, NodeRequest::Admin(AdminRequest::Upgrade));
    }
}
