//! Members that leave on purpose: their peer stops or is drained, or their service is moved.

use std::time::Duration;

use momonga_model::{Destination, directory, protocol::AdminRequest};
use momonga_node::{Event, NodeRequest};

use crate::simulator::{tests::helpers::*, world::World};

impl World {
    fn drain(&mut self, peer: usize) {
        self.submit(peer, NodeRequest::Admin(AdminRequest::Drain { peer: None, is_draining: true }));
    }

    fn is_empty(&self, peer: usize) -> bool {
        self.node(peer).replicas().next().is_none()
    }
}

/// Five peers. The one that is returned has been replaced as a member again and again, and has just come back.
fn with_probationer() -> (World, usize) {
    let mut world = serving(5);
    for _ in 0..6 {
        let began = world.now;
        while !world.members(directory::NAME).contains(&0) {
            assert!(world.now - began < seconds(100));
            world.run_for(seconds(1));
        }
        world.crash(0, false);
        world.run_for(seconds(8));
        world.start(0, None);
    }
    world.run_for(seconds(12));
    assert!(world.is_empty(0));
    (world, 0)
}

#[test]
fn a_peer_that_stops_transfers_its_leaderships_first() {
    let mut world = serving(3);
    world.heal();
    let leader = world.members(SERVICE)[0];
    world.enqueue(leader, Event::Stopping);
    world.run_for(Duration::from_millis(500));
    assert!(
        world.node(leader).is_ready_to_stop()
            && world.node(leader).replicas().all(|(_, replica)| !replica.is_leading())
    );
    let elections = world.elections();
    world.crash(leader, false);
    assert_eq!(world.call((leader + 1) % 3, append(0, 2)), Ok(2));
    assert_eq!(world.elections(), elections);
    assert_invariants(world);
}

#[test]
fn all_members_can_be_drained_at_once_on_slow_links() {
    let mut world = serving(8);
    world.heal();
    world.links.mean_delay = Duration::from_millis(60);
    let members = world.members(SERVICE);
    members.iter().for_each(|member| world.drain(*member));
    world.run_until(|world| members.iter().all(|member| world.is_empty(*member)));
    assert_eq!(world.length(0, 0), Ok(1));
    assert_invariants(world);
}

#[test]
fn a_drain_passes_over_a_peer_on_probation_unless_there_is_no_other() {
    let (mut world, probationer) = with_probationer();
    let members = world.members(SERVICE);
    for (member, is_last_resort) in [(members[1], false), (members[0], true)] {
        world.drain(member);
        world.run_for(seconds(15));
        assert!(!world.holders(SERVICE).contains(&member));
        assert_eq!(world.members(SERVICE).contains(&probationer), is_last_resort);
    }
    assert_eq!(world.length(probationer, 0), Ok(1));
    assert_invariants(world);
}

#[test]
fn a_move_to_a_peer_on_probation_ends_once_that_has_stayed() {
    let (mut world, probationer) = with_probationer();
    // With these, no member is wanted and the leader has nothing to share out. So it takes no samples.
    (0..5).for_each(|_| _ = world.add(Some(1)));
    world.run_for(seconds(5));
    let to = Destination::Peers(vec![world.machines[probationer].id.to_string()]);
    world.submit(1, NodeRequest::Admin(AdminRequest::Move { name: SERVICE.into(), shard: None, to }));
    world.run_for(seconds(10));
    assert!(!world.members(SERVICE).contains(&probationer));
    world.run_for(world.replace_after * 40);
    assert!(world.members(SERVICE).contains(&probationer));
    assert_invariants(world);
}
