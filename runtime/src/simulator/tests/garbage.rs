//! Nonsense with a sound checksum, from peers and from disks. It may break a virtual peer, since
//! peers and disks are trusted, but it must never cause a panic.

use std::{panic, time::Duration};

use fastrand::Rng;
use momonga_base::{disk::Disk, frame};

use super::workload::{self, SERVICE, Workload};
use crate::simulator::world::World;

fn garble(bytes: &mut Vec<u8>, rng: &mut Rng) {
    let at = rng.usize(..bytes.len());
    match rng.u8(..4) {
        0 => bytes[at] ^= 1 << rng.u8(..8),
        1 => bytes[at] = rng.u8(..4),
        // The codec's forms of the greatest numbers of 32 and 64 bits.
        2 => _ = bytes.splice(at..=at, [252, 255, 255, 255, 255]),
        _ => _ = bytes.splice(at..=at, [253, 255, 255, 255, 255, 255, 255, 255, 255]),
    }
}

fn busy_world(seed: u64) -> (World, Workload) {
    let mut world = World::new(seed, workload::kinds());
    world.replace_after = Duration::from_millis(300);
    (0..4_usize).for_each(|index| _ = world.add(index.checked_sub(1)));
    world.run_for(Duration::from_secs(1));
    world.ask(0, workload::deploy(SERVICE, 3, 2)).unwrap();
    (world, Workload::new(4))
}

fn work(world: &mut World, workload: &mut Workload, span: Duration) {
    let end = world.now + span;
    while world.step(end) {
        workload.advance(world, true);
    }
}

/// `MOMONGA_GARBAGE_SEEDS=1000` runs more.
fn assert_no_panic(once_failed: u64, run: fn(u64)) {
    let count = std::env::var("MOMONGA_GARBAGE_SEEDS").map_or(30, |count| count.trim().parse().unwrap());
    let panicked: Vec<u64> =
        (0..count).chain([once_failed]).filter(|seed| panic::catch_unwind(|| run(*seed)).is_err()).collect();
    assert!(panicked.is_empty(), "these seeds panicked: {panicked:?}");
}

#[test]
fn garbled_messages_cause_no_panic() {
    assert_no_panic(442, |seed| {
        let (mut world, mut workload) = busy_world(seed);
        world.tamper = Some(|bytes, rng| {
            if rng.u8(..20) == 0 {
                garble(bytes, rng);
            }
        });
        for victim in 0..3 {
            world.crash(victim, false);
            work(&mut world, &mut workload, Duration::from_secs(1));
            world.start(victim, None);
        }
    });
}

#[test]
fn garbled_files_cause_no_panic() {
    assert_no_panic(54, |seed| {
        let (mut world, mut workload) = busy_world(seed);
        work(&mut world, &mut workload, Duration::from_secs(3));
        world.crash(0, false);
        let sound = world.machines[0].disk.inner.clone();
        for _ in 0..20 {
            let disk = &mut world.machines[0].disk.inner;
            *disk = sound.clone();
            let file = world.rng.choice(disk.list().unwrap()).unwrap();
            let (bytes, mut frames) = (disk.bytes_mut(&file).unwrap(), Vec::new());
            while let Ok(size) = frame::payload(bytes).map(|payload| frame::HEADER_BYTES + payload.len()) {
                frames.push(bytes.drain(..size).skip(frame::HEADER_BYTES).collect::<Vec<u8>>());
            }
            if let Some(payload) = world.rng.choice(&mut frames) {
                garble(payload, &mut world.rng);
            }
            *bytes = frames
                .into_iter()
                .flat_map(|payload| frame::seal([frame::begin(), payload].concat()))
                .collect();
            world.start(0, None);
            work(&mut world, &mut workload, Duration::from_millis(100));
            world.crash(0, false);
        }
    });
}
