//! Thousands of interleaved keys on a few peers.

use momonga_overlay::KeyName;

use crate::{for_seeds, name, network::TestNetwork, only, range};

const HOLDERS: usize = 5;
const PEERS: usize = 12;

/// Each shard is on three of the first five peers.
fn shards_of(peer: usize, shards: usize) -> impl Iterator<Item = KeyName> {
    let held = (0..shards).filter(move |shard| (shard + peer) % HOLDERS < 3);
    held.map(|shard| name(format!("service/{shard:05}")))
}

/// The peers without shards have keys on both sides of them, so their links must cross them all.
fn with_shards(seed: u64, shards: usize) -> TestNetwork {
    let mut network = TestNetwork::joined(seed, PEERS);
    (0..HOLDERS).for_each(|peer| network.insert(peer, shards_of(peer, shards)));
    (HOLDERS..PEERS).for_each(|peer| network.insert(peer, [name("topic")]));
    println!("{shards} shards joined in {} ms", network.converge(3_000));
    network
}

fn idle_bytes_per_second(network: &mut TestNetwork) -> u64 {
    network.run(3_000);
    network.encode = true;
    network.run(10_000);
    network.encode = false;
    network.bytes_sent / 10
}

#[test]
fn idle_traffic_does_not_grow_with_the_keys() {
    for_seeds(0..1, |seed| {
        let few = idle_bytes_per_second(&mut with_shards(seed, 16));
        let mut network = with_shards(seed, 4096);
        let many = idle_bytes_per_second(&mut network);
        println!("idle: {few} bytes/s with 16 shards, {many} with 4096");
        assert!(many < few * 3 / 2);

        network.assert_lookups(100, 300);
        let shard = only(&name("service/02000"));
        let to_shard = network.start_multicast(11, range("service/01999+", "service/99999"), true);
        let to_service = network.start_multicast(11, range("service/", "service/99999"), false);
        network.run(500);
        assert_eq!(network.receivers(&to_shard), network.holders(&shard));
        assert_eq!(network.receivers(&to_service), Vec::from_iter(0..HOLDERS));
    });
}

#[test]
fn keys_that_die_return_and_leave_together_do_so_in_parallel() {
    for_seeds(0..1, |seed| {
        let mut network = with_shards(seed, 1024);
        network.crash(0);
        network.crash(1);
        println!("repaired in {} ms", network.converge(6_000));

        network.restart(0);
        network.insert(0, shards_of(0, 1024));
        network.introduce(0, 7);
        println!("returned in {} ms", network.converge(3_000));

        network.cut(&[2, 8], true);
        network.run(6_000);
        network.cuts.clear();
        println!("merged in {} ms", network.converge(8_000));

        (0..HOLDERS).for_each(|peer| network.remove(peer, shards_of(peer, 1024)));
        println!("left in {} ms", network.converge(8_000));
    });
}

#[test]
fn thousands_of_keys_are_found_within_a_second_of_a_reported_crash() {
    let mut network = with_shards(0, 4096);
    network.crash(0);
    network.running().into_iter().for_each(|peer| network.report_down(peer, 0));
    network.run(600);
    let shards = (0..4096).step_by(91).map(|shard| only(&name(format!("service/{shard:05}"))));
    let casts: Vec<_> =
        shards.map(|shard| (network.start_multicast(11, shard.clone(), false), shard)).collect();
    network.run(400);
    for (cast, shard) in casts {
        assert_eq!(network.receivers(&cast), network.holders(&shard), "{shard:?}");
    }
}
