//! Rings that meet become one.

use crate::{for_seeds, name, network::TestNetwork};

fn hold_random_keys(network: &mut TestNetwork) {
    for peer in network.running() {
        let names: Vec<_> = (0..3).map(|_| name(format!("item/{:03}", network.rng.usize(..200)))).collect();
        network.insert(peer, names);
    }
}

#[test]
fn peers_introduced_in_a_chain_form_one_ring() {
    // Seed 9 ends in two rings if a link that a merge displaces is dropped.
    for_seeds([0, 1, 9], |seed| {
        let mut network = TestNetwork::apart(seed, 50);
        hold_random_keys(&mut network);
        (1..50).for_each(|peer| network.introduce(peer, peer - 1));
        network.converge(15_000);
        network.assert_lookups(100, 500);
    });
}

#[test]
fn a_network_restarts_from_contacts_of_former_runs() {
    for_seeds(0..3, |seed| {
        let mut network = TestNetwork::joined(seed, 30);
        let mut remembered = network.peers[0].contact.clone();
        (0..30).for_each(|peer| network.restart(peer));
        remembered.address = network.peers[0].contact.address.clone();
        hold_random_keys(&mut network);
        (0..30)
            .for_each(|peer| network.call(peer, |overlay, now| overlay.introduce(now, remembered.clone())));
        network.converge(10_000);
    });
}

#[test]
fn one_introduction_reunites_sides_that_have_forgotten_each_other() {
    for_seeds(0..2, |seed| {
        let mut network = TestNetwork::joined(seed, 60);
        hold_random_keys(&mut network);
        network.converge(5_000);
        let (near, far): (Vec<usize>, Vec<usize>) = (0..60).partition(|&peer| peer < 30);
        network.cut(&near, true);
        network.run(50_000);
        assert_eq!((network.check(&near), network.check(&far)), (Ok(()), Ok(())));
        network.cuts.clear();
        network.run(2_000);
        assert_eq!(network.check(&near), Ok(()));
        network.introduce(0, 59);
        println!("merged in {} ms", network.converge(15_000));
    });
}

#[test]
fn a_one_way_cut_heals_unaided() {
    for_seeds(0..4, |seed| {
        let mut network = TestNetwork::joined(seed, 20);
        hold_random_keys(&mut network);
        network.cut(&Vec::from_iter(0..1 + seed as usize % 10), false);
        network.run(12_000);
        assert!(network.check(&network.running()).is_err());
        network.cuts.clear();
        network.converge(15_000);
    });
}

#[test]
fn introductions_within_one_ring_are_cheap_and_change_nothing() {
    let mut network = TestNetwork::joined(0, 64);
    let mut traffic = |introductions: usize| {
        network.run(12_000);
        let before = network.messages_sent;
        (0..introductions).for_each(|peer| network.introduce(peer, (peer + 7) % 64));
        for _ in 0..100 {
            network.run(20);
            assert_eq!(network.check(&network.running()), Ok(()));
        }
        network.messages_sent - before
    };
    let (idle, introduced) = (traffic(0), traffic(64));
    assert!(introduced < idle + 64 * 12, "{idle} messages when idle, {introduced} with introductions");
}
