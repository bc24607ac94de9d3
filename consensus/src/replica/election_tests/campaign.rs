//! From the first Prepare until there is a leader.

use super::{NOTHING, TestGroup};
use crate::read_index::ReadIndexState;

/// Member 0 has crashed, and member 1 has sent its Prepare.
fn campaigning() -> TestGroup {
    let mut group = TestGroup::after_leader_crash(3);
    group.deliver(1, 2);
    group.deliver(2, 1);
    assert!(group.replicas[1].is_campaigning());
    group
}

#[test]
fn a_candidate_leads_once_a_majority_has_promised() {
    let mut group = campaigning();
    assert_eq!(group.deliver(1, 2), ["Promise to 1"]);
    assert_eq!(group.leader_of(1), None);
    assert_eq!(group.deliver(2, 1), ["AcceptSync to 2"]);
    assert_eq!(group.deliver(1, 2), ["Accepted to 1"]);
    assert_eq!(group.leaders()[1..], [Some(1); 2]);
}

#[test]
fn a_promise_is_sent_only_once_it_is_synced() {
    let mut group = campaigning();
    let (prepare, mut out) = (group.intercept(1, 2).remove(0), Vec::new());
    group.replicas[2].handle(group.now, momonga_base::PeerId(1), prepare);
    group.replicas[2].advance(group.now, &|peer| peer.0 != 0, &mut group.wals[2], &mut out);
    assert!(out.is_empty(), "{out:?}");
    assert_eq!(group.advance(2), ["Promise to 1"]);
}

#[test]
fn a_lost_prepare_is_repeated_when_its_receiver_asks_for_a_pre_vote() {
    let mut group = campaigning();
    group.intercept(1, 2);
    group.wait(40);
    group.advance(2);
    assert_eq!(group.deliver(2, 1), ["Prepare to 2", "HasLeader to 2"]);
}

#[test]
fn a_candidate_that_falls_silent_is_waited_for_only_so_long() {
    let mut group = campaigning();
    group.deliver(1, 2);
    group.wait(399);
    assert_eq!(group.advance(2), NOTHING);
    group.wait(1);
    assert_eq!(group.advance(2), ["PreVote to 0", "PreVote to 1"]);
}

#[test]
fn a_candidate_that_is_suspected_is_not_waited_for() {
    let mut group = campaigning();
    group.deliver(1, 2);
    group.crash(1);
    assert_eq!(group.advance(2), ["PreVote to 0", "PreVote to 1"]);
}

#[test]
fn of_two_candidates_at_once_the_higher_ballot_wins() {
    let mut group = TestGroup::after_leader_crash(3);
    group.wait(40);
    group.advance(2);
    let pre_vote = group.intercept(2, 1);
    group.deliver(1, 2);
    let reply = group.intercept(2, 1);
    group.receive(2, 1, &pre_vote);
    group.deliver(1, 2);
    group.receive(2, 1, &reply);
    assert!(group.replicas[1].is_campaigning() && group.replicas[2].is_campaigning());
    group.run(100);
    assert_eq!(group.leaders()[1..], [Some(2); 2]);
}

#[test]
fn a_new_leader_takes_over_an_entry_that_only_the_other_survivor_has() {
    let mut group = TestGroup::new(3);
    group.propose(0, "a");
    group.intercept(0, 1);
    group.deliver(0, 2);
    group.deliver(2, 0);
    assert_eq!(group.decided(0), "|a");
    group.crash(0);
    group.run(1000);
    assert_eq!((group.leader_of(1), group.decided(1).as_str()), (Some(1), "|a"));
}

#[test]
fn a_deposed_leader_confirms_no_read_and_follows_its_successor() {
    let mut group = TestGroup::after_leader_crash(3);
    group.run(1000);
    group.resume(0);
    let read_index = group.replicas[0].request_read_index().expect("it has not heard of the election");
    assert_eq!(group.advance(0), ["Probe to 1", "Probe to 2"]);
    assert_eq!(group.replicas[0].check_read_index(&read_index), ReadIndexState::Pending);
    group.deliver(0, 2);
    group.deliver(2, 0);
    assert_eq!(group.replicas[0].check_read_index(&read_index), ReadIndexState::Lost);
    group.run(1000);
    assert_eq!(group.leaders(), [Some(1); 3]);
}
