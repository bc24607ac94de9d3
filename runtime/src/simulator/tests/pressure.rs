//! More work than the peers can do, and slow links.

use std::time::Duration;

use momonga_model::{Applied, ErrorCode};

use crate::simulator::tests::helpers::{
    SERVICE, append, assert_invariants, request, seconds, seeded_network, serving, weigh,
};

#[test]
fn ten_times_the_load_is_refused_and_causes_no_election() {
    let mut world = serving(4);
    (world.storage, world.executor) = Default::default();
    world.observer.compares_logs = false;
    for index in 0..4 {
        world.crash(index, false);
        world.start(index, None);
    }
    world.heal();
    // The actors get through about a thousand calls a second, and are offered ten thousand.
    world.nanos_per_applied_byte = 4000;
    let (elections, entry) = (world.elections(), world.members(SERVICE)[1]);
    for _ in 0..1000 {
        (0..100).for_each(|_| _ = world.submit(entry, request(weigh(200))));
        world.run_for(Duration::from_millis(10));
    }
    let replies = std::mem::take(&mut world.responses);
    let answered = replies.values().filter(|reply| reply.is_ok()).count();
    let refused = replies.values().filter_map(|reply| reply.as_ref().err());
    assert!(
        refused.clone().all(|error| (error.code(), error.applied()) == (ErrorCode::Overloaded, Applied::No))
    );
    assert!((8000..12_000).contains(&answered) && refused.count() > 80_000, "{answered}");

    world.run_for(seconds(2));
    let began = world.now;
    assert_eq!(world.call(entry, append(0, 2)), Ok(2));
    assert!(world.now - began < Duration::from_millis(100));
    assert_eq!(world.elections(), elections);
    assert_invariants(world);
}

/// Each message takes from 75 to 225 ms. Only a leader that freezes loses its place.
#[test]
fn ten_minutes_on_slow_links_with_jitter_cause_no_election() {
    for seed in 0..4 {
        let mut world = seeded_network(seed, 3).with_service(3);
        (world.links.mean_delay, world.links.spikes) = (Duration::from_millis(150), 0.0);
        for index in 0..3 {
            world.crash(index, false);
            world.start(index, None);
        }
        world.run_for(seconds(10));
        let (members, elections) = (world.members(SERVICE), world.elections());
        let (end, mut calls) = (world.now + seconds(600), 0);
        while world.now < end {
            calls += 1;
            assert_eq!(world.call(members[calls % 3], append(1, calls as u64)), Ok(calls));
            world.run_for(Duration::from_millis(calls as u64 % 4 * 300));
        }
        assert_eq!(world.elections(), elections, "seed {seed}");

        world.machines[members[0]].process.as_mut().unwrap().frozen = true;
        world.run_for(seconds(5));
        assert!(world.elections() > elections);
        assert_invariants(world);
    }
}

#[test]
fn a_slow_follower_holds_up_nobody_and_no_log_in_memory_grows_without_bound() {
    for is_disk in [true, false] {
        let mut world = serving(3);
        world.observer.compares_logs = false;
        let members = world.members(SERVICE);
        let machine = &mut world.machines[members[1]];
        (machine.disk_slowness, machine.actor_slowness) = if is_disk { (700, 1) } else { (1, 10_000) };
        let began = world.now;
        for _ in 0..700 {
            world.call(members[0], weigh(1_000_000)).unwrap();
            world.run_for(Duration::from_millis(20));
            for member in &members {
                let log = world.replica(*member).log();
                assert!(log.bytes_between(log.start(), log.end()) < 400 << 20);
            }
        }
        assert!(world.now - began < seconds(25));
        (world.machines[members[1]].disk_slowness, world.machines[members[1]].actor_slowness) = (1, 1);
        world.heal();
        assert_invariants(world);
    }
}
