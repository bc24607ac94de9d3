//! Disks that rot, fill up or fail.

use momonga_base::disk::Disk;
use momonga_model::{ErrorCode, State};

use super::helpers::CallOptions;
use crate::simulator::{
    tests::helpers::{SERVICE, append, assert_invariants, network, seconds, serving},
    world::World,
};

impl World {
    /// Flips a bit so far through a file, from 0 to 1, not counting zeros at its end. Returns the file's bytes
    /// afterwards.
    pub(super) fn rot(&mut self, index: usize, file: &str, at: f64) -> Vec<u8> {
        self.machines[index].is_damaged = true;
        self.machines[index].damaged_snapshots.push(file.to_owned());
        let bytes = self.machines[index].disk.bytes_mut(file).unwrap();
        let at = (bytes.iter().rposition(|byte| *byte != 0).unwrap() as f64 * at) as usize;
        bytes[at] ^= 4;
        bytes.clone()
    }

    /// The service has the highest number, and so the last name.
    fn snapshot_file(&mut self, index: usize) -> String {
        self.machines[index].files("snapshot-").pop().unwrap()
    }

    fn bytes(&mut self, index: usize, file: &str) -> Vec<u8> {
        self.machines[index].disk.bytes_mut(file).unwrap().clone()
    }
}

/// The second item of list 0 is on the first two of the members only, and the first of them is down.
pub(super) fn one_member_behind() -> (World, [usize; 3]) {
    let mut world = serving(3);
    let [leader, ahead, behind] = world.members(SERVICE)[..] else { panic!() };
    world.run_for(seconds(1));
    world.crash(behind, false);
    assert_eq!(world.call(leader, append(0, 2)), Ok(2));
    world.crash(leader, false);
    (world, [leader, ahead, behind])
}

#[test]
fn a_member_with_a_damaged_log_does_not_vote_away_what_only_it_and_a_dead_one_had() {
    for at in [0.0, 0.5, 1.0] {
        let (mut world, [leader, damaged, behind]) = one_member_behind();
        world.crash(damaged, false);
        let file = world.machines[damaged].files("log-").pop().unwrap();
        let evidence = world.rot(damaged, &file, at);
        [damaged, behind].into_iter().for_each(|index| world.start(index, None));
        assert_eq!(world.length(behind, 0).unwrap_err().code(), ErrorCode::NoMajority);

        world.start(leader, None);
        world.heal();
        world.wipe(leader);
        assert_eq!(world.length(damaged, 0), Ok(2));
        let kept = world.machines[damaged].files("damaged-").into_iter().find(|it| it.ends_with(&file));
        assert_eq!(world.bytes(damaged, &kept.unwrap()), evidence);
        assert_invariants(world);
    }
}

#[test]
fn a_crash_at_each_step_of_saving_a_damaged_log_leaves_the_quarantine_in_place() {
    for steps in 0..40 {
        let (mut world, [_, damaged, _]) = one_member_behind();
        world.crash(damaged, false);
        let file = world.machines[damaged].files("log-").pop().unwrap();
        world.rot(damaged, &file, 1.0);
        world.machines[damaged].disk.fail_after(Some(steps));
        world.start(damaged, None);
        world.crash(damaged, true);
        world.observer.failure = None;
        world.start(damaged, None);
        assert!(world.replica(damaged).quarantine().is_some(), "after {steps} steps");
    }
}

#[test]
fn of_two_members_the_sound_one_renews_the_damaged_one() {
    let mut world = network(3).with_service(2);
    let damaged = world.members(SERVICE)[0];
    assert_eq!(world.call(0, append(0, 2)), Ok(2));
    world.crash(damaged, false);
    let file = world.machines[damaged].files("log-").pop().unwrap();
    world.rot(damaged, &file, 1.0);
    world.start(damaged, None);
    world.heal();
    assert_eq!(world.length(0, 0), Ok(2));
    assert_invariants(world);
}

#[test]
fn a_majority_of_damaged_logs_is_an_outage_and_never_a_wrong_answer() {
    for replicas in [1, 3] {
        let mut world = network(5).with_service(replicas);
        let members = world.members(SERVICE);
        assert_eq!(world.call(0, append(0, 2)), Ok(2));
        members.iter().for_each(|member| world.crash(*member, false));
        for member in members.iter().take(2) {
            let file = world.machines[*member].files("log-").pop().unwrap();
            world.rot(*member, &file, 1.0);
        }
        members.iter().for_each(|member| world.start(*member, None));
        assert_eq!(world.length(0, 0).unwrap_err().code(), ErrorCode::NoMajority);
        assert_eq!(world.holders(SERVICE).len(), members.len());
        assert_invariants(world);
    }
}

#[test]
fn damaged_snapshots_on_all_members_but_one_are_replaced_from_that_one() {
    for at in [0.0, 0.5, 1.0] {
        let mut world = serving(3);
        world.fill(500);
        world.run_for(seconds(2));
        let epoch = world.shard(SERVICE).epoch;
        (0..3).for_each(|index| world.crash(index, false));
        for index in 0..2 {
            let file = world.snapshot_file(index);
            world.rot(index, &file, at);
            world.start(index, None);
        }
        let file = world.snapshot_file(0);
        let evidence = world.bytes(0, &file);
        assert_eq!(world.length(0, 1).unwrap_err().code(), ErrorCode::NoMajority);
        assert_eq!(world.bytes(0, &file), evidence);

        world.start(2, None);
        world.heal();
        assert_eq!(world.shard(SERVICE).epoch, epoch);
        world.wipe(2);
        (0..2).for_each(|index| world.crash(index, true));
        (0..2).for_each(|index| world.start(index, None));
        assert_eq!(world.length(0, 1), Ok(500));
        assert_invariants(world);
    }
}

#[test]
fn a_snapshot_that_rots_under_a_running_leader_is_not_passed_on_but_written_anew() {
    let mut world = serving(4);
    world.fill(500);
    let members = world.members(SERVICE);
    world.call(members[0], super::helpers::weigh(64 << 10)).unwrap();
    world.run_for(seconds(2));
    let file = world.snapshot_file(members[0]);
    world.rot(members[0], &file, 0.5);
    world.wipe(members[1]);
    world.heal();
    assert!(world.machines[members[0]].disk.size(&file).is_err());

    world.wipe(members[2]);
    let survivors = world.holders(SERVICE);
    survivors.iter().for_each(|index| world.crash(*index, true));
    survivors.iter().for_each(|index| world.start(*index, None));
    assert_eq!(world.length(members[0], 1), Ok(500));
    assert_invariants(world);
}

#[test]
fn full_disks_acknowledge_nothing_and_go_on_once_there_is_room() {
    let mut world = serving(3);
    let [leader, follower, _] = world.members(SERVICE)[..] else { panic!() };
    for index in [leader, follower] {
        world.machines[index].disk_full_until = world.now + seconds(30);
    }
    let keyed = |timeout| append(0, 2).keyed("key").within(timeout);
    assert!(world.call(leader, keyed(seconds(25))).is_err());
    assert_eq!(world.call(leader, keyed(seconds(25))), Ok(2));
    world.heal();
    assert_invariants(world);
}

#[test]
fn a_member_whose_disk_hangs_loses_leadership_and_is_then_replaced() {
    for member_index in 0..2 {
        let mut world = serving(4);
        let members = world.members(SERVICE);
        world.machines[members[member_index]].disk_stalled_until = world.now + seconds(1000);
        assert_eq!(world.call(members[2], append(0, 2).within(seconds(10))), Ok(2));
        world.run_for(seconds(10));
        assert!(!world.members(SERVICE).contains(&members[member_index]));
        assert_eq!(world.shard(SERVICE).state, State::Healthy);
        assert_invariants(world);
    }
}
