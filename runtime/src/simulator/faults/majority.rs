//! Sequences of faults that Paxos is there to survive, which chance alone seldom lines up.

use std::time::Duration;

use momonga_base::Time;

use crate::simulator::{
    faults::{active::ActiveFaults, data::DataFaults},
    world::World,
};

/// Cuts a leader off so that the others find out at once, and it finds out only later.
pub(super) fn depose(world: &mut World, active: &mut ActiveFaults, until: Time) {
    let Some(leader) = members_of_any(world).first().copied() else { return };
    tracing::info!(leader = %world.machines[leader].id, "deposing");
    world.reset_links(|(_, to, _)| to == leader);
    active.isolate(world, until + Duration::from_millis(500), leader);
}

/// Lets a bare majority work on, and then leaves only another one, which shares a single member with it.
pub(super) struct MajoritySwitch {
    /// When to call [`MajoritySwitch::finish`].
    pub due: Time,
    shared_member: usize,
    rest_of_first_majority: Vec<usize>,
}

impl MajoritySwitch {
    /// Takes away all members but a bare majority, unless a switch is already `under_way`.
    pub fn begin(under_way: &mut Option<Self>, world: &mut World, active: &mut ActiveFaults) {
        let members = members_of_any(world);
        if members.len() < 3 || under_way.is_some() {
            return;
        }
        let (first_majority, left_out) = members.split_at(members.len() / 2 + 1);
        let due = world.now + Duration::from_millis(world.rng.u64(50..1000));
        for &member in left_out {
            tracing::info!(member = %world.machines[member].id, "leaving behind");
            if world.rng.bool() {
                active.isolate(world, due, member);
            } else if world.machines[member].process.is_some() {
                active.crash(world, due, member, false);
            }
        }
        let mut rest = first_majority.to_vec();
        let shared_member = rest.swap_remove(world.rng.usize(..rest.len()));
        if world.rng.u8(..3) == 0 {
            // Then that majority must decide nothing, since this member will lose all that it accepts meanwhile.
            world.machines[shared_member].disk_stalled_until = due + Duration::from_millis(100);
        }
        *under_way = Some(Self { due, shared_member, rest_of_first_majority: rest });
    }

    /// Cuts off the rest of the first majority, and restarts or damages the shared member.
    pub fn finish(self, world: &mut World, active: &mut ActiveFaults, data: &mut DataFaults) {
        let Self { shared_member, rest_of_first_majority, .. } = self;
        tracing::info!(hinge = %world.machines[shared_member].id, "turning to the other majority");
        let until = world.now + Duration::from_millis(world.rng.u64(500..3000));
        rest_of_first_majority.into_iter().for_each(|member| active.isolate(world, until, member));
        if world.machines[shared_member].process.is_some() {
            match world.rng.bool().then(|| data.inflict_any(world, shared_member)).flatten() {
                Some(stopped) => active.start_at(world.now, stopped),
                None => active.crash(world, world.now, shared_member, true),
            }
        }
    }
}

/// The members of a random virtual peer that has a leader. The leader comes first, and the others are shuffled.
fn members_of_any(world: &mut World) -> Vec<usize> {
    let replicas = world
        .machines
        .iter()
        .flat_map(|machine| &machine.process)
        .flat_map(|process| process.node.replicas());
    let led: Vec<_> = replicas
        .filter_map(|(_, replica)| Some((replica.own_leadership()?.peer, replica.configuration())))
        .collect();
    let Some((leader, configuration)) = world.rng.choice(led) else { return Vec::new() };
    let mut members: Vec<_> = configuration.peers().collect();
    world.rng.shuffle(&mut members);
    members.sort_by_key(|member| *member != leader);
    members.into_iter().map(|member| world.index_of(member)).collect()
}
