//! Changed code with no new version, deployed while the service goes on.

use momonga_base::disk::Disk;
use momonga_model::{Destination, State, protocol::AdminRequest};
use momonga_node::NodeRequest;

use crate::simulator::{
    machine::Stop,
    tests::{builds::*, helpers::*},
};

fn deploy_carefully(members: usize, stops: &[Stop]) {
    for program in [changed_method(), changed_helper()] {
        for stop in stops {
            let (mut world, mut load) = (first_serving(members, members as u32), Load::default());
            load.run(&mut world, seconds(1));
            (0..members).for_each(|index| load.restart(&mut world, index, &program, *stop));
            load.run(&mut world, seconds(2));
            let items = load.check(&mut world);
            assert_eq!((items[1], items.last()), (1, Some(&10)), "{stop:?}");
            assert_invariants(world);
        }
    }
}

#[test]
fn a_careful_deploy_to_one_member_keeps_every_outcome() {
    deploy_carefully(1, &[Stop::Graceful]);
}

#[test]
fn a_careful_deploy_to_two_members_keeps_every_outcome() {
    deploy_carefully(2, &[Stop::Graceful, Stop::Kill]);
}

#[test]
fn a_careful_deploy_to_three_members_keeps_every_outcome() {
    deploy_carefully(3, &[Stop::Graceful, Stop::Kill]);
}

#[test]
fn a_careful_deploy_to_four_members_keeps_every_outcome() {
    deploy_carefully(4, &[Stop::Graceful, Stop::Kill]);
}

#[test]
fn a_careful_deploy_to_five_members_keeps_every_outcome() {
    deploy_carefully(5, &[Stop::Graceful, Stop::Kill]);
}

#[test]
fn a_sole_member_is_moved_or_drained_to_a_peer_with_changed_code() {
    for program in [changed_method(), changed_helper()] {
        for is_drained in [false, true] {
            let (mut world, mut load) = (first_serving(1, 1), Load::default());
            world.deployed.push(program.clone());
            let newcomer = world.add(Some(0));
            load.run(&mut world, seconds(3));
            let to = Destination::Peers(vec![world.machines[newcomer].id.to_string()]);
            let request = match is_drained {
                true => AdminRequest::Drain { peer: None, is_draining: true },
                false => AdminRequest::Move { name: SERVICE.into(), shard: None, to },
            };
            world.submit(0, NodeRequest::Admin(request));
            load.run(&mut world, seconds(15));
            assert_eq!(world.holders(SERVICE), [newcomer]);
            let items = load.check(&mut world);
            assert_eq!((items[1], items.last()), (1, Some(&10)));
            assert_invariants(world);
        }
    }
}

#[test]
fn three_builds_of_the_same_methods_go_on_when_their_leader_is_wiped() {
    let (mut world, mut load) = (first_serving(3, 3), Load::default());
    (1..3).for_each(|index| load.restart(&mut world, index, &first(index as u64), Stop::Kill));
    let leader = world.members(SERVICE)[0];
    load.run(&mut world, seconds(2));
    world.wipe(leader);
    load.run(&mut world, seconds(5));
    let length = load.check(&mut world).len();
    assert_eq!(world.call(world.running()[0], append(0, 1)), Ok(length + 1));
    assert_invariants(world);
}

#[test]
fn a_standby_member_keeps_a_bounded_log() {
    let mut world = first_serving(3, 3);
    let [leader, standby, _] = world.members(SERVICE)[..] else { panic!() };
    world.redeploy(&[standby], &changed_method(), Stop::Kill);
    for _ in 0..1000 {
        assert_eq!(world.call(leader, append(1, 0)), Ok(0));
        assert_eq!(world.call(leader, weigh(1000)), Ok(1000));
    }
    world.run_for(seconds(3));
    let machine = &mut world.machines[standby];
    let bytes: u64 = machine.files("log-").iter().map(|file| machine.disk.size(file).unwrap()).sum();
    assert!(bytes < 128 << 10, "its log has {bytes} bytes, of the million that were written");
    assert!(world.members(SERVICE).contains(&standby));
    assert_eq!((world.shard(SERVICE).state, world.call(standby, append(0, 1))), (State::Healthy, Ok(2)));
    assert_invariants(world);
}
