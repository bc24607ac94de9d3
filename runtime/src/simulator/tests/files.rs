//! States that are larger than memory: their flushes, their transfers, and files that are damaged.

use std::time::Duration;

use momonga_base::disk::Disk;
use momonga_executor::MemoryBudget;
use momonga_model::{ErrorCode, State, directory};

use crate::simulator::{
    machine::Stop,
    tests::{builds::*, helpers::*},
    world::World,
};

pub(super) const LISTS: usize = 3000;
/// About what they all take in a transfer.
const RECORD_BYTES: usize = 75_000;

/// Lists 2 and on have one item each, and nearly all are in files.
pub(super) fn on_disk(seed: u64, peers: usize, replicas: u32) -> World {
    let mut world = unstarted(seed, kinds());
    (world.memory, world.executor.least_flush_bytes) = (MemoryBudget(256 << 10), 2 << 10);
    let mut world = world.with_peers(peers).with_service(replicas);
    world.add_lists(LISTS);
    world.heal_only(&[SERVICE]);
    world.run_for(seconds(3));
    world
}

impl World {
    /// By stale reads. Returns how many have more than one item.
    pub(super) fn read_all_lists(&mut self, through: usize) -> usize {
        let read = |key| self.submit(through, request(call(key, "length").stale().within(seconds(20))));
        let reads = Vec::from_iter((2..2 + LISTS).map(read));
        self.run_until(|world| reads.iter().all(|read| world.responses.contains_key(read)));
        let lengths =
            Vec::from_iter(reads.iter().map(|read| value::<usize>(self.responses[read].clone()).unwrap()));
        assert!(!lengths.contains(&0));
        lengths.iter().filter(|length| **length > 1).count()
    }

    /// Reads all lists from this member's state.
    fn assert_holds_all(&mut self, member: usize, changed: usize) {
        self.run_for(seconds(1));
        self.isolate(member);
        assert_eq!(self.read_all_lists(member), changed);
    }
}

#[test]
fn a_restart_reads_no_file_that_it_does_not_need() {
    let mut world = on_disk(1, 1, 1);
    let program = world.newest_program();
    world.redeploy(&[0], &program, Stop::Graceful);
    let sound = world.machines[0].disk.clone();
    // If the start read any, it would find this.
    for file in world.machines[0].files("sorted-") {
        world.machines[0].disk.bytes_mut(&file).unwrap().fill(0);
    }
    world.run_for(seconds(3));
    assert_eq!(world.shard(SERVICE).state, State::Healthy);
    for file in world.machines[0].files("sorted-") {
        *world.machines[0].disk.bytes_mut(&file).unwrap() = sound.clone().bytes_mut(&file).unwrap().clone();
    }
    assert_eq!(world.read_all_lists(0), 0);
    assert_invariants(world);
}

#[test]
fn a_member_that_was_away_fetches_only_what_has_changed() {
    let mut world = on_disk(1, 3, 3);
    let [leader, _, away] = world.members(SERVICE)[..] else { unreachable!() };
    world.crash(away, true);
    (0..60).for_each(|key| _ = world.call(leader, append(2 + key * 50, 1)).unwrap());
    (0..100).for_each(|_| _ = world.call(leader, weigh(1000)).unwrap());
    world.run_for(seconds(3));
    let before = world.observer.record_bytes_sent;
    world.start(away, None);
    world.heal();
    let sent = world.observer.record_bytes_sent - before;
    assert!(sent > 0 && sent < RECORD_BYTES / 4, "{sent}");
    world.assert_holds_all(away, 60);
    assert_invariants(world);
}

#[test]
fn a_transfer_goes_on_where_it_was_after_either_side_restarts() {
    // After the longer pause, another learner has been invited.
    for (restarts_leader, pause_millis) in [(false, 100), (false, 2500), (true, 100)] {
        let mut world = on_disk(2, 7, 3);
        let (mut members, keepers) = (world.members(SERVICE), world.members(directory::NAME));
        members[1..].sort_by_key(|member| keepers.contains(member));
        let (whole, before) = (RECORD_BYTES, world.observer.record_bytes_sent);
        world.links.mean_delay = Duration::from_millis(12);
        world.wipe(members[1]);
        world.run_until(|world| world.observer.record_bytes_sent > before + whole / 3);
        let learner = world.holders(SERVICE).into_iter().find(|it| !members.contains(it)).unwrap();
        let victim = if restarts_leader { members[0] } else { learner };
        world.crash(victim, true);
        world.run_for(Duration::from_millis(pause_millis));
        world.start(victim, None);
        let before = world.observer.record_bytes_sent;
        world.heal_only(&[SERVICE]);
        assert!(world.members(SERVICE).contains(&learner), "{restarts_leader} {pause_millis}");
        let sent = world.observer.record_bytes_sent - before;
        assert!(sent < whole * 9 / 10, "{restarts_leader} {pause_millis} {sent}");
        world.links.mean_delay = Duration::from_millis(1);
        world.assert_holds_all(learner, 0);
        assert_invariants(world);
    }
}

#[test]
fn a_damaged_block_fails_no_call_and_only_its_file_is_fetched_again() {
    for (role, at) in [(0, 0.1), (0, 0.6), (1, 0.3)] {
        let mut world = on_disk(3, 3, 3);
        let members = world.members(SERVICE);
        let machine = &mut world.machines[members[role]];
        let file =
            machine.files("sorted-").into_iter().max_by_key(|file| machine.disk.size(file).unwrap()).unwrap();
        world.rot(members[role], &file, at);
        let before = world.observer.record_bytes_sent;
        // Writes reach the followers' files too.
        let writes =
            Vec::from_iter((2..2 + LISTS).map(|key| world.submit(members[2], request(append(key, 1)))));
        world.run_until(|world| writes.iter().all(|write| world.responses.contains_key(write)));
        assert!(writes.iter().all(|write| value::<usize>(world.responses[write].clone()) == Ok(2)));
        world.heal();
        world.run_for(seconds(3));
        assert!(
            world.observer.record_bytes_sent > before
                && world.machines[members[role]].disk.size(&file).is_err()
        );
        world.assert_holds_all(members[role], LISTS);
        assert_invariants(world);
    }
}

#[test]
fn a_file_that_is_gone_at_the_start_is_all_that_is_fetched() {
    let mut world = on_disk(3, 3, 3);
    let (victim, before) = (world.members(SERVICE)[1], world.observer.record_bytes_sent);
    world.crash(victim, false);
    let machine = &mut world.machines[victim];
    let file =
        machine.files("sorted-").into_iter().max_by_key(|file| machine.disk.size(file).unwrap()).unwrap();
    machine.disk.remove(&file).unwrap();
    machine.is_damaged = true;
    world.start(victim, None);
    world.heal();
    let sent = world.observer.record_bytes_sent - before;
    assert!(sent > 0 && sent < RECORD_BYTES / 2, "{sent}");
    world.assert_holds_all(victim, 0);
    assert_invariants(world);
}

#[test]
fn a_lone_member_never_answers_from_a_damaged_block() {
    let mut world = on_disk(4, 1, 1);
    let program = world.newest_program();
    world.redeploy(&[0], &program, Stop::Graceful);
    world.machines[0].files("sorted-").iter().for_each(|file| _ = world.rot(0, file, 0.3));
    let mut lengths = (2..2 + LISTS).map(|key| world.call(0, call(key, "length").within(seconds(1))));
    let error = lengths.find(|length| *length != Ok(1)).unwrap().unwrap_err();
    assert!(matches!(error.code(), ErrorCode::NoMajority | ErrorCode::Deadline), "{error}");
    assert_eq!(world.shard(SERVICE).state, State::Unavailable);
    assert_invariants(world);
}

#[test]
fn a_rolling_deploy_of_a_large_state_copies_little_of_it() {
    let mut world = unstarted(7, first(0).kinds.clone());
    (world.memory, world.executor.least_flush_bytes) = (MemoryBudget(256 << 10), 2 << 10);
    let mut world = world.with_peers(3).with_service(3);
    world.add_lists(LISTS);
    world.heal();
    let (mut load, before) = (Load::default(), world.observer.record_bytes_sent);
    (0..3).for_each(|index| load.restart(&mut world, index, &changed_method(), Stop::Graceful));
    load.check(&mut world);
    assert!(world.observer.record_bytes_sent - before < RECORD_BYTES / 2);
    assert_invariants(world);
}
