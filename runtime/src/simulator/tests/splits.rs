//! A split that is cut short at each of its steps, and forced recoveries of either half.

use std::time::Duration;

use momonga_model::{ServiceStatus, State, directory, protocol::AdminRequest};
use momonga_node::NodeRequest;

use crate::simulator::{tests::helpers::*, world::World};

const LISTS: usize = 40;

fn scale(shards: u32) -> NodeRequest {
    NodeRequest::Admin(AdminRequest::Scale { name: SERVICE.to_owned(), shards: Some(shards), replicas: None })
}

/// Returns its members too.
fn with_lists(seed: u64) -> (World, Vec<usize>) {
    let mut world = seeded_network(seed, 4).with_service(3);
    world.add_lists(LISTS);
    world.heal();
    let members = world.members(SERVICE);
    (world, members)
}

impl World {
    /// Fails unless each list then has this length.
    fn append_to_all(&mut self, through: usize, length: usize) {
        for key in 2..2 + LISTS {
            assert_eq!(
                self.call(through, append(key, length as u64).within(seconds(30))),
                Ok(length),
                "{key}"
            );
        }
    }

    fn shard_states(&mut self, through: usize) -> Vec<State> {
        let status = self.ask(through, NodeRequest::Admin(AdminRequest::Status(SERVICE.to_owned())));
        value::<ServiceStatus>(status).unwrap().virtual_peers.iter().map(|shard| shard.state).collect()
    }

    /// Begins a split, and stops so long after a member has first had a replica of the child.
    fn split_for(&mut self, through: usize, span: Duration) {
        self.submit(through, scale(2));
        let has_child = |world: &Self, index| world.node(index).replicas().any(|(_, it)| it.id().shard == 1);
        self.run_until(|world| world.running().into_iter().any(|index| has_child(world, index)));
        self.run_for(span);
    }
}

/// They reach past the end of a split.
fn moments() -> impl Iterator<Item = (u64, Duration)> {
    (0..24).map(|step| (step, Duration::from_millis(step * step / 6 + step)))
}

#[test]
fn a_power_cut_at_any_step_of_a_split_loses_nothing_and_the_service_goes_on_without_an_operator() {
    for (seed, moment) in moments() {
        let (mut world, members) = with_lists(seed);
        world.split_for(members[0], moment);
        let victims = if seed % 2 == 0 { world.running() } else { members[..2].to_vec() };
        victims.iter().for_each(|victim| world.crash(*victim, true));
        victims.iter().for_each(|victim| world.start(*victim, None));
        world.heal_only(&[directory::NAME]);
        world.append_to_all(members[2], 2);
        world.ask(members[1], scale(3)).unwrap();
        world.append_to_all(members[0], 3);
        world.heal();
        assert_eq!(world.shard_states(0), [State::Healthy; 3], "seed {seed}");
        assert_invariants(world);
    }
}

#[test]
fn a_member_that_is_gone_for_good_at_any_step_of_a_split_is_replaced_in_both_halves() {
    for (seed, moment) in moments() {
        let (mut world, members) = with_lists(seed);
        world.split_for(members[2], moment);
        world.crash(members[seed as usize % 2], true);
        world.append_to_all(members[2], 2);
        world.run_for(seconds(30));
        assert_eq!(world.shard_states(members[2]), [State::Healthy; 2], "seed {seed}");
        world.append_to_all(members[2], 3);
        assert_invariants(world);
    }
}

#[test]
fn a_forced_recovery_at_any_step_of_a_split_keeps_each_actor_in_one_shard() {
    for (seed, moment) in moments() {
        let (mut world, members) = with_lists(seed);
        let survivor = members[2];
        world.split_for(members[0], moment);
        members[..2].iter().for_each(|victim| world.crash(*victim, true));
        world.run_for(seconds(5));
        world.recover(survivor, directory::NAME);
        world.recover(survivor, SERVICE);
        world.append_to_all(survivor, 2);
        members[..2].iter().for_each(|victim| world.start(*victim, None));
        world.run_for(seconds(30));
        world.ask(survivor, scale(3)).unwrap();
        world.append_to_all(members[0], 3);
        assert_invariants(world);
    }
}

#[test]
fn a_survivor_that_has_missed_a_split_keeps_the_actors_of_the_lost_child() {
    for (seed, moment) in moments().take(12) {
        let mut world = seeded_network(seed, 6).with_service(3);
        world.add_lists(LISTS);
        world.heal();
        let (members, survivor) = (world.members(SERVICE), world.members(SERVICE)[2]);
        world.split_for(members[0], moment);
        world.crash(survivor, true);
        world.run_for(seconds(1));
        members[..2].iter().for_each(|victim| world.crash(*victim, true));
        world.start(survivor, None);
        world.run_for(seconds(5));
        let plan = world.plan(survivor, SERVICE);
        assert!(plan.lost.iter().all(|lost| lost.survivor.is_some()), "seed {seed}: {plan:?}");
        world.recover(survivor, SERVICE);
        world.append_to_all(survivor, 2);
        members[..2].iter().for_each(|victim| world.start(*victim, None));
        world.run_for(seconds(30));
        world.append_to_all(members[0], 3);
        assert_invariants(world);
    }
}

#[test]
fn a_shard_splits_although_its_backlog_takes_seconds_to_drain() {
    let (mut world, members) = with_lists(1);
    world.observer.compares_logs = false;
    // About a hundredth of a second for each call.
    world.nanos_per_applied_byte = 40_000;
    let call = |world: &mut World| world.submit(members[1], request(weigh(200).within(seconds(30))));
    let mut calls = Vec::from_iter((0..250).map(|_| call(&mut world)));
    let scaling = world.submit(members[0], scale(2));
    while !world.responses.contains_key(&scaling) {
        world.run_for(Duration::from_millis(20));
        for request in &mut calls {
            if let Some(reply) = world.responses.remove(request) {
                assert_eq!(value(reply), Ok(200));
                *request = call(&mut world);
            }
        }
    }
    assert_eq!(value::<ServiceStatus>(world.responses[&scaling].clone()).unwrap().virtual_peers.len(), 2);
    assert_invariants(world);
}
