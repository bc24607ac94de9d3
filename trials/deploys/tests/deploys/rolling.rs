//! The deploy script, under load: restart each peer into changed code, and run `status --wait` after each.

use std::path::Path;

use crate::{
    fixed_network::{End, FixedNetwork},
    harness::{ChildPeer, wait_for},
    variants::{CHANGED_HELPER, CHANGED_METHOD, NEW_FIELD, NEW_METHOD, NEW_VERSION},
    writers::{self, Round},
};

/// Runs the script, and then restarts the leader, so that another member must have the same state.
/// Returns the rounds of the load, of which the last are `changed`.
fn deploy(network: &mut FixedNetwork, end: End, path: &Path, changed: Round) -> Vec<Round> {
    let (load, members) = (writers::start(network), network.peers.len());
    for index in 0..members {
        let round = load.next_round();
        let is_minority = index <= members / 2;
        // No fingerprint tells a changed helper from a rebuild, so a member that has one may lead at any time.
        if is_minority && path != *CHANGED_HELPER {
            assert_eq!(round, Round::FIRST, "with the new code on {index} of {members} members");
        }
        network.restart(index, end, path);
    }
    wait_for("the new code to run", || (load.next_round() == changed).then_some(()));

    network.restart(network.leader(), end, path);
    let rounds = load.finish();
    assert_eq!(rounds.last(), Some(&changed));
    network.check_that_no_actor_is_blamed();
    rounds
}

/// Once any caller has had an outcome of the changed code, no later call gets one of the first code.
fn check_one_switch(rounds: &[Round]) {
    let after_switch = Vec::from_iter(rounds.iter().skip_while(|round| **round == Round::FIRST).skip(1));
    assert!(after_switch.iter().all(|round| **round == Round::LIMITED), "{after_switch:?}");
}

fn deploy_changed_method(members: usize, end: End) {
    check_one_switch(&deploy(&mut FixedNetwork::with_tallies(members), end, &CHANGED_METHOD, Round::LIMITED));
}

#[test]
fn a_changed_method_reaches_one_member_by_sigterm() {
    deploy_changed_method(1, ChildPeer::stop);
}

#[test]
fn a_changed_method_reaches_three_members_by_sigterm() {
    deploy_changed_method(3, ChildPeer::stop);
}

#[test]
fn a_changed_method_reaches_three_members_by_kill() {
    deploy_changed_method(3, ChildPeer::kill);
}

#[test]
fn a_changed_method_reaches_five_members_by_sigterm() {
    deploy_changed_method(5, ChildPeer::stop);
}

#[test]
fn a_changed_method_reaches_five_members_by_kill() {
    deploy_changed_method(5, ChildPeer::kill);
}

#[test]
fn a_changed_helper_reaches_three_members_by_kill() {
    deploy(&mut FixedNetwork::with_tallies(3), ChildPeer::kill, &CHANGED_HELPER, Round::LIMITED);
}

#[test]
fn a_new_method_that_is_called_all_along_runs_when_acknowledged_and_never_when_refused() {
    let mut network = FixedNetwork::with_tallies(3);
    let rounds = deploy(&mut network, ChildPeer::stop, &NEW_METHOD, Round::DOUBLED);
    assert!(rounds.iter().all(|round| round.limited == 0));
    network.peers[0].healthy("tallies", |shard| shard["warning"].is_null());
}

#[test]
fn a_new_field_changes_no_outcome() {
    let rounds = deploy(&mut FixedNetwork::with_tallies(3), ChildPeer::kill, &NEW_FIELD, Round::FIRST);
    assert!(rounds.iter().all(|round| *round == Round::FIRST));
}

#[test]
fn a_new_version_converts_the_state() {
    let mut network = FixedNetwork::with_tallies(3);
    check_one_switch(&deploy(&mut network, ChildPeer::kill, &NEW_VERSION, Round::LIMITED));
    assert_eq!(network.peers[0].healthy("tallies", |_| true)["version"], 2);
}
