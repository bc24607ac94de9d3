//! The leader asks a follower to take over.

use momonga_base::PeerId;

use super::{NOTHING, TestGroup};

fn transferring_to_2() -> TestGroup {
    let mut group = TestGroup::new(3);
    group.replicas[0].transfer_leadership(PeerId(2));
    assert_eq!(group.advance(0), ["TransferLeadership to 2"]);
    group
}

#[test]
fn the_follower_campaigns_without_a_pre_vote() {
    let mut group = transferring_to_2();
    assert_eq!(group.deliver(0, 2), ["Prepare to 0", "Prepare to 1"]);
    assert_eq!(group.deliver(2, 0), ["Promise to 2"]);
    assert!(!group.replicas[0].is_leading());
    group.run(100);
    assert_eq!(group.leaders(), [Some(2); 3]);
}

#[test]
fn a_lost_request_changes_nothing() {
    let mut group = transferring_to_2();
    group.intercept(0, 2);
    group.propose(0, "a");
    group.run(1000);
    assert_eq!((group.leaders(), group.decided(2).as_str()), ([Some(0); 3], "|a"));
}

#[test]
fn a_request_under_an_earlier_ballot_is_ignored_even_if_its_sender_leads_again() {
    let mut group = transferring_to_2();
    let stale = group.intercept(0, 2);
    for (from, to) in [(0, 1), (1, 0)] {
        group.replicas[from].transfer_leadership(PeerId(to));
        group.run(1000);
        assert_eq!(group.leaders(), [Some(to); 3]);
    }
    assert_eq!(group.receive(0, 2, &stale), NOTHING);
}

#[test]
fn a_follower_that_cannot_reach_every_member_declines() {
    let mut group = transferring_to_2();
    group.suspicions.insert((2, 1));
    group.advance(2);
    assert_eq!(group.deliver(0, 2), NOTHING);
}

#[test]
fn a_follower_without_the_state_declines() {
    let mut group = transferring_to_2();
    group.replicas[2].set_has_state(false);
    group.advance(2);
    assert_eq!(group.deliver(0, 2), NOTHING);
}

#[test]
fn a_request_from_a_follower_is_ignored() {
    let mut group = TestGroup::new(3);
    group.replicas[1].transfer_leadership(PeerId(2));
    group.advance(1);
    assert_eq!(group.deliver(1, 2), NOTHING);
}

#[test]
fn the_group_elects_another_if_the_follower_dies_while_it_takes_over() {
    let mut group = transferring_to_2();
    group.deliver(0, 2);
    group.deliver(2, 0);
    group.intercept(2, 1);
    group.crash(2);
    group.run(1000);
    assert_eq!(group.leaders()[..2], [Some(0); 2]);
}
