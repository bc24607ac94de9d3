//! Data folders that are put back, moved, or run twice.

use momonga_base::disk::MemoryDisk;
use momonga_model::{ErrorCode, directory};

use super::helpers::CallOptions;
use crate::simulator::{
    tests::helpers::{
        SERVICE, append, assert_invariants, call, deploy, network, request, seconds, serving, value,
    },
    world::World,
};

/// As by `cp`, and as by a snapshot of the whole machine.
const WAYS_TO_COPY: [fn(&MemoryDisk) -> MemoryDisk; 2] = [MemoryDisk::copy_files, MemoryDisk::clone];

impl World {
    fn put_back(&mut self, index: usize, disk: MemoryDisk) {
        self.crash(index, false);
        self.machines[index].replace_disk(disk);
        self.machines[index].is_damaged = true;
    }
}

#[test]
fn a_folder_that_was_put_back_does_not_vote_away_what_it_has_forgotten() {
    for (copy, is_detected_by_itself) in WAYS_TO_COPY.into_iter().zip([true, false]) {
        let mut world = serving(3);
        let [leader, forgetful, behind] = world.members(SERVICE)[..] else { panic!() };
        let backup = copy(&world.machines[forgetful].disk);
        world.fill(1);
        world.run_for(seconds(1));
        // A peer that has restarted no longer knows how far its co-members had come.
        if is_detected_by_itself {
            world.crash(behind, false)
        } else {
            world.isolate(behind)
        }
        assert_eq!(world.call(leader, append(0, 2)), Ok(2));
        world.crash(leader, false);
        world.put_back(forgetful, backup);
        world.links.cut.clear();
        [forgetful, behind].into_iter().for_each(|index| world.start(index, None));
        assert_eq!(world.length(behind, 0).unwrap_err().code(), ErrorCode::NoMajority);

        world.start(leader, None);
        world.heal();
        world.wipe(leader);
        assert_eq!(world.length(forgetful, 0), Ok(2));
        assert_invariants(world);
    }
}

#[test]
fn a_network_goes_on_when_all_its_folders_are_moved_and_keeps_what_any_of_them_has() {
    let (mut world, members) = super::damage::one_member_behind();
    for index in members {
        world.put_back(index, world.machines[index].disk.copy_files());
    }
    members[1..].iter().for_each(|index| world.start(*index, None));
    assert_eq!(world.length(members[1], 0).unwrap_err().code(), ErrorCode::NoMajority);
    world.start(members[0], None);
    assert_eq!(world.length(members[2], 0), Ok(2));
    world.heal();
    assert_invariants(world);
}

#[test]
fn a_folder_that_is_put_back_within_a_second_of_a_restart_is_not_taken_for_a_twin() {
    let mut world = serving(3);
    let backup = world.machines[1].disk.copy_files();
    for _ in 0..2 {
        world.crash(1, false);
        world.start(1, None);
        world.run_for(seconds(1) / 10);
    }
    let last = world.node(1).contact().incarnation;
    world.put_back(1, backup);
    world.start(1, None);
    assert!(world.node(1).contact().incarnation > last);
}

#[test]
fn a_lone_peer_goes_on_from_a_moved_folder() {
    let mut world = serving(1);
    world.put_back(0, world.machines[0].disk.copy_files());
    world.start(0, None);
    assert_eq!(world.length(0, 0), Ok(1));
    assert_invariants(world);
}

#[test]
fn a_founder_put_back_to_when_it_was_alone_joins_the_network_that_it_has_forgotten() {
    for (copy, is_image) in WAYS_TO_COPY.into_iter().zip([false, true]) {
        let mut world = serving(1);
        let backup = copy(&world.machines[0].disk);
        (0..2).for_each(|_| _ = world.add(Some(0)));
        world.heal();
        assert_eq!(world.call(0, append(0, 2)), Ok(2));
        world.put_back(0, backup);
        if is_image {
            // Nothing tells it that it is no longer alone, so its log forks. The fork must not spread.
            world.observer.compares_logs = false;
            world.isolate(0);
            world.start(0, None);
            assert_eq!(world.call(0, append(0, 9)), Ok(2));
            world.links.cut.clear();
        }
        world.start(0, None);
        world.heal();
        for through in 0..3 {
            let read = call(0, "all").stale();

            world.crash(through, false);
            world.isolate(through);
            world.start(through, None);
            world.run_for(seconds(1));
            assert_eq!(value(world.ask(through, request(read))), Ok([1, 2]));
            world.links.cut.clear();
        }
        assert_invariants(world);
    }
}

#[test]
fn a_busy_fork_acknowledges_nothing_once_it_has_heard_of_a_later_epoch() {
    let mut world = serving(1);
    let image = world.machines[0].disk.clone();
    (0..2).for_each(|_| _ = world.add(Some(0)));
    world.heal();
    world.put_back(0, image);
    world.observer.compares_logs = false;
    world.isolate(0);
    // After their restarts, the others cannot tell that it has lost writes.
    (1..3).for_each(|index| world.crash(index, false));
    (0..3).for_each(|index| world.start(index, None));
    world.run_for(seconds(1));
    world.links.cut.clear();
    let limit = world.now + seconds(30);
    for id in 2.. {
        world.submit(0, request(append(0, id)));
        world.run_for(std::time::Duration::from_millis(2));
        let replicas = world.node(0).replicas().filter(|(service, _)| service.name() == SERVICE);
        let Some(fork) = replicas.map(|(_, replica)| replica).find(|it| it.configuration().epoch == 1) else {
            break;
        };
        assert!(!fork.has_conflicting_log() && world.now < limit);
    }
    assert_invariants(world);
}

#[test]
fn a_directory_that_has_forgotten_a_service_does_not_make_it_delete_itself() {
    let mut world = network(5);
    world.run_for(seconds(3));
    let backups: Vec<_> = world.machines.iter().map(|machine| machine.disk.copy_files()).collect();
    (0..7).for_each(|_| _ = world.add(Some(0)));
    world.run_for(seconds(3));
    let is_apart = |world: &mut World, name: &str| world.members(name).iter().all(|member| *member >= 5);
    let name = (0..)
        .map(|number| number.to_string())
        .find(|name| world.ask(0, deploy(name, 3, 1)).is_ok() && is_apart(&mut world, name));
    let name = name.unwrap();
    let members = world.members(&name);

    members[1..].iter().for_each(|member| world.crash(*member, false));
    (0..12).for_each(|index| world.crash(index, false));
    backups.into_iter().enumerate().for_each(|(index, backup)| world.put_back(index, backup));
    (0..5).chain([members[0]]).for_each(|index| world.start(index, Some(0)));
    world.run_for(seconds(60));
    assert!(world.shard(directory::NAME).leader.is_some());
    assert_eq!(world.holders(&name), [members[0]]);
}

#[test]
fn of_two_peers_that_run_from_one_folder_one_stops_and_nothing_is_lost() {
    for copy in WAYS_TO_COPY {
        for member_index in 0..2 {
            let mut world = serving(4);
            let members = world.members(SERVICE);
            let twin = world.add_twin(members[member_index], copy);
            (2..50).for_each(|length| {
                assert_eq!(world.call(members[2], append(0, length)), Ok(length as usize))
            });
            world.heal();
            assert_eq!([members[member_index], twin].map(|index| world.machines[index].wiped), [true, false]);
            assert_eq!(world.length(twin, 0), Ok(49));
            assert_invariants(world);
        }
    }
}
