//! The summaries of a range come to be exact after any change, and cost nothing at rest.

use bytes::Bytes;
use momonga_base::codec;
use momonga_overlay::{KeyName, Share, WATCH_LASTS};

use crate::{for_seeds, name, network::TestNetwork, range};

const SUBJECT: Bytes = Bytes::from_static(b"sum");

pub fn add(values: &[Bytes]) -> Bytes {
    codec::encode(&sum(values)).into()
}

fn sum(values: &[Bytes]) -> u64 {
    values.iter().map(|value| codec::decode::<u64>(value).expect("a number")).sum()
}

fn with_items(seed: u64, peers: usize) -> TestNetwork {
    let mut network = TestNetwork::joined(seed, peers);
    network.encode = true;
    (0..peers).for_each(|peer| insert_items(&mut network, peer));
    network.converge(5_000);
    network
}

fn insert_items(network: &mut TestNetwork, peer: usize) {
    let count = network.rng.usize(1..4);
    let names: Vec<KeyName> =
        (0..count).map(|_| name(format!("item/{:02}", network.rng.usize(..50)))).collect();
    network.insert(peer, names);
}

/// Gives each key its peer's value, as a node would. Returns how many peers are watched.
fn set_values(network: &mut TestNetwork, value_of: impl Fn(usize) -> u64) -> usize {
    let mut watched = 0;
    for peer in network.running() {
        let value = Bytes::from(codec::encode(&value_of(peer)));
        let values = network.peers[peer].names.iter().map(|name| (name.clone(), value.clone())).collect();
        network.call(peer, |overlay, _| watched += usize::from(overlay.set_values(&SUBJECT, values)));
    }
    watched
}

/// What the first key knows without asking anybody.
fn watch(network: &mut TestNetwork) -> Option<u64> {
    let first = network.keys_in(&range("item", "j")).swap_remove(0);
    let peer = network.peers.iter().position(|peer| peer.contact.id == first.1.id).expect("a known peer");
    let share = Share::whole(&first, &range("item", "j"));
    network.call(peer, |overlay, now| overlay.watch(now, &share, &SUBJECT));
    let coverage = network.overlay(peer).cover(&share, Some(&SUBJECT));
    let values = coverage.own.into_iter().map(|it| it.1).chain(coverage.parts.into_iter().map(|it| it.2));
    values.collect::<Option<Vec<_>>>().map(|values| sum(&values))
}

fn settle(network: &mut TestNetwork, value_of: impl Fn(usize) -> u64 + Copy) {
    for _ in 0..12 {
        watch(network);
        network.run(250);
        set_values(network, value_of);
    }
    let items = |peer: usize| network.peers[peer].names.len() as u64 - 1;
    let expected = network.running().into_iter().map(|peer| items(peer) * value_of(peer)).sum();
    assert_eq!(watch(network), Some(expected));
}

#[test]
fn a_summary_is_exact_again_after_loss_crashes_restarts_and_new_keys() {
    for_seeds(0..6, |seed| {
        let mut network = with_items(seed, 5 + seed as usize % 6 * 8);
        assert_eq!(watch(&mut network), None);
        settle(&mut network, |peer| peer as u64);
        for round in 1..5 {
            network.loss_percent = 10 * (round % 2);
            let value_of = |peer: usize| (peer as u64 * 7 + u64::from(round)) % 11;
            set_values(&mut network, value_of);
            let (peer, other) = (network.any_running(), network.any_running());
            if round == 2 {
                network.crash(peer);
            } else if peer != other {
                network.restart(peer);
                network.introduce(peer, other);
                insert_items(&mut network, peer);
            }
            network.run(1_500);
            network.loss_percent = 0;
            network.introduce(peer, other);
            network.converge(30_000);
            settle(&mut network, value_of);
        }
    });
}

#[test]
fn a_change_costs_a_message_for_each_level_and_rest_costs_none() {
    let cost = |is_watched: bool, is_changed: bool| {
        let mut network = with_items(0, 64);
        if is_watched {
            settle(&mut network, |_| 1);
        }
        network.summary_messages = 0;
        set_values(&mut network, |peer| 1 + u64::from(is_changed && peer == 40));
        network.run(5_000);
        network.summary_messages
    };
    assert_eq!((cost(false, true), cost(true, false)), (0, 0));
    assert!((1..=3 * 6).contains(&cost(true, true)));
}

#[test]
fn watches_end_by_themselves() {
    let mut network = with_items(0, 5);
    settle(&mut network, |_| 1);
    assert_eq!(set_values(&mut network, |_| 1), 5);
    network.run(WATCH_LASTS.as_millis() as u64);
    assert_eq!(set_values(&mut network, |_| 1), 0);
}
