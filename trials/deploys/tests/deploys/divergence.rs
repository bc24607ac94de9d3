//! A member whose outcome differs from the acknowledged one is named, and mended.

use std::fs;

use serde_json::json;

use crate::{
    fixed_network::FixedNetwork,
    harness::{ChildPeer, wait_for},
    tallies::TEN,
    variants::CHANGED_HELPER,
};

/// The warning must name the cause, the member, the actor and the method, and no other member.
fn check_report(network: &FixedNetwork, wrong: usize, cause: &str, method: &str) {
    let warning = wait_for(cause, || {
        let shard = network.peers[0].shards("tallies").pop()?;
        shard["warning"].as_str().filter(|warning| warning.contains(cause)).map(str::to_owned)
    });
    assert!(warning.contains("apples") && warning.contains(method), "{warning}");
    for (index, peer) in network.peers.iter().enumerate() {
        assert_eq!(warning.contains(&peer.id), index == wrong, "{warning}");
    }
}

/// Waits until the member runs the log again. Then kills the others, so that only its own state can answer.
fn own_total(network: &mut FixedNetwork, member: usize) -> String {
    wait_for("the member to be mended", || {
        let shard = network.peers[member].shards("tallies").pop()?;
        let is_standby = shard["standby"].as_array()?.contains(&json!(network.peers[member].id));
        (shard["leader"].is_string() && !is_standby).then_some(())
    });
    (0..network.peers.len()).filter(|index| *index != member).for_each(|index| network.peers[index].kill());
    network.peers[member].command(&["call", "tallies/apples", "get", "--stale", "--timeout", "80s"]).unwrap()
}

#[test]
fn a_member_on_which_the_actor_is_not_deterministic() {
    let mut network = FixedNetwork::with_tallies(3);
    let wrong = (network.leader() + 1) % 3;
    fs::write(network.home(wrong).join("bonus"), "").unwrap();
    assert_eq!(network.peers[0].call("tallies/apples/put_with_bonus", TEN), 10);

    check_report(&network, wrong, "not deterministic", "put_with_bonus");
    assert_eq!(own_total(&mut network, wrong), "10");
}

#[test]
fn a_member_whose_build_has_a_changed_helper() {
    let mut network = FixedNetwork::with_tallies(3);
    let wrong = (network.leader() + 1) % 3;
    network.peers[wrong].stop();
    // It is away for the write, so that it cannot be the leader whose outcome is acknowledged.
    assert_eq!(network.peers[(wrong + 1) % 3].call("tallies/apples/put", TEN), 10);
    network.start(wrong, &CHANGED_HELPER);
    check_report(&network, wrong, "builds differ", "put");
    network.check_that_no_actor_is_blamed();

    network.restart((wrong + 1) % 3, ChildPeer::stop, &CHANGED_HELPER);
    assert_eq!(own_total(&mut network, wrong), "10");
}
