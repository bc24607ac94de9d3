//! Disks that fill, and space that comes back.

use std::time::Duration;

use momonga_base::disk::Disk;
use momonga_model::{Applied, Error, ErrorCode, State, protocol::AdminRequest};
use momonga_node::{Event, NodeRequest};
use serde::{Deserialize, Serialize};

use crate::{
    kinds::Kinds,
    simulator::{tests::helpers::*, world::World},
};

const VALUE_BYTES: usize = 5000;
/// What a disk without data may hold: a short log, and a snapshot too small to be worth writing again.
const EMPTY_BYTES: u64 = 32 << 10;

/// A value, under the kind that the helpers deploy. It is large, so its encoding lags behind a `delete`.
#[derive(Default, Serialize, Deserialize)]
struct List(String);

#[crate::actor]
impl List {
    pub fn put(&mut self, value: String) -> usize {
        self.0 = value;
        self.0.len()
    }

    pub fn delete(&mut self) -> usize {
        std::mem::take(&mut self.0).len()
    }

    pub fn length(&self) -> usize {
        self.0.len()
    }
}

fn store(capacities: [Option<u64>; 3]) -> World {
    let mut world = unstarted(7, Kinds::new().with::<List>());
    world.executor.chunk_bytes = 8 << 10;
    world = world.with_peers(3);
    world.ask(0, deploy(SERVICE, 3, 1)).unwrap();
    world.heal();
    for (member, capacity) in world.members(SERVICE).into_iter().zip(capacities) {
        world.machines[member].disk.capacity = capacity;
    }
    world.run_for(seconds(3));
    world
}

impl World {
    fn put(&mut self, key: usize) -> Result<usize, Error> {
        self.call(
            0,
            call(key, "put").with_arguments(format!(r#"{{"value": "{}"}}"#, "x".repeat(VALUE_BYTES))),
        )
    }

    fn delete_all(&mut self, keys: usize) {
        (0..keys).for_each(|key| assert_eq!(self.call(0, call(key, "delete")), Ok(VALUE_BYTES)));
    }

    /// Returns how many keys there was room for, and the refusal that has lasted.
    fn put_until_full(&mut self) -> (usize, Error) {
        let (mut keys, mut last_taken) = (0, self.now);
        loop {
            match self.put(keys) {
                Ok(_) => (keys, last_taken) = (keys + 1, self.now),
                Err(refusal) if self.now - last_taken > seconds(10) => return (keys, refusal),
                Err(_) => {}
            }
            self.run_for(Duration::from_millis(50));
        }
    }

    fn most_used_bytes(&self) -> u64 {
        self.machines.iter().map(|machine| machine.disk.used_bytes()).max().unwrap()
    }
}

#[test]
fn deleted_data_gives_its_space_back_within_two_minutes() {
    let mut world = store([None; 3]);
    (0..200).for_each(|key| _ = world.put(key).unwrap());
    assert!(world.most_used_bytes() > 200 * VALUE_BYTES as u64);
    world.delete_all(200);
    world.run_for(seconds(70));
    assert!(world.most_used_bytes() < EMPTY_BYTES, "{}", world.most_used_bytes());
    assert_invariants(world);
}

#[test]
fn writes_are_refused_before_the_disks_are_full_and_deletes_make_room_even_after_a_restart() {
    let mut world = store([Some(1 << 20); 3]);
    let (keys, refusal) = world.put_until_full();
    assert!(keys * VALUE_BYTES > (1 << 20) / 3, "{keys}");
    assert_eq!((refusal.code(), refusal.applied()), (ErrorCode::Overloaded, Applied::No));
    assert!(refusal.to_string().contains("the disk is nearly full on"), "{refusal}");
    let shard = world.shard(SERVICE);
    assert!(shard.state == State::Degraded && shard.warning.unwrap().contains("disk"));

    (0..3).for_each(|index| world.crash(index, true));
    (0..3).for_each(|index| world.start(index, None));
    world.run_for(seconds(3));
    world.delete_all(keys);
    world.heal();
    assert_eq!(world.put(0), Ok(VALUE_BYTES));
    assert_invariants(world);
}

#[test]
fn a_service_on_full_disks_can_be_removed() {
    let mut world = store([Some(1 << 20); 3]);
    world.put_until_full();
    world.ask(0, NodeRequest::Admin(AdminRequest::Remove(SERVICE.into()))).unwrap();
    world.run_for(seconds(60));
    assert!(world.most_used_bytes() < EMPTY_BYTES, "{}", world.most_used_bytes());
    assert_invariants(world);
}

#[test]
fn many_writers_that_overwrite_a_third_of_each_disk_never_fill_it() {
    let mut world = store([Some(1 << 20); 3]);
    let (keys, put) = ((1 << 20) / 3 / VALUE_BYTES, format!(r#"{{"value": "{}"}}"#, "x".repeat(VALUE_BYTES)));
    for round in 0..1000 {
        for writer in 0..4 {
            world.submit(
                writer % 3,
                request(call((round * 4 + writer) % keys, "put").with_arguments(put.clone())),
            );
        }
        world.run_for(Duration::from_millis(20));
    }
    world.run_for(seconds(6));
    let (taken, refused): (Vec<_>, Vec<_>) =
        std::mem::take(&mut world.responses).into_values().partition(Result::is_ok);
    assert!(taken.len() > 1000, "{}", taken.len());
    assert!(refused.iter().all(|it| it.as_ref().unwrap_err().code() == ErrorCode::Overloaded));
    world.heal();
    world.delete_all(keys);
    assert_invariants(world);
}

#[test]
fn one_small_disk_holds_nobody_up_for_long_and_its_peer_returns_once_the_data_is_deleted() {
    for capacities in [[Some(200 << 10), None, None], [None, Some(200 << 10), None]] {
        let mut world = store(capacities);
        let began = world.now;
        for key in 0..100 {
            while world.put(key).is_err() {
                assert!(world.now - began < seconds(20), "{:?}", world.shard(SERVICE));
                world.run_for(Duration::from_millis(100));
            }
        }
        let small = world.machines.iter().position(|it| it.disk.capacity.is_some()).unwrap();
        let warning = world.shard(SERVICE).warning.unwrap();
        assert!(warning.contains(&format!("nearly full on {}", world.machines[small].id)), "{warning}");
        world.delete_all(100);
        world.heal();
        assert_invariants(world);
    }
}

#[test]
fn a_disk_that_fills_during_a_snapshot_loses_only_the_draft() {
    let mut world = store([None; 3]);
    let has_draft = |world: &mut World| {
        world.machines[1]
            .disk
            .list()
            .unwrap()
            .iter()
            .any(|it| it.starts_with("snapshot") && it.ends_with(".draft"))
    };
    let mut keys = 0;
    while keys < 50 || !has_draft(&mut world) {
        keys += usize::from(world.put(keys).is_ok());
    }
    world.machines[1].disk.capacity = Some(world.machines[1].disk.used_bytes());
    world.run_for(seconds(3));
    assert!(!has_draft(&mut world) && world.machines[1].disk.free_bytes() > Some(0));
    world.machines[1].disk.capacity = None;
    world.heal();
    assert_eq!(world.length(1, keys - 1), Ok(VALUE_BYTES));
    assert_invariants(world);
}

#[test]
fn a_lone_peer_keeps_what_it_has_served_after_a_sync_that_failed() {
    for seed in 0..10 {
        let mut world = seeded_network(seed, 1).with_service(1);
        world.machines[0].disk_fails = true;
        world.call(0, append(0, 2)).unwrap_err();
        world.run_for(seconds(2));
        let length = world.call(0, append(0, 3)).unwrap();
        world.crash(0, true);
        world.start(0, None);
        assert_eq!(world.length(0, 0), Ok(length));
        assert_invariants(world);
    }
}

#[test]
fn a_snapshot_that_is_deleted_under_a_lone_peer_is_written_again() {
    let mut world = network(1).with_service(1);
    world.fill(1000);
    world.run_for(seconds(2));
    for file in world.machines[0].files("snapshot-") {
        world.machines[0].disk.remove(&file).unwrap();
        world.enqueue(0, Event::SnapshotLost(file));
    }
    world.run_for(seconds(2));
    world.crash(0, true);
    world.start(0, None);
    assert_eq!(world.length(0, 1), Ok(1000));
    assert_invariants(world);
}
