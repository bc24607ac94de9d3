//! A member campaigns only once a majority has said that it has no leader.

use super::{NOTHING, TestGroup};

#[test]
fn a_group_with_a_leader_sends_nothing_and_sets_no_timer() {
    let mut group = TestGroup::new(3);
    group.wait(60_000);
    for index in 0..3 {
        assert_eq!(group.advance(index), NOTHING);
        assert_eq!(group.replicas[index].next_wake(group.now), None);
    }
}

#[test]
fn the_first_live_member_asks_at_once_and_the_next_one_later() {
    let mut group = TestGroup::new(3);
    group.crash(0);
    assert_eq!(group.advance(1), ["PreVote to 0", "PreVote to 2"]);
    assert_eq!(group.advance(2), NOTHING);
    group.wait(40);
    assert_eq!(group.advance(2), ["PreVote to 0", "PreVote to 1"]);
}

#[test]
fn a_majority_without_a_leader_starts_a_campaign() {
    let mut group = TestGroup::after_leader_crash(3);
    assert_eq!(group.deliver(1, 2), ["NoLeader to 1"]);
    assert_eq!(group.deliver(2, 1), ["Prepare to 0", "Prepare to 2"]);
}

#[test]
fn a_member_that_alone_suspects_the_leader_does_not_depose_it() {
    let mut group = TestGroup::new(3);
    let leader = group.replicas[0].leader();
    group.suspicions.insert((1, 0));
    group.advance(1);
    assert_eq!(group.deliver(1, 2), ["HasLeader to 1"]);
    assert_eq!(group.deliver(2, 1), NOTHING);
    group.run(5000);
    assert_eq!(group.replicas[0].leader(), leader);
}

#[test]
fn a_member_that_notices_the_crash_late_corrects_its_answer_at_once() {
    let mut group = TestGroup::new(3);
    group.crash(0);
    group.suspicions.remove(&(2, 0));
    group.advance(1);
    assert_eq!(group.deliver(1, 2), ["HasLeader to 1"]);
    assert_eq!(group.deliver(2, 1), NOTHING);
    group.suspicions.insert((2, 0));
    assert_eq!(group.advance(2), ["NoLeader to 1"]);
    assert_eq!(group.advance(2), NOTHING);
    assert_eq!(group.deliver(2, 1), ["Prepare to 0", "Prepare to 2"]);
}

#[test]
fn a_lost_pre_vote_is_repeated_at_doubling_intervals() {
    let mut group = TestGroup::after_leader_crash(3);
    let repeated_at = (1..=300).filter(|_| {
        group.wait(1);
        group.advance(1) == ["PreVote to 0", "PreVote to 2"]
    });
    assert_eq!(Vec::from_iter(repeated_at), [15, 45, 105, 225]);
}

#[test]
fn a_repeated_reply_counts_once() {
    let mut group = TestGroup::after_leader_crash(5);
    group.deliver(1, 2);
    let reply = group.intercept(2, 1);
    assert_eq!(group.receive(2, 1, &reply), NOTHING);
    assert_eq!(group.receive(2, 1, &reply), NOTHING);
    group.deliver(1, 3);
    assert_eq!(group.deliver(3, 1), ["Prepare to 0", "Prepare to 2", "Prepare to 3", "Prepare to 4"]);
}

#[test]
fn a_member_that_finds_the_leader_again_withdraws_its_support() {
    let mut group = TestGroup::after_leader_crash(5);
    group.deliver(1, 2);
    group.deliver(2, 1);
    group.suspicions.remove(&(2, 0));
    group.advance(2);
    group.wait(15);
    group.advance(1);
    assert_eq!(group.deliver(1, 2), ["HasLeader to 1"]);
    group.deliver(2, 1);
    assert_eq!(group.deliver(1, 3), ["NoLeader to 1", "NoLeader to 1"]);
    assert_eq!(group.deliver(3, 1), NOTHING);
}

#[test]
fn a_reply_to_an_earlier_round_is_ignored() {
    let mut group = TestGroup::after_leader_crash(3);
    group.deliver(1, 2);
    let stale = group.intercept(2, 1);
    group.resume(0);
    group.advance(1);
    group.crash(0);
    assert_eq!(group.advance(1), ["PreVote to 0", "PreVote to 2"]);
    assert_eq!(group.receive(2, 1, &stale), NOTHING);
}

#[test]
fn a_member_without_the_state_votes_but_does_not_campaign() {
    let mut group = TestGroup::new(3);
    group.replicas[1].set_has_state(false);
    group.crash(0);
    group.advance(1);
    group.advance(2);
    group.deliver(1, 2);
    assert_eq!(group.deliver(2, 1), NOTHING);
    group.run(1000);
    assert_eq!(group.leaders()[1..], [Some(2); 2]);
}
