//! All members end at once, and come back with another program.

use std::time::Duration;

use momonga_consensus::Entry;
use momonga_model::{Applied, ErrorCode, State, entry, shard_request::ShardOperation};
use momonga_node::NodeRequest;

use crate::simulator::{
    machine::Stop,
    tests::{builds::*, helpers::*},
    world::World,
};

const ALL: [usize; 3] = [0, 1, 2];

/// List 0 is `[1, 1]`, and its last item has just been acknowledged.
fn just_acknowledged() -> World {
    let mut world = first_serving(3, 3);
    assert_eq!(world.call(0, append(0, 1)), Ok(2));
    world
}

/// Returns the warning.
fn assert_waits(world: &mut World) -> String {
    let shard = world.await_shard(|it| it.warning.as_ref().is_some_and(|it| it.contains("earlier program")));
    let warning = shard.warning.unwrap();
    assert!(
        shard.state == State::Unavailable && warning.contains("momonga accept-replay lists"),
        "{warning}"
    );
    let error = world.call(0, append(0, 5).within(seconds(2))).unwrap_err();
    assert_eq!((error.code(), error.applied()), (ErrorCode::NotReady, Applied::No));
    warning
}

#[test]
fn after_all_were_killed_the_earlier_program_on_one_member_is_a_way_out() {
    for program in [changed_method(), changed_helper()] {
        for member in ALL {
            let mut world = just_acknowledged();
            world.redeploy(&ALL, &program, Stop::Kill);
            assert!(assert_waits(&mut world).contains("append"));
            world.redeploy(&[member], &first(0), Stop::Kill);
            world.await_shard(|it| it.state == State::Healthy);
            world.redeploy(&[member], &program, Stop::Graceful);
            assert_eq!(world.call(0, append(0, 1).within(seconds(20))), Ok(12));
            assert_eq!(world.items(), [1, 1, 10]);
            assert_invariants(world);
        }
    }
}

#[test]
fn a_member_that_lacks_its_snapshot_does_not_keep_the_leader_from_saying_that_it_waits() {
    for member in ALL {
        let mut world = first_serving(3, 3);
        (0..1000).for_each(|id| _ = world.call(0, append(1, id)).unwrap());
        world.run_for(seconds(2));
        assert_eq!(world.call(0, append(0, 1)), Ok(2));
        let snapshot = world.machines[member].files("snapshot-").pop().unwrap();
        world.rot(member, &snapshot, 0.5);
        world.redeploy(&ALL, &changed_method(), Stop::Kill);
        assert_waits(&mut world);
        assert_invariants(world);
    }
}

#[test]
fn after_all_were_killed_accepting_the_replay_is_a_way_out() {
    for program in [changed_method(), changed_helper()] {
        let mut world = just_acknowledged();
        world.redeploy(&ALL, &program, Stop::Kill);
        assert_waits(&mut world);
        let (service, operation) = (SERVICE.into(), ShardOperation::AcceptReplay);
        world.ask(0, NodeRequest::Call { service, hash: 0, operation, timeout: seconds(5) }).unwrap();
        world.await_shard(|it| it.state == State::Healthy);
        let replayed = world.items();
        assert_eq!(replayed[1..], [10]);

        world.redeploy(&ALL, &program, Stop::PowerCut);
        assert_eq!(world.items(), replayed);
        assert_invariants(world);
    }
}

#[test]
fn a_rebuild_needs_nothing_after_all_were_killed_and_changed_code_nothing_after_all_were_stopped() {
    for (program, stop) in
        [(first(1), Stop::Kill), (changed_method(), Stop::Graceful), (changed_helper(), Stop::Graceful)]
    {
        let mut world = just_acknowledged();
        world.redeploy(&ALL, &program, stop);
        assert_eq!(world.items(), [1, 1]);
        assert_invariants(world);
    }
}

#[test]
fn after_a_power_cut_that_loses_digests_only_the_same_executable_goes_on() {
    for program in [first(1), changed_helper()] {
        let mut world = just_acknowledged();
        world.redeploy(&ALL, &program, Stop::PowerCut);
        assert_waits(&mut world);
        world.redeploy(&ALL, &first(0), Stop::PowerCut);
        assert_eq!(world.items(), [1, 1]);
        assert_invariants(world);
    }
}

#[test]
fn a_program_that_waits_leaves_the_next_one_the_state_from_just_before_the_calls_in_doubt() {
    let mut world = just_acknowledged();
    world.run_for(seconds(2));
    assert_eq!(world.call(0, append(0, 1)), Ok(3));
    world.redeploy(&ALL, &first(1), Stop::PowerCut);
    assert_waits(&mut world);

    world.redeploy(&ALL, &changed_method(), Stop::Graceful);
    assert_waits(&mut world);
    let (service, operation) = (SERVICE.into(), ShardOperation::AcceptReplay);
    world.ask(0, NodeRequest::Call { service, hash: 0, operation, timeout: seconds(5) }).unwrap();
    world.await_shard(|it| it.state == State::Healthy);
    assert_eq!(world.items(), [1, 1, 10]);
    assert_invariants(world);
}

#[test]
fn a_leader_whose_build_is_alone_replies_only_once_the_log_has_the_outcome() {
    let mut world = first_serving(3, 3);
    let [leader, second, third] = world.members(SERVICE)[..] else { unreachable!() };
    for (rebuilds, follower) in [(0, second), (1, third)] {
        world.redeploy(&[follower], &rebuilt_changed_helper(rebuilds), Stop::Graceful);
        world.await_shard(|it| it.state == State::Healthy);
    }
    assert_eq!(world.members(SERVICE)[0], leader);
    assert_eq!(world.call(leader, append(0, 1)), Ok(2));
    world.wipe(leader);

    // The survivors would have appended 10, and only the log can tell them so.
    world.await_shard(|it| it.warning.as_ref().is_some_and(|it| it.contains("earlier program")));
    world.redeploy(&[second], &first(0), Stop::Kill);
    assert_eq!(world.items(), [1, 1]);
    assert_invariants(world);
}

/// Whether the member's log ends with an entry that may be answered early, just behind one whose reply is held.
fn ends_with_early_after_held(world: &World, member: usize) -> bool {
    let log = world.replica(member).log();
    let describe = |logged: &Entry| {
        let Entry::Data(bytes) = logged else { return None };
        let (data, trailer) = entry::decode(bytes).ok()?;
        let trailer = trailer.filter(|_| !data.writes.is_empty())?;
        Some((trailer.author.acknowledger.is_some(), trailer.digests.is_empty()))
    };
    let last = log.entries(log.start().max(log.end().saturating_sub(2)), log.end());
    matches!(Vec::from_iter(last.map(describe))[..], [Some((false, _)), Some((true, true))])
}

#[test]
fn a_new_leader_does_not_mix_its_own_outcome_of_a_held_entry_with_a_testimony_for_the_next() {
    let mut world = first_serving(3, 3);
    let [leader, second, third] = world.members(SERVICE)[..] else { unreachable!() };
    for (rebuilds, follower) in [(0, second), (1, third)] {
        world.redeploy(&[follower], &rebuilt_changed_helper(rebuilds), Stop::Graceful);
        world.await_shard(|it| it.state == State::Healthy);
    }
    // While its actors stand still, the leader has no digests to log.
    let resumes = world.now + seconds(2);
    world.machines[leader].process.as_mut().unwrap().busy_until = resumes;
    world.submit(leader, request(append(0, 1)));
    world.run_for(Duration::from_millis(50));
    world.redeploy(&[third], &first(0), Stop::Kill);
    world.run_for(seconds(1));
    world.submit(leader, request(append(0, 1)));
    world.run_for(resumes - world.now - Duration::from_millis(1));
    assert!([leader, second].iter().all(|member| ends_with_early_after_held(&world, *member)));

    // Its file gets the digests of both, and it is killed before it can log them.
    world.run_until(|world| world.machines[leader].process.as_ref().unwrap().tasks.is_empty());
    world.wipe(third);
    world.redeploy(&[leader], &changed_helper(), Stop::Kill);
    assert_eq!(world.items(), [1, 10, 10]);
    assert_invariants(world);
}
