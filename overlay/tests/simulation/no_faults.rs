//! Without faults every answer is exact, whatever joins and leaves are under way.

use std::collections::BTreeSet;

use momonga_overlay::{KeyName, MAX_SCAN_KEYS};

use crate::{for_seeds, name, network::TestNetwork, only, range};

fn item(number: usize) -> KeyName {
    name(format!("item/{number:03}"))
}

/// Each peer holds a few of 100 names, so that most names have several holders.
fn with_items(seed: u64, peers: usize) -> TestNetwork {
    let mut network = TestNetwork::joined(seed, peers);
    network.encode = true;
    for peer in 0..peers {
        let names: Vec<KeyName> =
            (0..network.rng.usize(..20)).map(|_| item(network.rng.usize(..100))).collect();
        network.insert(peer, names);
    }
    network.converge(5_000);
    network
}

#[test]
fn a_lone_peer_serves_its_own_keys() {
    let mut network = TestNetwork::apart(0, 1);
    network.insert(0, (0..3).map(item));
    network.remove(0, [item(1)]);
    let tag = network.start_scan(0, range("item", "j"), 10);
    let payload = network.start_multicast(0, range("", "z"), false);
    assert_eq!(network.scanned[&tag].1, network.keys_in(&range("item", "j")));
    assert_eq!(network.receivers(&payload), [0]);
    assert_eq!((network.check(&[0]), network.messages_sent), (Ok(()), 0));
}

#[test]
fn scans_list_the_first_keys_of_a_range() {
    for_seeds(0..2, |seed| {
        let mut network = with_items(seed, 40);
        let mut cases =
            vec![(range("", "z"), 1000), (range("", "a"), 5), (range("y", "z"), 5), (range("", "z"), 0)];
        for _ in 0..40 {
            let [first, last] = [(); 2].map(|()| format!("item/{:03}", network.rng.usize(..100)));
            cases.push((range(&first, &last), network.rng.usize(1..60)));
        }
        let tags: Vec<u64> = (0..)
            .zip(&cases)
            .map(|(at, (range, limit))| network.start_scan(at % 40, range.clone(), *limit))
            .collect();
        network.run(6_000);
        for (tag, (range, limit)) in tags.iter().zip(cases) {
            let mut expected = network.keys_in(&range);
            expected.truncate(limit.min(MAX_SCAN_KEYS));
            assert_eq!(network.scanned[tag].1, expected, "{range:?}");
        }
    });
}

#[test]
fn a_multicast_reaches_each_holder_once() {
    for_seeds(0..2, |seed| {
        let mut network = with_items(seed, 40);
        let mut ranges = vec![range("", "z"), range("", "a"), range("y", "z")];
        for _ in 0..20 {
            let first = network.rng.usize(..100);
            let last = first + network.rng.usize(..12);
            ranges.push(range(&format!("item/{first:03}"), &format!("item/{last:03}")));
        }
        for range in ranges {
            let origin = network.any_running();
            let to_all = network.start_multicast(origin, range.clone(), false);
            let to_least = network.start_multicast(origin, range.clone(), true);
            network.run(500);
            assert_eq!(network.receivers(&to_all), network.holders(&range));
            let least = network.keys_in(&range).first().map(|(name, _)| network.holders(&only(name)));
            assert_eq!(network.receivers(&to_least), least.unwrap_or_default());
        }
    });
}

#[test]
fn settled_keys_are_found_while_others_join_and_leave() {
    for_seeds(0..6, |seed| {
        let peers = 2 + seed as usize % 5 * 4;
        let mut network = TestNetwork::joined(seed, peers);
        for number in (0..40).step_by(8) {
            let holder = network.any_running();
            network.insert(holder, [item(number)]);
        }
        network.converge(5_000);
        let (longest, stall_percent) = [(4, 5), (60, 0), (15, 2)][seed as usize % 3];
        (network.delay, network.stall_percent) = (1..=longest, stall_percent);
        let settled = network.keys_of(&network.running());
        let (mut scans, mut casts) = (Vec::new(), Vec::new());
        for step in 0..1500 {
            let (peer, number) =
                (network.any_running(), network.rng.usize(..5) * 8 + network.rng.usize(1..4));
            if step % 100 == 50 {
                let (newcomer, entry_peer) = (network.add_peer(), network.rng.usize(..peers));
                network.insert(newcomer, [item(number), item(number + 8)]);
                network.introduce(newcomer, entry_peer);
            } else if network.rng.bool() {
                network.insert(peer, [item(number)]);
            } else {
                network.remove(peer, [item(number)]);
            }
            let (origin, key) = (network.rng.usize(..peers), &settled[network.rng.usize(..settled.len())]);
            scans.push((network.start_scan(origin, only(&key.0), 2), key));
            if step % 10 == 0 {
                casts.push(network.start_multicast(origin, range("item/", "item/999"), false));
            }
            network.run(2);
        }
        network.converge(10_000);
        network.run(2_000);
        for (tag, key) in scans {
            assert_eq!(network.scanned.get(&tag).map(|(_, keys)| &keys[..]), Some(std::slice::from_ref(key)));
        }
        let holders: BTreeSet<usize> = (0..5).flat_map(|at| network.holders(&only(&item(at * 8)))).collect();
        for receivers in casts.iter().map(|payload| network.receivers(payload)) {
            assert!(holders.iter().all(|holder| receivers.contains(holder)), "{holders:?}, {receivers:?}");
            assert!(receivers.is_sorted_by(|a, b| a < b), "delivered twice: {receivers:?}");
        }
    });
}

#[test]
fn tables_stay_current_after_hundreds_of_keys_have_come_and_gone() {
    let mut network = TestNetwork::joined(0, 10);
    // Each passing key leaves a question behind at its neighbours, more than they remember.
    let beside = network.peers[0].home.clone();
    for number in 0..300 {
        let passing = KeyName::from([&beside[..], &item(number)].concat());
        network.insert(1, [passing.clone()]);
        network.run(150);
        network.remove(1, [passing]);
    }
    network.converge(2_000);
    for peer in 0..8 {
        network.crash(peer);
        network.converge(6_000);
    }
}

#[test]
fn a_newcomer_is_found_within_a_few_round_trips() {
    for_seeds(0..3, |seed| {
        let mut network = TestNetwork::joined(seed, 16);
        network.delay = 5..=5;
        network.run(20);
        for newcomer_asks in [true, false] {
            let newcomer = network.add_peer();
            network.insert(newcomer, [item(newcomer)]);
            let (peer, to) = if newcomer_asks { (newcomer, 3) } else { (3, newcomer) };
            network.introduce(peer, to);
            network.run(100);
            assert!(network.overlay(newcomer).is_joined());
            let tag = network.start_scan(9, only(&item(newcomer)), 1);
            network.run(100);
            assert_eq!(network.scanned[&tag].1, network.keys_in(&only(&item(newcomer))));
        }
    });
}

#[test]
fn hops_neighbours_and_idle_traffic_are_logarithmic() {
    let count = std::env::var("OVERLAY_PEERS").map_or(400, |text| text.parse().expect("a number of peers"));
    for_seeds(0..1, |seed| {
        let mut network = TestNetwork::joined(seed, count);
        let log = (count as f64).log2();
        network.delay = 1..=1;
        network.run(12_000);

        let before = network.messages_sent;
        network.run(4_000);
        let idle = (network.messages_sent - before) as f64 / 4.0 / count as f64;
        let neighbours: Vec<usize> =
            (0..count).map(|peer| network.overlay(peer).neighbours().len()).collect();
        let mean = neighbours.iter().sum::<usize>() as f64 / count as f64;
        let most = neighbours.into_iter().max().unwrap();
        // Each hop takes a millisecond, and so does the answer.
        let hops = network.assert_lookups(2_000, 100) - 1.0;
        println!(
            "{count} peers: {hops:.1} hops, {mean:.1} neighbours (most {most}), {idle:.1} messages/s each"
        );
        assert!(hops <= log);
        assert!(mean <= 2.0 * log && most as f64 <= 4.0 * log);
        assert!(idle <= 4.0 * log);
    });
}
