//! A network that was founded by the first release, and is upgraded.

use momonga_base::Format;
use momonga_model::protocol::AdminRequest;
use momonga_node::NodeRequest;

use crate::simulator::{
    machine::Stop,
    program::SimulatedProgram,
    tests::{builds::*, helpers::*},
    trial::check_upgraded,
    world::World,
};

/// Three peers with the old program, and the item 1 in list 0.
fn old_serving() -> World {
    let mut world = unstarted(7, kinds());
    world.deployed = vec![SimulatedProgram::first_release(first(0).kinds.clone())];
    world.founding_format = Format::FIRST;
    world = world.with_peers(3).with_service(3);
    world.heal();
    world
}

#[test]
fn an_old_program_that_returns_after_an_upgrade_takes_no_part_until_it_is_replaced() {
    let mut world = old_serving();
    world.redeploy(&[0, 1], &first(0), Stop::Kill);
    world.crash(2, false);
    assert_eq!(world.items(), [1]);
    world.ask(0, NodeRequest::Admin(AdminRequest::Upgrade)).unwrap();
    world.start(2, None);
    assert!(world.call(2, append(0, 5).within(seconds(3))).is_err());
    assert_eq!((world.machines[2].folder(), world.call(0, append(0, 1))), (Format::FIRST, Ok(2)));

    world.redeploy(&[2], &first(0), Stop::Kill);
    world.heal();
    assert_eq!((world.machines[2].folder(), world.call(2, append(0, 1))), (Format::SECOND, Ok(3)));
    check_upgraded(&mut world).unwrap();
    assert_invariants(world);
}

#[test]
fn code_that_changes_right_after_an_upgrade_rewrites_nothing_from_before_it() {
    for program in [changed_method(), changed_helper()] {
        let (mut world, mut load) = (old_serving(), Load::default());
        world.redeploy(&[0, 1, 2], &first(0), Stop::Kill);
        load.run(&mut world, seconds(3));
        world.ask(0, NodeRequest::Admin(AdminRequest::Upgrade)).unwrap();
        (0..3).for_each(|index| load.restart(&mut world, index, &program, Stop::Kill));
        load.run(&mut world, seconds(2));
        let items = load.check(&mut world);
        assert_eq!((items[0], items.last()), (1, Some(&10)));
        assert_invariants(world);
    }
}
