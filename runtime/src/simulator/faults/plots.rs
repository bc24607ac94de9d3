//! Faults in the orders that Paxos is there to survive, which chance alone seldom lines up.

use std::time::Duration;

use momonga_base::Time;

use crate::simulator::{
    faults::{Faults, Remedy},
    world::World,
};

/// The second half of [`Faults::squeeze`].
pub(super) struct Squeeze {
    pub due: Time,
    /// The one member that both majorities have.
    hinge: usize,
    rest_of_first_majority: Vec<usize>,
}

impl Faults {
    /// The others find out at once that a leader is gone, and it finds out only later.
    pub(super) fn depose(&mut self, world: &mut World, until: Time) {
        let Some(leader) = members_of_any(world).first().copied() else { return };
        tracing::info!(leader = %world.machines[leader].id, "deposing");
        world.reset_links(|(_, to, _)| to == leader);
        self.isolate(world, until + Duration::from_millis(500), leader);
    }

    /// Lets a bare majority work on, and then leaves only another one, which shares a single member with it.
    pub(super) fn squeeze(&mut self, world: &mut World) {
        let members = members_of_any(world);
        if members.len() < 3 || self.squeeze.is_some() {
            return;
        }
        let (first_majority, left_out) = members.split_at(members.len() / 2 + 1);
        let due = world.now + Duration::from_millis(world.rng.u64(50..1000));
        for &member in left_out {
            tracing::info!(member = %world.machines[member].id, "leaving behind");
            if world.rng.bool() {
                self.isolate(world, due, member);
            } else if world.machines[member].run.is_some() {
                world.crash(member, false);
                self.remedies.push((due, Remedy::Start(member)));
            }
        }
        let mut rest = first_majority.to_vec();
        let hinge = rest.swap_remove(world.rng.usize(..rest.len()));
        if world.rng.u8(..3) == 0 {
            // Then that majority must decide nothing, since the hinge will lose all that it takes meanwhile.
            world.machines[hinge].disk_stalled_until = due + Duration::from_millis(100);
        }
        self.squeeze = Some(Squeeze { due, hinge, rest_of_first_majority: rest });
    }

    pub(super) fn finish_squeeze(
        &mut self,
        world: &mut World,
        Squeeze { hinge, rest_of_first_majority, .. }: Squeeze,
    ) {
        tracing::info!(hinge = %world.machines[hinge].id, "turning to the other majority");
        let until = world.now + Duration::from_millis(world.rng.u64(500..3000));
        rest_of_first_majority.into_iter().for_each(|member| self.isolate(world, until, member));
        if world.machines[hinge].run.is_some() {
            let harmed = world.rng.bool().then(|| self.harms.inflict_any(world, hinge)).flatten();
            let stopped = harmed.unwrap_or_else(|| {
                world.crash(hinge, true);
                vec![hinge]
            });
            self.remedies.extend(stopped.into_iter().map(|index| (world.now, Remedy::Start(index))));
        }
    }
}

/// Of some virtual peer that has a leader, which comes first.
fn members_of_any(world: &mut World) -> Vec<usize> {
    let copies = world.machines.iter().flat_map(|machine| &machine.run).flat_map(|run| run.core.replicas());
    let led: Vec<_> =
        copies.filter_map(|(_, copy)| Some((copy.own_leadership()?.peer, copy.configuration()))).collect();
    let Some((leader, configuration)) = world.rng.choice(led) else { return Vec::new() };
    let mut members: Vec<_> = configuration.peers().collect();
    world.rng.shuffle(&mut members);
    members.sort_by_key(|member| *member != leader);
    members.into_iter().map(|member| world.index_of(member)).collect()
}
