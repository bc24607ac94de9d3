//! Nonsense with a sound checksum, from peers and from disks. It may break a virtual peer, since
//! peers and disks are trusted, but it must never cause a panic.

use std::{panic, time::Duration};

use momonga_base::{disk::Disk, frame};
use momonga_model::fuzz::garble;

use crate::simulator::{
    tests::{helpers, helpers::SERVICE},
    world::World,
};

fn busy_world(seed: u64) -> World {
    let mut world = helpers::seeded_network(seed, 4);
    world.ask(0, helpers::deploy(SERVICE, 3, 2)).unwrap();
    world.replace_after = Duration::from_millis(300);
    world
}

fn work(world: &mut World, span: Duration) {
    let end = world.now + span;
    while world.now < end {
        let (key, id) = (world.rng.usize(..3), world.rng.u64(..));
        let mut call = if world.rng.bool() { helpers::append(key, id) } else { helpers::call(key, "length") };
        call.idempotency_key = world.rng.bool().then(|| id.to_string());
        world.pick().map(|through| world.submit(through, helpers::request(call)));
        world.run_for(Duration::from_millis(10));
    }
}

/// `MOMONGA_GARBAGE_SEEDS=1000` runs more.
fn assert_no_panic(run: fn(u64)) {
    let count = std::env::var("MOMONGA_GARBAGE_SEEDS").map_or(30, |count| count.trim().parse().unwrap());
    let panicked: Vec<u64> = (0..count).filter(|seed| panic::catch_unwind(|| run(*seed)).is_err()).collect();
    assert!(panicked.is_empty(), "these seeds panicked: {panicked:?}");
}

#[test]
fn garbled_messages_cause_no_panic() {
    assert_no_panic(|seed| {
        let mut world = busy_world(seed);
        world.tamper = Some(|bytes, rng| {
            if rng.u8(..20) == 0 {
                garble(bytes, rng);
            }
        });
        for victim in 0..3 {
            world.crash(victim, false);
            work(&mut world, Duration::from_secs(1));
            world.start(victim, None);
        }
    });
}

#[test]
fn garbled_files_cause_no_panic() {
    assert_no_panic(|seed| {
        let mut world = busy_world(seed);
        work(&mut world, Duration::from_secs(3));
        world.crash(0, false);
        let sound = world.machines[0].disk.clone();
        for _ in 0..20 {
            let disk = &mut world.machines[0].disk;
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
                .flat_map(|payload| {
                    frame::seal(momonga_base::Format::NEWEST, [frame::begin(), payload].concat())
                })
                .collect();
            world.start(0, None);
            work(&mut world, Duration::from_millis(100));
            world.crash(0, false);
        }
    });
}
