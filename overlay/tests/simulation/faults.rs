//! Crashes, freezes, loss and false alarms cost time, and leave no trace.

use momonga_base::codec;
use momonga_overlay::{Message, OverlayOutput};

use crate::{for_seeds, name, network::TestNetwork, range};

#[test]
fn the_graph_heals_when_three_peers_in_ten_crash_at_once() {
    let count = std::env::var("OVERLAY_PEERS").map_or(150, |text| text.parse().expect("a number of peers"));
    for_seeds(0..2, |seed| {
        let mut network = TestNetwork::joined(seed, count);
        (0..count * 3 / 10).for_each(|peer| network.crash(peer));
        println!("{count} peers healed in {} ms", network.converge(30_000));
        network.assert_lookups(300, 1_000);
    });
}

#[test]
fn a_report_of_a_crash_starts_repair_at_once() {
    // With seed 10 the crash is at the end of the order, where a link has no backups.
    for_seeds([0, 1, 10], |seed| {
        let mut network = TestNetwork::joined(seed, 30);
        network.run(500);
        network.crash(0);
        // As on a real connection, the last messages arrive before the news that it closed.
        network.run(20);
        (1..30).for_each(|peer| network.report_down(peer, 0));
        let payload = network.start_multicast(1, range("", "z"), false);
        network.assert_lookups(100, 500);
        assert_eq!(network.receivers(&payload), network.running());
        network.converge(600);
    });
}

#[test]
fn false_reports_of_a_crash_are_undone_unaided() {
    for_seeds(0..6, |seed| {
        let count = 2 + seed as usize % 3 * 3;
        let mut network = TestNetwork::joined(seed, count);
        (0..count).for_each(|peer| network.insert(peer, [name("a"), name("z")]));
        network.converge(2_000);
        for peer in 1..count {
            network.report_down(peer, 0);
            network.report_down(0, peer);
        }
        assert!(!network.overlay(0).is_joined());
        network.converge(6_000);
    });
}

#[test]
fn a_frozen_peer_is_cut_out_and_comes_back_unaided() {
    for_seeds(0..4, |seed| {
        let mut network = TestNetwork::joined(seed, 2 + seed as usize % 2 * 18);
        network.insert(0, [name("a"), name("z")]);
        network.run(1_000);
        let neighbours = network.overlay(0).neighbours();
        network.freeze(0);
        let took = network.converge(6_000);
        network.run([10_000, 50_000][seed as usize / 2 % 2] - took);
        network.thaw(0);
        assert!(
            network.overlay(0).neighbours().len() * 2 >= neighbours.len(),
            "it blamed others for its pause"
        );
        network.converge(6_000);
    });
}

#[test]
fn links_to_a_former_run_heal() {
    for_seeds(0..4, |seed| {
        let mut network = TestNetwork::joined(seed, 12);
        network.insert(0, [name("kept"), name("dropped")]);
        network.converge(2_000);
        network.restart(0);
        network.insert(0, [name("kept")]);
        network.introduce(0, 5);
        network.converge(8_000);
        network.assert_lookups(50, 500);
    });
}

#[test]
fn any_mix_of_faults_heals_once_it_stops() {
    for_seeds(0..24, |seed| {
        let count = 3 + seed as usize % 4 * 7;
        let mut network = TestNetwork::joined(seed, count);
        network.delay = 1..=[5, 40, 200][seed as usize % 3];
        for _ in 0..200 {
            inject_fault(&mut network);
            let pause = network.rng.u64(..200);
            network.run(pause);
        }
        network.loss_percent = 0;
        network.cuts.clear();
        network.delay = 1..=20;
        (0..count).for_each(|peer| network.thaw(peer));
        network.restart(0);
        // As the caller does: every few seconds, each peer is introduced to one that it remembers.
        let faults_ended = network.now;
        while let Err(flaw) = network.check(&network.running()) {
            assert!(network.now - faults_ended < 20_000, "{flaw}");
            for pair in network.running().windows(2) {
                network.introduce(pair[1], pair[0]);
            }
            network.run(3_000);
        }
        network.run(5_000);
        assert_eq!(network.check(&network.running()), Ok(()));
        network.assert_lookups(50, 500);
    });
}

pub fn inject_fault(network: &mut TestNetwork) {
    let [peer, other] = [(); 2].map(|()| network.rng.usize(..network.peers.len()));
    let names: Vec<_> = (0..8).map(|_| name(format!("item/{:02}", network.rng.usize(..30)))).collect();
    match network.rng.u32(..24) {
        0 => network.crash(peer),
        1 | 2 => network.restart(peer),
        3 => network.freeze(peer),
        4..=6 => network.thaw(peer),
        7 => network.loss_percent = [0, 2, 30][network.rng.usize(..3)],
        8 => {
            let side: Vec<usize> = (0..network.peers.len()).filter(|_| network.rng.bool()).collect();
            network.cut(&side, peer % 2 == 0);
        }
        9 | 10 => network.cuts.clear(),
        11 | 12 => network.report_down(peer, other),
        13..=16 => network.introduce(peer, other),
        17..=20 if network.is_running(peer) => network.insert(peer, names),
        21 | 22 if network.is_running(peer) => network.remove(peer, names),
        _ => {
            network.start_scan(peer, range("", "z"), 20);
            network.start_multicast(other, range("", "z"), false);
        }
    }
}

#[test]
fn garbled_messages_cause_no_panic_and_no_flood() {
    for_seeds(0..4, |seed| {
        let mut network = TestNetwork::joined(seed, 3);
        let mut handled = 0;
        for step in 0..3_000 {
            let (source, item) = (network.rng.usize(..3), name(format!("{}", network.rng.usize(..9))));
            let mut sent = Vec::new();
            network.call(source, |overlay, now| {
                match step % 4 {
                    0 => overlay.insert(now, item),
                    1 => overlay.remove(now, &item),
                    2 => overlay.scan(now, range("", "z"), 3, step),
                    _ => overlay.multicast(now, range("", "z"), item),
                }
                sent.extend(std::iter::from_fn(|| overlay.poll()));
            });
            for output in sent {
                let OverlayOutput::Send { to, message } = output else { continue };
                let mut bytes = codec::encode(&message);
                let at = network.rng.usize(..bytes.len());
                bytes[at] = [0, 1, 2, 250, network.rng.u8(..)][network.rng.usize(..5)];
                let Ok(message) = codec::decode::<Message>(&bytes) else { continue };
                let from = network.peers[source].contact.clone();
                if let Some(target) = network.peers.iter().position(|peer| peer.contact.id == to.id) {
                    network.call(target, |overlay, now| overlay.handle(now, &from, message));
                    handled += 1;
                }
            }
            network.run(3);
        }
        assert!(handled > 100, "only {handled} garbled messages decoded");
        assert!(network.messages_sent < 200_000, "{} messages", network.messages_sent);
    });
}
