//! Wrong clocks, and an operator who sets the time of services back.

use momonga_base::Format;
use momonga_model::protocol::AdminRequest;
use momonga_node::NodeRequest;

use crate::simulator::world::World;

#[derive(Default)]
pub(super) struct ClockFaults {
    /// In half of the seeds, no other machine's clock is ever wrong.
    only_victim: Option<usize>,
}

impl ClockFaults {
    pub fn inflict(&mut self, world: &mut World, victim: usize) {
        let error = world.rng.u64(..world.worst_clock_error_millis) as i64;
        if !world.has_harsh_faults {
            return world.machines[victim].clock_error_millis = error;
        }
        let is_first = world.observer.wrong_clocks.is_empty();
        if is_first && world.rng.bool() {
            self.only_victim = Some(victim);
        }
        let victim = self.only_victim.unwrap_or(victim);
        world.observer.wrong_clocks.insert(victim);
        world.machines[victim].clock_error_millis = [error, error, -error, 0][world.rng.usize(..4)];
        if world.rng.u8(..4) == 0 {
            reset_some_time(world);
        }
    }

    /// Notes when a wrong clock cannot be outvoted: it is not the only one, or its peer has nobody to compare with.
    pub fn watch(world: &mut World) {
        let World { observer, machines, .. } = world;
        let is_unchecked = |index: &usize| {
            machines[*index].process.as_ref().is_some_and(|process| {
                process.program.folder < Format::SECOND
                    || process.node.replicas().any(|(_, replica)| replica.configuration().members.len() == 1)
            })
        };
        observer.may_time_run_ahead = observer.may_time_run_ahead
            || observer.wrong_clocks.len() > 1
            || observer.wrong_clocks.iter().any(is_unchecked);
    }
}

/// The answer does not matter: faults are to interrupt this at every step.
fn reset_some_time(world: &mut World) {
    let Some(through) = world.pick() else { return };
    let node = &world.machines[through].process.as_ref().unwrap().node;
    let names = Vec::from_iter(node.replicas().map(|(service, _)| service.name().to_owned()));
    if let Some(name) = world.rng.choice(names) {
        world.submit(through, NodeRequest::Admin(AdminRequest::ResetTime(name)));
    }
}
