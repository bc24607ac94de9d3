//! The faults that are in force, and how and when each ends.

use std::time::Duration;

use momonga_base::Time;

use crate::simulator::world::World;

pub(super) enum FaultEnd {
    Start(usize),
    Thaw(usize),
    /// With the directions that were cut.
    Reconnect(Vec<(usize, usize)>),
    /// Of a machine's disk and actors.
    RestoreSpeed(usize),
    RestoreRoom(usize),
    /// Ends the loss and the extra delay on all links.
    RestoreLinks,
}

/// In the order in which they began.
#[derive(Default)]
pub(super) struct ActiveFaults(Vec<(Time, FaultEnd)>);

impl ActiveFaults {
    pub fn end_at(&mut self, until: Time, end: FaultEnd) {
        self.0.push((until, end));
    }

    pub fn start_at(&mut self, until: Time, stopped: Vec<usize>) {
        stopped.into_iter().for_each(|index| self.end_at(until, FaultEnd::Start(index)));
    }

    pub fn crash(&mut self, world: &mut World, until: Time, victim: usize, power_cut: bool) {
        world.crash(victim, power_cut);
        self.end_at(until, FaultEnd::Start(victim));
    }

    pub fn freeze(&mut self, world: &mut World, until: Time, victim: usize) {
        world.set_frozen(victim, true);
        self.end_at(until, FaultEnd::Thaw(victim));
    }

    pub fn isolate(&mut self, world: &mut World, until: Time, victim: usize) {
        let directions = (0..world.machines.len()).flat_map(|other| [(victim, other), (other, victim)]);
        self.cut(world, until, directions.collect());
    }

    pub fn cut(&mut self, world: &mut World, until: Time, directions: Vec<(usize, usize)>) {
        world.links.cut.extend(&directions);
        self.end_at(until, FaultEnd::Reconnect(directions));
    }

    pub fn end_due(&mut self, world: &mut World) {
        while let Some(due) = self.0.iter().position(|(due, _)| *due <= world.now) {
            self.0.remove(due).1.apply(world);
        }
    }

    pub fn end_all(self, world: &mut World) {
        self.0.into_iter().for_each(|(_, end)| end.apply(world));
    }
}

impl FaultEnd {
    fn apply(self, world: &mut World) {
        match self {
            Self::Start(index) => start_again(world, index),
            Self::Thaw(index) => {
                tracing::info!(peer = %world.machines[index].id, "thawed");
                world.set_frozen(index, false);
            }
            Self::Reconnect(directions) => {
                tracing::info!("a cut is mended");
                world.links.cut.retain(|direction| !directions.contains(direction));
            }
            Self::RestoreSpeed(index) => {
                (world.machines[index].disk_slowness, world.machines[index].actor_slowness) = (1, 1)
            }
            Self::RestoreRoom(index) => world.machines[index].disk.capacity = None,
            Self::RestoreLinks => (world.links.loss, world.links.extra_delay) = (0.0, Duration::ZERO),
        }
    }
}

/// Sometimes the peer comes back at another address or in another zone, or its first start fails.
fn start_again(world: &mut World, index: usize) {
    // An operator may have been quicker.
    if world.machines[index].process.is_some() {
        return;
    }
    // As an operator would: a peer that comes back elsewhere is given one contact.
    let contact = world.pick_contact();
    if contact.is_some() && world.all_have_joined() && world.rng.u8(..4) == 0 {
        world.machines[index].address = format!("machine-{index}-{}", world.rng.u32(..));
    }
    if world.rng.u8(..8) == 0 {
        world.machines[index].zone = world.rng.choice(&world.zones).cloned().unwrap_or_default();
    }
    if world.rng.u8(..4) == 0 {
        world.start_and_fail(index);
    }
    world.start(index, contact);
}
