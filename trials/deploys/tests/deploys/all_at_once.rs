//! Every member ends, and only other code is started. The shard is right, or waits and says why.

use std::fs;

use crate::{
    fixed_network::FixedNetwork,
    harness::{ChildPeer, wait_for},
    tallies::{GET, PUT, TEN},
    variants::{CHANGED_HELPER, CHANGED_METHOD, FIRST, NEW_FIELD, NEW_METHOD, REBUILT},
    writers::{self, Round},
};

#[test]
fn a_call_of_a_missing_method_does_not_run_once_the_method_exists() {
    let mut network = FixedNetwork::with_tallies(1);
    let double = |network: &FixedNetwork| network.peers[0].request("POST /v1/call/tallies/a/double", "");
    network.peers[0].call(PUT, TEN);
    assert_eq!(double(&network).problem(), "404 unknown_method no");

    network.restart(0, ChildPeer::kill, &NEW_METHOD);
    assert_eq!(network.peers[0].call(GET, ""), 10);
    assert_eq!(
        wait_for("the new method", || Some(double(&network)).filter(|it| it.status != 404)).json(),
        20
    );
}

#[test]
fn a_changed_method_waits_until_the_earlier_program_is_started_once() {
    for members in [1, 3] {
        let mut network = FixedNetwork::with_tallies(members);
        network.peers[0].call(PUT, TEN);
        network.kill_all();
        network.start_all(&CHANGED_METHOD);
        network.check_that_it_waits("tallies", "put");
        network.peers[0].command(&["status", "tallies", "--check"]).unwrap_err();
        let refusal = network.peers[0].request(&format!("POST /v1/call/{PUT}?timeout=1s"), TEN);
        assert!(refusal.problem().ends_with("not_ready no"), "{refusal:?}");
        assert!(refusal.body.contains("accept-replay"), "{refusal:?}");

        network.restart(0, ChildPeer::stop, &FIRST);
        assert_eq!(network.peers[0].call(GET, ""), 10);
        network.restart(0, ChildPeer::stop, &CHANGED_METHOD);
        assert_eq!(network.peers[0].call(PUT, TEN), 15);
    }
}

#[test]
fn a_changed_method_waits_until_its_replay_is_accepted() {
    for members in [1, 3] {
        let mut network = FixedNetwork::with_tallies(members);
        network.peers[0].call(PUT, TEN);
        network.kill_all();
        network.start_all(&CHANGED_METHOD);
        network.check_that_it_waits("tallies", "put");

        network.peers[0].command(&["accept-replay", "tallies", "--yes"]).unwrap();
        assert_eq!(network.peers[0].call(GET, ""), 5);
        network.wait_until_healthy(0);
        // What was accepted holds, also for another leader.
        network.restart(network.leader(), ChildPeer::kill, &CHANGED_METHOD);
        assert_eq!(network.peers[0].call(PUT, TEN), 10);
    }
}

#[test]
fn a_message_arrives_after_a_replay_that_sent_fewer() {
    let mut network = FixedNetwork::with_tallies(1);
    network.deploy("visits", "counter");
    network.peers[0].call("tallies/a/notify", TEN);
    wait_for("ten messages", || (network.peers[0].call("visits/home/get", "") == 10).then_some(()));
    network.kill_all();
    network.start_all(&CHANGED_METHOD);
    network.check_that_it_waits("tallies", "notify");

    network.peers[0].command(&["accept-replay", "tallies", "--yes"]).unwrap();
    assert_eq!(network.peers[0].call("tallies/a/visit", ""), 11);
}

#[test]
fn a_changed_helper_makes_just_those_shards_wait_whose_outcomes_it_changes() {
    let mut network = FixedNetwork::with_tallies(1);
    let changed = [("replying", "put"), ("quiet", "put_quietly"), ("large", "put_quietly")];
    changed.iter().for_each(|(service, _)| network.deploy(service, "tally"));
    network.peers[0].call("large/a/pad", r#"{"bytes": 10000}"#);
    network.peers[0].call(PUT, r#"{"count": 3}"#);
    for (service, method) in changed {
        network.peers[0].call(&format!("{service}/a/{method}"), TEN);
    }
    network.kill_all();

    network.start_all(&CHANGED_HELPER);
    changed.iter().for_each(|(service, method)| network.check_that_it_waits(service, method));
    assert_eq!(network.peers[0].call(GET, ""), 3);

    network.restart(0, ChildPeer::stop, &FIRST);
    network.restart(0, ChildPeer::stop, &CHANGED_HELPER);
    for (service, _) in changed {
        assert_eq!(network.peers[0].call(&format!("{service}/a/put"), TEN), 15, "{service}");
    }
}

#[test]
fn a_new_field_never_changes_a_total() {
    let mut network = FixedNetwork::with_tallies(1);
    network.peers[0].call(PUT, TEN);
    network.restart(0, ChildPeer::stop, &NEW_FIELD);
    assert_eq!(network.peers[0].call(PUT, TEN), 20);

    // The field is part of the state's digest, so after a kill the shard may wait.
    let mut network = FixedNetwork::with_tallies(1);
    network.peers[0].call(PUT, TEN);
    network.kill_all();
    network.start_all(&NEW_FIELD);
    network.total_or_warning("tallies").iter().for_each(|total| assert_eq!(total, 10));
}

/// As a power cut may, since these files are not synced.
fn kill_and_lose_digests(network: &mut FixedNetwork) {
    network.kill_all();
    let files = network.peers[0].data.read_dir().unwrap().map(Result::unwrap);
    let digests = Vec::from_iter(files.filter(|it| it.file_name().to_string_lossy().starts_with("outcomes")));
    assert!(!digests.is_empty(), "the peer has written no digests");
    digests.iter().for_each(|file| fs::remove_file(file.path()).unwrap());
}

#[test]
fn without_the_last_digests_the_same_executable_runs_and_another_is_never_wrong() {
    let mut network = FixedNetwork::with_tallies(1);
    network.peers[0].call(PUT, TEN);
    kill_and_lose_digests(&mut network);
    network.start_all(&FIRST);
    assert_eq!(network.peers[0].call(GET, ""), 10);

    // Here the lost digest is the only one that the changed helper would contradict.
    let mut network = FixedNetwork::with_tallies(1);
    network.peers[0].call(PUT, TEN);
    kill_and_lose_digests(&mut network);
    network.start_all(&CHANGED_HELPER);
    network.total_or_warning("tallies").iter().for_each(|total| assert_eq!(total, 10));
    network.restart(0, ChildPeer::kill, &FIRST);
    assert_eq!(network.peers[0].call(GET, ""), 10);
}

#[test]
fn a_rebuild_needs_nothing_after_all_were_killed_under_load() {
    let mut network = FixedNetwork::with_tallies(3);
    let load = writers::start(&network);
    network.kill_all();
    network.start_all(&REBUILT);
    network.wait_until_healthy(0);
    assert!(load.finish().iter().all(|round| *round == Round::FIRST));
    network.check_that_no_actor_is_blamed();
}

#[test]
fn a_changed_method_needs_nothing_after_all_were_stopped_under_load() {
    let mut network = FixedNetwork::with_tallies(3);
    let load = writers::start(&network);
    network.peers[0].stop();
    assert_eq!(load.next_round(), Round::FIRST);
    network.peers[1..].iter_mut().for_each(ChildPeer::stop);
    network.start_all(&CHANGED_METHOD);
    network.wait_until_healthy(0);
    assert_eq!(load.next_round(), Round::LIMITED);
    load.finish();
    network.check_that_no_actor_is_blamed();
}
