//! Replacements that are interrupted, slow, or not called for.

use std::{collections::BTreeSet, time::Duration};

use momonga_base::{PeerId, disk::Disk};
use momonga_model::{
    State,
    batch::{BatchOrigin, BatchedCall, ClientBatch},
    call::CallerId,
    directory,
    protocol::ClientRequest,
};
use momonga_node::NodeRequest;

use super::helpers::CallOptions;
use crate::simulator::{
    tests::helpers::{SERVICE, append, assert_invariants, request, seconds, seeded_network, serving, weigh},
    world::World,
};

/// A member is gone, and its one possible learner has just made its replica. Returns the leader, the
/// other member and that learner.
fn replacing(items: u64) -> (World, [usize; 3]) {
    let mut world = serving(4);
    world.fill(items);
    world.add_lists(items as usize / 2);
    let (mut members, keepers) = (world.members(SERVICE), world.members(directory::NAME));
    // The directory must be able to lose the learner as well.
    members[1..].sort_by_key(|member| keepers.contains(member));
    let learner = (0..4).find(|index| !members.contains(index)).unwrap();
    world.wipe(members[1]);
    world.run_until(|world| world.holders(SERVICE).contains(&learner));
    (world, [members[0], members[2], learner])
}

#[test]
fn a_power_cut_on_any_of_the_three_at_any_step_of_a_hand_over_loses_nothing() {
    let steps = {
        let (mut world, peers) = replacing(0);
        world.submit(peers[1], request(append(0, 2)));
        let is_done = |world: &World| {
            peers.iter().all(|it| world.replica(*it).leader().is_some_and(|leader| leader.epoch == 2))
        };
        std::iter::from_fn(|| (!is_done(&world)).then(|| world.step(world.now + seconds(1)))).count()
    };
    assert!(steps > 50);
    for (step, victims) in (0..steps).flat_map(|step| [0..1, 1..2, 2..3, 0..3].map(|victims| (step, victims)))
    {
        let (mut world, peers) = replacing(0);
        let write = world.submit(peers[1], request(append(0, 2)));
        (0..step).for_each(|_| _ = world.step(world.now + seconds(1)));
        let acknowledged = 1 + usize::from(world.responses.contains_key(&write));
        peers[victims.clone()].iter().for_each(|victim| world.crash(*victim, true));
        world.run_for(Duration::from_millis(700));
        peers[victims].iter().for_each(|victim| world.start(*victim, None));
        world.heal();
        world.wipe(peers[0]);
        assert!(
            world.length(peers[2], 0).is_ok_and(|length| (acknowledged..=2).contains(&length)),
            "step {step}"
        );
        assert_invariants(world);
    }
}

#[test]
fn a_transfer_survives_the_end_of_its_receiver_or_a_restart_of_either_side() {
    for (victim, is_for_good) in [(0, false), (2, false), (2, true)] {
        let (mut world, peers) = replacing(1000);
        let before = world.observer.chunks_sent;
        world.run_until(|world| world.observer.chunks_sent > before + 10);
        if is_for_good {
            world.wipe(peers[victim]);
            world.add(Some(peers[0]));
        } else {
            world.crash(peers[victim], true);
            world.run_for(seconds(1));
            world.start(peers[victim], None);
        }
        // If two peers are lost at once, that may be the end of the directory.
        world.heal_only(&[SERVICE]);
        world.wipe(peers[0]);
        assert_eq!(world.length(peers[1], 1), Ok(1000));
        assert_invariants(world);
    }
}

#[test]
fn another_leader_finishes_a_transfer_whose_sender_is_gone_for_good() {
    let mut world = seeded_network(1, 7).with_service(5);
    world.fill(1000);
    world.add_lists(500);
    let (members, before) = (world.members(SERVICE), world.observer.chunks_sent);
    world.wipe(members[1]);
    world.run_until(|world| world.holders(SERVICE).len() == 5 && world.observer.chunks_sent > before + 20);
    world.wipe(members[0]);
    world.heal();
    assert_eq!((world.length(members[2], 1), world.holders(SERVICE).len()), (Ok(1000), 5));
    assert_invariants(world);
}

#[test]
fn a_learner_that_is_slower_than_the_log_is_cut_still_becomes_a_member() {
    let (mut world, [leader, _, learner]) = replacing(2000);
    world.machines[learner].disk_slowness = 100;
    let (began, mut taken, mut fetched) = (world.now, BTreeSet::new(), BTreeSet::new());
    while !world.replica(learner).is_member() {
        assert!(world.now - began < seconds(60));
        world.call(leader, weigh(200)).unwrap();
        taken.extend(world.machines[leader].files("snapshot-1-"));
        let files = world.machines[learner].disk.list().unwrap();
        fetched.extend(
            files
                .into_iter()
                .filter(|file| file.starts_with("snapshot-1-") && world.replica(learner).log().end() == 0),
        );
    }
    assert!(taken.len() > 5 && fetched.len() <= 2, "more than one draft and its finished file: {fetched:?}");
    assert_invariants(world);
}

#[test]
fn writes_slow_down_for_a_learner_that_could_not_keep_up_with_them() {
    let (mut world, [leader, _, learner]) = replacing(2000);
    (world.machines[learner].disk_slowness, world.observer.compares_logs) = (100, false);
    let began = world.now;
    while !world.replica(learner).is_member() {
        let asked = world.now;
        world.call(leader, weigh(100_000)).unwrap();
        let log = world.replica(leader).log();
        assert!(log.bytes_between(log.start(), log.end()) < 128 << 20);
        assert!(world.now - asked < seconds(1) && world.now - began < seconds(60));
    }
    assert_invariants(world);
}

#[test]
fn a_batch_is_not_logged_beyond_a_learners_pace() {
    let (mut world, [leader, _, learner]) = replacing(2000);
    (world.machines[learner].disk_slowness, world.observer.compares_logs) = (100, false);
    let (service, ballast) = (world.replica(leader).id().service, weigh(100_000).arguments);
    for finished in (1..).step_by(9) {
        let origin =
            BatchOrigin { client: CallerId { peer: PeerId(0), run: 0 }, service, finished, since: 0 };
        let call =
            |number| BatchedCall { number, key: "0", method: "weigh", idempotency: b"", arguments: &ballast };
        let batch =
            ClientRequest::Batch(ClientBatch::of(SERVICE, origin, (finished..finished + 9).map(call)));
        let request = NodeRequest::from_client(batch, &Default::default()).unwrap().unwrap();
        if world.ask(leader, request).unwrap().is_empty() {
            break;
        }
        assert!(!world.replica(learner).is_member(), "no batch was left to be sent call by call");
    }
    assert_invariants(world);
}

#[test]
fn a_learner_that_copies_slower_than_the_throttle_lets_writes_through_becomes_a_member_in_the_end() {
    let (mut world, [leader, _, learner]) = replacing(500);
    world.observer.compares_logs = false;
    // A megabyte for each round trip makes three a second.
    world.links.far = Some((learner, Duration::from_millis(160)));
    let began = world.now;
    while !world.replica(learner).is_member() {
        world.call(leader, weigh(100_000)).unwrap();
        assert!(world.now - began < seconds(200));
    }
    assert_invariants(world);
}

#[test]
fn a_member_that_answers_but_never_catches_up_is_replaced() {
    let mut world = serving(4);
    world.fill(500);
    let members = world.members(SERVICE);
    world.crash(members[1], false);
    world.machines[members[1]].actor_slowness = 1_000_000;
    world.start(members[1], None);
    world.run_for(seconds(30));
    assert_eq!(world.shard(SERVICE).state, State::Degraded);
    world.run_for(seconds(40));
    world.machines[members[1]].actor_slowness = 1;
    assert!(world.shard(SERVICE).epoch > 1);
    assert_invariants(world);
}

#[test]
fn a_member_that_slept_through_several_epochs_is_a_member_of_the_last() {
    let mut world = seeded_network(1, 5).with_service(5);
    world.replace_after = seconds(3600);
    for index in 0..5 {
        world.crash(index, false);
        world.start(index, None);
    }
    world.heal();
    let members = world.members(SERVICE);
    world.crash(members[1], true);
    for member in &members[2..] {
        // A quarantined replica is replaced at once, and so each of these makes an epoch.
        world.crash(*member, false);
        (world.machines[*member].disk, world.machines[*member].is_damaged) =
            (world.machines[*member].disk.copy_files(), true);
        world.start(*member, None);
        world.run_for(seconds(3));
        world.fill(100);
    }
    assert_eq!(world.shard(SERVICE).epoch, 4);
    world.start(members[1], None);
    world.heal();
    assert_eq!(world.replica(members[1]).configuration().epoch, 4);
    assert_eq!(world.call(members[1], super::helpers::call(1, "length").stale()), Ok(300));
    assert_invariants(world);
}

#[test]
fn a_peer_that_comes_and_goes_is_soon_left_out_until_it_stays() {
    for restarts in [true, false] {
        let mut world = serving(5);
        let flap = |world: &mut World, times| {
            for _ in 0..times {
                if restarts {
                    world.crash(0, false)
                } else {
                    world.isolate(0)
                }
                world.run_for(seconds(8));
                world.links.cut.clear();
                world.start(0, None);
                world.run_for(seconds(8));
            }
            [SERVICE, directory::NAME].map(|name| world.shard(name).epoch)
        };
        assert_eq!(flap(&mut world, 8), flap(&mut world, 20));
        world.run_for(seconds(60));
        assert_eq!(world.members(directory::NAME).len(), 5);
        assert_invariants(world);
    }
}

#[test]
fn a_peer_that_is_cut_off_alone_changes_nothing() {
    for member_index in 0..2 {
        let mut world = serving(3);
        let members = world.members(SERVICE);
        world.isolate(members[member_index]);
        world.run_for(seconds(3));
        let elections = world.elections();
        assert!(world.call(members[member_index], append(0, 9)).is_err());
        assert_eq!(world.call(members[2], append(0, 2)), Ok(2));
        world.run_for(seconds(100));
        world.links.cut.clear();
        world.heal();
        let shard = world.shard(SERVICE);
        assert_eq!((shard.epoch, shard.state, world.elections()), (1, State::Healthy, elections));
        assert_eq!(world.length(members[member_index], 0), Ok(2));
        assert_invariants(world);
    }
}
