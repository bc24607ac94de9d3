//! Particular orders of events, each told as a short story.

use std::time::Duration;

use momonga_base::disk::Disk;
use momonga_model::{Applied, Deployed, ErrorCode, State, directory, protocol::AdminRequest};
use momonga_node::{Event, Message, NodeRequest};

use super::helpers::CallOptions;
use crate::simulator::tests::helpers::{
    SERVICE, append, assert_invariants, call, deploy, network, request, seconds, serving, value,
};

#[test]
fn a_service_outlives_every_first_peer() {
    let mut world = serving(3);
    world.fill(100);
    for first_peer in 0..3 {
        let newcomer = world.add(Some(first_peer));
        world.run_for(seconds(1));
        world.wipe(first_peer);
        assert_eq!(world.call(newcomer, append(0, 2)), Ok(first_peer + 2));
        world.run_for(seconds(4));
    }
    for name in [SERVICE, directory::NAME] {
        assert_eq!((world.shard(name).state, world.holders(name)), (State::Healthy, vec![3, 4, 5]));
    }
    assert!(world.observer.chunks_sent > 3);
    assert_invariants(world);
}

#[test]
fn a_service_on_too_few_peers_grows_as_they_join() {
    let mut world = serving(1);
    for (members, state) in
        [(1, State::Degraded), (2, State::Degraded), (3, State::Healthy), (3, State::Healthy)]
    {
        let shard = world.shard(SERVICE);
        assert_eq!((shard.members.len(), shard.state), (members, state));
        world.add(Some(0));
        world.run_for(seconds(2));
    }
    assert_invariants(world);
}

#[test]
fn the_directory_has_five_members_or_on_fewer_peers_three() {
    let mut world = network(4);
    assert_eq!(world.members(directory::NAME).len(), 3);
    world.add(Some(0));
    world.run_for(seconds(3));
    assert_eq!(world.members(directory::NAME).len(), 5);
    world.wipe(1);
    world.run_for(seconds(10));
    let shard = world.shard(directory::NAME);
    assert_eq!((shard.members.len(), shard.state), (3, State::Healthy));
    assert_invariants(world);
}

#[test]
fn a_leader_that_was_cut_off_while_frozen_serves_no_stale_read() {
    for (frozen_for, is_replaced) in [(0, false), (8, true)] {
        let mut world = serving(5);
        let [leader, follower, _] = world.members(SERVICE)[..] else { panic!() };
        assert_eq!(world.call(leader, call(0, "length")), Ok(1));
        world.set_frozen(leader, true);
        world.isolate(leader);
        assert_eq!(world.call(follower, append(0, 2)), Ok(2));
        world.run_for(seconds(frozen_for));
        assert_eq!(!world.members(SERVICE).contains(&leader), is_replaced);

        world.set_frozen(leader, false);
        assert!(world.call(leader, call(0, "length")).is_err());
        assert_eq!(world.call(leader, call(0, "length").stale()), Ok(1));
        world.links.cut.clear();
        assert_eq!(world.call(leader, call(0, "length")), Ok(2));
        world.run_for(seconds(15));
        assert_eq!(world.holders(SERVICE).len(), 3);
        assert_invariants(world);
    }
}

#[test]
fn without_a_majority_calls_fail_by_their_deadline_and_say_what_is_known() {
    let mut world = serving(3);
    let members = world.members(SERVICE);
    // So the next call needs no search, and is in the log before the leader notices.
    assert_eq!(world.length(members[0], 0), Ok(1));
    world.crash(members[1], true);
    world.crash(members[2], true);
    for (id, applied) in [(2, Applied::Unknown), (3, Applied::No)] {
        let began = world.now;
        let error = world.call(members[0], append(0, id).within(seconds(1))).unwrap_err();
        assert_eq!((error.code(), error.applied()), (ErrorCode::NoMajority, applied));
        assert!(world.now - began < Duration::from_millis(1050));
    }
    assert_eq!(world.shard(SERVICE).state, State::Unavailable);
    world.start(members[1], None);
    assert_eq!(value::<Vec<u64>>(world.ask(members[0], request(call(0, "all")))), Ok(vec![1, 2]));
    assert_invariants(world);
}

#[test]
fn all_peers_come_back_at_new_addresses_from_one_contact() {
    let mut world = serving(7);
    (0..7).for_each(|index| world.crash(index, true));
    (0..7).for_each(|index| world.machines[index].address = format!("machine-{}", (index + 1) % 7));
    (0..7).for_each(|index| world.start(index, Some(6)));
    assert_eq!(world.call(3, append(0, 2)), Ok(2));
    assert_invariants(world);
}

#[test]
fn a_member_that_slept_through_several_epochs_deletes_its_replica() {
    let mut world = serving(8);
    let first_members = world.members(SERVICE);
    world.crash(first_members[0], false);
    for member in &first_members[1..] {
        world.run_for(seconds(6));
        world.wipe(*member);
    }
    world.run_for(seconds(6));
    world.start(first_members[0], None);
    assert_eq!(world.call(first_members[0], call(0, "length")), Ok(1));
    world.run_for(seconds(6));
    assert!(!world.holders(SERVICE).contains(&first_members[0]));
    assert_invariants(world);
}

#[test]
fn a_transfer_goes_on_from_where_its_link_broke() {
    let chunks_sent = |break_links: bool| {
        let mut world = serving(3);
        world.fill(1000);
        let follower = world.members(SERVICE)[1];
        world.add(Some(0));
        world.run_for(seconds(2));
        let before = world.observer.chunks_sent;
        world.wipe(follower);
        while world.observer.chunks_sent == before {
            world.step(world.now + seconds(1));
        }
        if break_links {
            world.links.loss = 0.1;
        }
        world.run_for(seconds(10));
        assert_eq!(world.shard(SERVICE).state, State::Healthy);
        world.observer.chunks_sent - before
    };
    // Starting over after each loss would hardly ever finish.
    assert!(chunks_sent(true) < chunks_sent(false) * 2);
}

#[test]
fn an_idle_virtual_peer_sends_nothing() {
    let mut world = serving(5);
    world.run_for(seconds(10));
    let before = world.observer.virtual_peer_messages;
    world.run_for(seconds(100));
    assert_eq!(world.observer.virtual_peer_messages, before);
    assert_eq!(world.call(4, append(0, 2)), Ok(2));
    assert_invariants(world);
}

#[test]
fn the_log_stays_short_beside_an_idle_virtual_peer() {
    let mut world = serving(3);
    world.fill(2000);
    world.run_for(seconds(3));
    let disk = &mut world.machines[0].disk;
    let segments = disk.list().unwrap().into_iter().filter(|file| file.starts_with("log-"));
    assert!(segments.map(|file| disk.size(&file).unwrap()).sum::<u64>() < 32 << 10);
    (0..3).for_each(|index| world.crash(index, true));
    (0..3).for_each(|index| world.start(index, None));
    assert_eq!(world.call(1, call(1, "length")), Ok(2000));
    assert_invariants(world);
}

#[test]
fn calls_and_repairs_go_on_while_the_directory_is_unavailable() {
    let mut world = network(5);
    let directory_members = world.members(directory::NAME);
    (0..7).for_each(|_| _ = world.add(Some(0)));
    world.run_for(seconds(3));
    let name = (0..).map(|number| format!("service {number}")).find(|name| {
        world.ask(0, deploy(name, 3, 1)).unwrap();
        world.members(name).iter().all(|member| !directory_members.contains(member))
    });
    let (name, victims) = (name.unwrap(), &directory_members[..3]);
    victims.iter().for_each(|victim| world.crash(*victim, false));
    let leader = world.members(&name)[0];
    world.wipe(leader);
    world.run_for(seconds(10));
    assert_eq!(world.call(directory_members[4], append(0, 1).to_service(name.clone())), Ok(1));
    assert_eq!(
        (world.shard(&name).state, world.shard(directory::NAME).state),
        (State::Healthy, State::Unavailable)
    );
    assert_invariants(world);
}

#[test]
fn peers_that_deploy_one_name_at_once_get_one_service() {
    let mut world = network(5);
    let requests: Vec<_> = (0..5).map(|through| world.submit(through, deploy(SERVICE, 3, 2))).collect();
    world.run_for(seconds(5));
    let created = |request: &&u64| value::<Deployed>(world.responses[*request].clone()).unwrap().created;
    assert_eq!(requests.iter().filter(created).count(), 1);
    (0..5).for_each(|through| assert_eq!(world.call(through, append(0, 1)), Ok(through + 1)));
    let replicas =
        world.machines.iter().flat_map(|machine| machine.process.as_ref().unwrap().node.replicas());
    assert_eq!(replicas.filter(|(service, _)| service.name() == SERVICE).count(), 6);
    assert_invariants(world);
}

#[test]
fn a_removed_service_leaves_nothing_even_on_a_member_that_was_away() {
    let mut world = serving(5);
    let away = world.members(SERVICE)[2];
    let [admin, caller] = [1, 2].map(|step| (away + step) % 5);
    let removed = world.replica(away).id();
    assert_eq!(world.call(caller, call(0, "length")), Ok(1));
    world.crash(away, false);
    world.ask(admin, NodeRequest::Admin(AdminRequest::Remove(SERVICE.to_owned()))).unwrap();
    assert_eq!(world.call(admin, append(0, 2)).unwrap_err().code(), ErrorCode::UnknownService);

    world.run_for(seconds(4));
    world.ask(admin, deploy(SERVICE, 3, 4)).unwrap();
    world.start(away, None);
    for through in [caller, away] {
        assert_eq!(world.call(through, call(0, "length")), Ok(0));
    }
    world.run_for(seconds(10));
    assert!(world.node(away).replicas().all(|(_, replica)| replica.id() != removed));
    assert_invariants(world);
}

#[test]
fn a_removal_that_one_member_hears_of_reaches_the_others_before_they_can_replace_it() {
    for member_index in 0..3 {
        let mut world = serving(5);
        world.run_for(seconds(3));
        let member = world.members(SERVICE)[member_index];
        let (from, service) = (world.node(member).contact().clone(), world.replica(member).id().service);
        let program = world.machines[member].process.as_ref().unwrap().node.program().clone();
        world.enqueue(member, Event::Message { from, program, message: Message::Removed { service } });
        world.run_for(seconds(1));
        assert!(world.holders(SERVICE).is_empty());
    }
}

#[test]
fn a_keyed_call_is_remembered_by_members_that_never_ran_it() {
    let mut world = serving(6);
    let keyed = |id| append(0, id).keyed("once");
    assert_eq!(world.call(0, keyed(2)), Ok(2));
    world.fill(100);
    for member in world.members(SERVICE) {
        world.wipe(member);
        world.run_for(seconds(6));
    }
    let through = world.running()[0];
    assert_eq!(world.call(through, keyed(2)), Ok(2));
    assert_eq!(world.call(through, keyed(3)).unwrap_err().code(), ErrorCode::IdempotencyMismatch);
    assert_eq!(world.call(through, call(0, "length")), Ok(2));
    assert_invariants(world);
}

#[test]
fn a_spare_that_never_gets_ready_does_not_make_the_directory_swing() {
    let mut world = network(4);
    let useless = world.add(Some(0));
    world.machines[useless].disk_stalled_until = world.now + seconds(1000);
    world.run_for(seconds(300));
    assert!(world.shard(directory::NAME).epoch <= 4);
    assert_invariants(world);
}

#[test]
fn a_log_full_of_undecided_entries_is_not_rewritten_for_ever() {
    let mut world = serving(3);
    let members = world.members(SERVICE);
    members[1..].iter().for_each(|follower| world.crash(*follower, true));
    (0..2000).for_each(|id| _ = world.submit(members[0], request(append(0, id))));
    world.run_for(seconds(10));
    let files = world.machines[members[0]].disk.list().unwrap();
    world.run_for(seconds(10));
    assert_eq!(world.machines[members[0]].disk.list().unwrap(), files);
}

#[test]
fn a_name_deployed_on_both_sides_of_a_split_has_one_service_and_one_history() {
    let mut world = network(5);
    world.links.cut.extend((0..2).flat_map(|few| (2..5).flat_map(move |many| [(few, many), (many, few)])));
    let requests: Vec<_> = (0..5).map(|through| world.submit(through, deploy(SERVICE, 3, 1))).collect();
    world.run_for(seconds(30));
    let created =
        |request: &u64| value::<Deployed>(world.responses[request].clone()).is_ok_and(|it| it.created);
    assert!(
        !requests[..2].iter().any(created)
            && requests[2..].iter().filter(|request| created(request)).count() <= 1
    );
    world.ask(4, deploy(SERVICE, 3, 1)).unwrap();
    assert_eq!(world.call(4, append(0, 1)), Ok(1));
    assert_eq!(world.call(0, append(0, 2)).unwrap_err().applied(), Applied::No);

    world.links.cut.clear();
    world.run_for(seconds(60));
    for through in 0..5 {
        assert!(!value::<Deployed>(world.ask(through, deploy(SERVICE, 3, 1))).unwrap().created);
        assert_eq!(world.call(through, append(0, 3)), Ok(through + 2));
    }
    assert_eq!(world.holders(SERVICE).len(), 3);
    assert_invariants(world);
}

#[test]
fn a_newcomer_finds_the_network_although_the_only_peer_that_it_met_dies() {
    let mut world = serving(5);
    world.links.cut.extend((1..5).flat_map(|other| [(0, other), (other, 0), (5, other), (other, 5)]));
    world.crash(0, false);
    world.start(0, None);
    let newcomer = world.add(Some(0));
    world.run_for(seconds(1));
    assert!(world.machines[newcomer].joined);
    world.wipe(0);
    world.links.cut.clear();
    assert_eq!(world.call(newcomer, call(0, "length").within(seconds(30))), Ok(1));
    assert_invariants(world);
}

#[test]
fn a_follower_that_has_yet_to_get_the_module_answers_no_stale_read() {
    let (mut world, module) =
        (network(3), wat::parse_str(include_str!("../../../tests/actors/guest.wat")).unwrap());
    let deployment = crate::ModuleDeployment::new(SERVICE, module);
    world.submit(
        0,
        momonga_node::NodeRequest::Admin(momonga_model::protocol::AdminRequest::DeployModule(deployment)),
    );
    world.run_until(|world| {
        world.holders(SERVICE).len() == 3 && (0..3).all(|it| world.replica(it).leader().is_some())
    });
    let follower = (1..3).find(|it| !world.replica(*it).is_leading()).unwrap();
    let stale_read = || call(0, "count").stale();
    world.submit(follower, request(stale_read()));
    world.run_for(seconds(1) / 500);
    world.isolate(follower);
    world.run_for(seconds(2));
    assert_eq!(world.call(0, stale_read()), Ok(0));
    assert_eq!(world.call(follower, stale_read()).unwrap_err().code(), crate::ErrorCode::NoMajority);
    assert_invariants(world);
}
