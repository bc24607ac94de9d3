//! A member that may have forgotten its votes, and the all-member recovery when most of them may have.

use momonga_base::PeerId;

use super::{NOTHING, TestGroup, member};
use crate::{
    configuration::{Configuration, Member, ReplicaId},
    log::Entry,
    voter_identity::Quarantine::{self, Copied, Lossy},
};

const SUCCESSOR: ReplicaId = ReplicaId(77);

impl TestGroup {
    fn quarantine(&mut self, index: usize, cause: Quarantine) {
        self.replicas[index].enter_quarantine(self.now, cause, SUCCESSOR, &mut self.wals[index]);
    }

    fn quarantined(&self) -> usize {
        self.replicas.iter().filter(|replica| replica.quarantine().is_some()).count()
    }
}

/// All three are quarantined, and member 2 alone has the entry `a`.
fn all_quarantined(causes: [Quarantine; 3]) -> TestGroup {
    let mut group = TestGroup::new(3);
    group.replicas[0].transfer_leadership(PeerId(2));
    group.run(500);
    group.propose(2, "a");
    group.in_flight.clear();
    (0..3).for_each(|index| group.quarantine(index, causes[index]));
    group
}

#[test]
fn a_quarantined_member_accepts_no_entry_and_the_leader_counts_it_as_lost() {
    let mut group = TestGroup::new(3);
    group.quarantine(2, Copied);
    group.advance(2);
    group.propose(0, "a");
    assert_eq!(group.deliver(0, 2), NOTHING);
    group.run(5000);
    assert_eq!((group.decided(0).as_str(), group.replicas[2].log().end()), ("|a", 1));
    assert!(group.replicas[0].is_lost(2) && !group.replicas[0].is_lost(1));
}

#[test]
fn a_quarantined_member_makes_no_promise() {
    let mut group = TestGroup::new(3);
    group.replicas[0].transfer_leadership(PeerId(1));
    group.advance(0);
    assert_eq!(group.deliver(0, 1), ["Prepare to 0", "Prepare to 2"]);
    group.quarantine(2, Copied);
    group.advance(2);
    assert_eq!(group.deliver(1, 2), NOTHING);
}

#[test]
fn a_quarantined_member_is_no_part_of_a_majority() {
    let mut group = TestGroup::after_leader_crash(3);
    group.quarantine(2, Copied);
    group.advance(2);
    assert_eq!(group.deliver(1, 2), ["NoLeader to 1"]);
    group.deliver(2, 1);
    assert!(!group.replicas[1].is_campaigning());
}

#[test]
fn a_quarantined_member_does_not_campaign_on_the_support_of_others() {
    let mut group = TestGroup::new(3);
    group.crash(0);
    group.quarantine(1, Copied);
    group.advance(1);
    group.advance(2);
    group.deliver(1, 2);
    assert_eq!(group.deliver(2, 1), NOTHING);
}

#[test]
fn a_quarantined_member_votes_again_in_an_epoch_that_names_its_new_id() {
    let mut group = TestGroup::new(3);
    group.quarantine(2, Lossy);
    assert_eq!(group.replicas[2].offered_replica_id(), SUCCESSOR);
    let members = vec![member(0), member(1), Member { replica_id: SUCCESSOR, ..member(2) }];
    let stop = Entry::Stop(Configuration { epoch: 2, members }.into());
    group.replicas[0].propose(stop.clone());
    group.run(500);
    assert_eq!(group.quarantined(), 1);
    group.replicas[2].learn(group.now, 1, &[stop]);
    group.run(500);
    group.crash(1);
    group.propose(0, "a");
    group.run(500);
    assert_eq!((group.quarantined(), group.decided(0).as_str()), (0, "||a"));
}

#[test]
fn all_members_together_recover_under_the_one_with_the_longest_log() {
    let mut group = all_quarantined([Copied, Lossy, Copied]);
    group.run(5000);
    assert_eq!((group.leaders(), group.quarantined()), ([Some(2); 3], 0));
    assert_eq!([0, 1, 2].map(|index| group.decided(index)), ["|a"; 3]);
}

#[test]
fn the_recovery_announces_itself_ahead_of_each_prepare() {
    let mut group = all_quarantined([Copied; 3]);
    group.advance(2);
    group.wait(3000);
    group.advance(2);
    group.deliver(2, 0);
    group.deliver(2, 1);
    group.deliver(0, 2);
    assert!(!group.replicas[2].is_campaigning());
    let sent = group.deliver(1, 2);
    assert_eq!(sent, ["LiftQuarantine to 0", "Prepare to 0", "LiftQuarantine to 1", "Prepare to 1"]);
}

#[test]
fn nobody_recovers_before_listening_for_news_of_a_later_epoch() {
    let mut group = all_quarantined([Copied; 3]);
    group.run(1400);
    assert_eq!((group.leaders(), group.quarantined()), ([None; 3], 3));
}

#[test]
fn nobody_recovers_while_a_member_is_missing() {
    let mut group = all_quarantined([Copied; 3]);
    group.crash(2);
    group.run(10_000);
    assert_eq!((group.leaders(), group.quarantined()), ([None; 3], 3));
    group.resume(2);
    group.run(2000);
    assert_eq!((group.leaders(), group.decided(0).as_str()), ([Some(2); 3], "|a"));
}

#[test]
fn nobody_recovers_if_a_majority_is_known_to_have_lost_writes() {
    let mut group = all_quarantined([Lossy, Lossy, Copied]);
    group.run(10_000);
    assert_eq!((group.leaders(), group.quarantined()), ([None; 3], 3));
}

#[test]
fn a_lone_member_recovers_from_being_copied_but_not_from_lost_writes() {
    for (cause, leader) in [(Copied, Some(0)), (Lossy, None)] {
        let mut group = TestGroup::new(1);
        group.quarantine(0, cause);
        group.run(1000);
        assert_eq!(group.leader_of(0), None);
        group.run(2000);
        assert_eq!(group.leader_of(0), leader, "{cause:?}");
    }
}
