//! A liveness path costs nothing while it holds, and never holds at one end only.

use momonga_overlay::PathId;

use crate::{faults::inject_fault, for_seeds, name, network::TestNetwork};

fn ends(network: &TestNetwork, path: PathId) -> Vec<usize> {
    let ends = network.ends.range((path, 0)..=(path, usize::MAX)).map(|(_, peer)| *peer);
    ends.filter(|peer| network.is_running(*peer)).collect()
}

#[test]
fn paths_hold_without_a_single_further_message() {
    let traffic = |paths: usize| {
        let mut network = TestNetwork::joined(0, 60);
        network.run(12_000);
        (0..paths).for_each(|count| _ = network.open_path(count % 60, (count * 7 + count / 60 + 1) % 60));
        network.run(12_000);
        let before = network.messages_sent;
        network.run(60_000);
        assert_eq!(network.ends.len(), paths * 2);
        network.messages_sent - before
    };
    assert!(traffic(300) * 100 <= traffic(0) * 101);
}

#[test]
fn the_other_end_hears_of_a_closing_a_crash_a_restart_and_a_cut() {
    let faults: [fn(&mut TestNetwork, PathId); 4] = [
        |network, path| network.call(1, |overlay, now| overlay.close_path(now, path)),
        |network, _| network.crash(1),
        |network, _| network.restart(1),
        |network, _| network.cut(&[1, 3, 5], false),
    ];
    for_seeds(0..8, |seed| {
        let mut network = TestNetwork::joined(seed, 30);
        let path = if seed < 4 { network.open_path(0, 1) } else { network.open_path(1, 0) };
        network.run(10_000);
        assert_eq!(ends(&network, path), [0, 1]);
        faults[seed as usize % 4](&mut network, path);
        network.run(4_500);
        assert_eq!(ends(&network, path), []);
    });
}

#[test]
fn a_path_outlasts_a_false_suspicion_but_not_a_broken_link() {
    let mut network = TestNetwork::joined(0, 2);
    let (path, other) = (network.open_path(0, 1), network.overlay(1).me().id);
    network.run(1_000);
    network.call(0, |overlay, now| overlay.peer_down(now, other));
    network.run(10_000);
    assert_eq!(ends(&network, path), [0, 1]);
    network.call(0, |overlay, now| overlay.link_down(now, other));
    network.run(100);
    assert_eq!(ends(&network, path), []);
}

#[test]
fn a_path_to_a_name_that_nobody_has_breaks() {
    let mut network = TestNetwork::joined(0, 10);
    network.peers[1].home = name("peer/nobody");
    network.open_path(0, 1);
    network.run(500);
    assert!(network.ends.is_empty());
}

#[test]
fn after_any_mix_of_faults_a_path_holds_at_both_ends_or_at_neither() {
    for_seeds(0..16, |seed| {
        let mut network = TestNetwork::joined(seed, 4 + seed as usize % 4 * 7);
        let mut paths = Vec::new();
        for step in 0..600 {
            if step % 6 == 0 {
                inject_fault(&mut network);
            }
            let [from, to] = [(); 2].map(|()| network.rng.usize(..network.peers.len()));
            if from != to && network.is_running(from) {
                paths.push(network.open_path(from, to));
            }
            network.run(20);
        }
        network.loss_percent = 0;
        (0..network.peers.len()).for_each(|peer| network.thaw(peer));
        network.run(20_000);
        for path in paths {
            assert_ne!(ends(&network, path).len(), 1, "{path:?}");
        }
    });
}
