//! The leader, peer 0, replaces, adds and removes members. The tests speak for the learners.

use std::time::Duration;

use momonga_base::PeerId;
use momonga_consensus::{Entry, Quarantine, ReplicaId};

use super::{NOTHING, REPLACE_AFTER_MILLIS, TestPeer, contact, entry};
use crate::{
    choice::{Candidate, PeerStats},
    message::{Message, ReplacementRequest},
};

struct LedGroup {
    leader: TestPeer,
    followers: Vec<TestPeer>,
}

/// The higher its number, the more replicas a peer has, so the lowest is the best choice.
fn candidate(peer: u64) -> Candidate {
    let (uptime, replicas) = (Duration::from_hours(1), peer as u32);
    let stats =
        PeerStats { uptime, replicas, leaderships: 0, free_bytes: None, program: 0, is_leaving: false };
    Candidate { contact: contact(peer), stats: Some(stats), round_trip: Duration::ZERO, is_unlike: false }
}

fn replace_me(successors: &[u64]) -> ReplacementRequest {
    let successors = successors.iter().copied().map(contact).collect();
    ReplacementRequest { epoch: 1, successors, max_replicas: None, must_go: false }
}

impl LedGroup {
    fn new(members: u64, ideal: usize) -> Self {
        let followers = (1..members).map(|peer| TestPeer::member(peer, members, ideal)).collect();
        let mut group = Self { leader: TestPeer::member(0, members, ideal), followers };
        group.replicate();
        assert!(group.leader.replica.is_open());
        group
    }

    /// Member 2 of three has just failed, and the leader has asked for a sample.
    fn searching() -> Self {
        let mut group = Self::new(3, 3);
        group.leader.suspect(2);
        assert_eq!(group.leader.wait(REPLACE_AFTER_MILLIS), ["Sample"]);
        group
    }

    /// Peer 5 has been invited to replace member 2.
    fn catching_up() -> Self {
        let mut group = Self::searching();
        assert_eq!(group.sample(&[5]), ["Invite to 5"]);
        group
    }

    /// Passes the messages of consensus round until all is said. No time goes by, and suspected members miss it all.
    fn replicate(&mut self) {
        let is_up = |peer: &u64| self.leader.detector.is_live(PeerId(*peer));
        let running: Vec<u64> = (0..=self.followers.len() as u64).filter(is_up).collect();
        let mut peers: Vec<_> = [&mut self.leader].into_iter().chain(&mut self.followers).collect();
        for from in running.iter().cycle().take(10 * running.len()) {
            peers[*from as usize].advance_replica();
            for (to, envelope) in std::mem::take(&mut peers[*from as usize].envelopes) {
                if running.contains(&to.0) {
                    let receiver = &mut peers[to.0 as usize];
                    receiver.replica.handle(receiver.now, PeerId(*from), envelope);
                }
            }
        }
    }

    fn sample(&mut self, peers: &[u64]) -> Vec<String> {
        let mut sample: Vec<_> = peers.iter().copied().map(candidate).collect();
        self.leader.step(|migration, env| migration.handle_sample(env, &mut sample))
    }

    /// An answer to the latest invitation. The learner's replica id is always a new one.
    fn progress(&self, fetched: u64, ready_at: Option<u64>) -> Message {
        let Message::Invite { attempt, .. } = self.leader.last_sent() else { panic!("nobody is invited") };
        Message::Progress { attempt, replica_id: ReplicaId(77), fetched, ready_at }
    }

    fn report_ready(&mut self, learner: u64) -> Vec<String> {
        self.leader.receive(learner, self.progress(1, Some(1)))
    }

    fn request(&mut self, member: u64, request: ReplacementRequest) -> Vec<String> {
        self.leader.receive(member, Message::RequestReplacement(request))
    }

    /// The members of each epoch that the leader has proposed.
    fn proposed(&self) -> Vec<Vec<u64>> {
        let peers = |entry: &Entry| match entry {
            Entry::Stop(next) => Some(next.peers().map(|peer| peer.0).collect()),
            Entry::Data(_) => None,
        };
        self.leader.replica.log().entries(1, u64::MAX).filter_map(peers).collect()
    }

    fn assert_no_change_is_under_way(&self) {
        assert_eq!((self.leader.migration.transfer(), self.leader.pacer.running().count()), (None, 0));
        assert!(self.proposed().is_empty(), "{:?}", self.proposed());
    }
}

#[test]
fn a_healthy_group_is_left_alone() {
    let mut group = LedGroup::new(3, 3);
    assert_eq!(group.leader.wait(3_600_000), NOTHING);
    assert_eq!(group.sample(&[5]), NOTHING);
}

#[test]
fn peers_are_sampled_shortly_before_a_silent_member_fails_but_none_is_invited_until_it_has() {
    let mut group = LedGroup::new(3, 3);
    group.leader.suspect(2);
    assert_eq!(group.leader.wait(REPLACE_AFTER_MILLIS - 3001), NOTHING);
    assert_eq!(group.leader.wait(1), ["Sample"]);
    assert_eq!(group.sample(&[5]), NOTHING);
    group.leader.recent_sample = vec![candidate(5)];
    assert_eq!(group.leader.wait(2999), NOTHING);
    assert_eq!(group.leader.wait(1), ["Sample", "Invite to 5"]);
}

#[test]
fn a_follower_repairs_nothing() {
    let follower = &mut LedGroup::new(3, 3).followers[0];
    follower.suspect(2);
    assert_eq!(follower.wait(REPLACE_AFTER_MILLIS), NOTHING);
}

#[test]
fn the_best_peer_that_is_live_and_no_member_is_invited() {
    let mut group = LedGroup::searching();
    group.leader.suspect(4);
    assert_eq!(group.sample(&[6, 0, 1, 2, 4, 5]), ["Invite to 5"]);
}

#[test]
fn without_a_spare_peer_the_search_goes_on() {
    let mut group = LedGroup::searching();
    assert_eq!(group.sample(&[0, 1]), NOTHING);
    assert_eq!(group.leader.wait(100), ["Sample"]);
    group.assert_no_change_is_under_way();
}

#[test]
fn a_peer_that_keeps_dropping_out_is_not_invited() {
    let mut group = LedGroup::searching();
    for _ in 0..2 {
        group.leader.wait(1);
        group.leader.probation.note_outage(group.leader.now, PeerId(5), group.leader.now);
    }
    assert_eq!(group.sample(&[5, 6]), ["Invite to 6"]);
}

#[test]
fn a_learner_takes_the_place_of_the_failed_member_only_once_it_is_ready() {
    let mut group = LedGroup::catching_up();
    group.leader.receive(5, group.progress(100, None));
    assert_eq!((group.leader.migration.transfer(), group.proposed().len()), (Some((PeerId(5), 100)), 0));
    assert_eq!(group.report_ready(5), NOTHING);
    assert_eq!(group.proposed(), [[0, 1, 5]]);
    group.replicate();
    assert_eq!(group.followers[0].replica.configuration().member_index(PeerId(5), ReplicaId(77)), Some(2));
}

#[test]
fn a_repeated_report_changes_the_members_once() {
    let mut group = LedGroup::catching_up();
    group.report_ready(5);
    group.report_ready(5);
    group.replicate();
    group.report_ready(5);
    assert_eq!(group.proposed(), [[0, 1, 5]]);
}

#[test]
fn a_learner_far_behind_is_taken_only_after_another_try() {
    let mut group = LedGroup::catching_up();
    group.leader.replica.propose(entry(3 << 19));
    group.replicate();
    group.report_ready(5);
    assert!(group.proposed().is_empty());
    group.report_ready(5);
    assert_eq!(group.proposed(), [[0, 1, 5]]);
}

#[test]
fn a_lost_invitation_is_repeated() {
    let mut group = LedGroup::catching_up();
    assert_eq!(group.leader.wait(249), NOTHING);
    assert_eq!(group.leader.wait(1), ["Invite to 5"]);
}

#[test]
fn a_learner_that_dies_is_given_up_and_its_late_report_is_ignored() {
    let mut group = LedGroup::catching_up();
    let late = group.progress(1, Some(1));
    assert_eq!(group.leader.wait(2000), ["Invite to 5"]);
    assert_eq!(group.leader.wait(1), ["Sample"]);
    assert_eq!(group.sample(&[5, 6]), ["Invite to 6"]);
    group.leader.receive(5, late);
    assert!(group.proposed().is_empty());
    group.report_ready(6);
    assert_eq!(group.proposed(), [[0, 1, 6]]);
}

#[test]
fn a_learner_that_answers_is_given_up_only_if_it_fetches_nothing_for_a_minute() {
    for (bytes_per_second, is_kept) in [(0, false), (1, true)] {
        let mut group = LedGroup::catching_up();
        for second in 0..61 {
            assert!(group.leader.migration.has_learner(), "after {second} s");
            group.leader.receive(5, group.progress(second * bytes_per_second, None));
            group.leader.wait(1000);
        }
        assert_eq!(group.leader.migration.has_learner(), is_kept);
    }
}

#[test]
fn a_peer_that_declines_is_skipped_for_a_moment_and_then_comes_last() {
    for (sample, invitation) in [(&[5, 6][..], "Invite to 6"), (&[5], "Invite to 5")] {
        let mut group = LedGroup::catching_up();
        let decline = group.leader.last_sent().refusal().unwrap();
        assert_eq!(group.leader.receive(5, decline), ["Sample"]);
        assert_eq!(group.sample(&[5]), NOTHING);
        group.leader.wait(3000);
        assert_eq!(group.sample(sample), [invitation]);
    }
}

#[test]
fn only_a_broken_link_to_the_learner_itself_ends_its_catching_up() {
    let mut group = LedGroup::catching_up();
    assert_eq!(group.leader.step(|migration, env| migration.handle_link_down(env, PeerId(6))), NOTHING);
    assert_eq!(group.leader.step(|migration, env| migration.handle_link_down(env, PeerId(5))), ["Sample"]);
    group.assert_no_change_is_under_way();
}

#[test]
fn a_failed_member_that_returns_stays() {
    let mut group = LedGroup::catching_up();
    group.leader.detector.unwatch(PeerId(2));
    assert_eq!(group.leader.wait(250), NOTHING);
    group.report_ready(5);
    group.assert_no_change_is_under_way();
}

#[test]
fn a_leader_that_is_deposed_midway_drops_the_repair() {
    let mut group = LedGroup::catching_up();
    group.leader.replica.transfer_leadership(PeerId(1));
    group.replicate();
    assert!(group.followers[0].replica.is_leading());
    assert_eq!(group.report_ready(5), NOTHING);
    group.assert_no_change_is_under_way();
}

#[test]
fn a_leader_that_loses_its_majority_midway_drops_the_repair() {
    let mut group = LedGroup::catching_up();
    group.leader.suspect(1);
    assert_eq!(group.leader.wait(250), NOTHING);
    group.assert_no_change_is_under_way();
}

#[test]
fn a_quarantined_member_is_replaced_at_once_and_may_be_its_own_successor() {
    let mut group = LedGroup::new(3, 3);
    let follower = &mut group.followers[0];
    follower.replica.enter_quarantine(follower.now, Quarantine::Lossy, ReplicaId(77), &mut follower.wal);
    group.replicate();
    assert_eq!(group.leader.wait(0), ["Sample"]);
    assert_eq!(group.sample(&[1, 2]), ["Invite to 1"]);
    group.report_ready(1);
    assert_eq!(group.proposed(), [[0, 2, 1]]);
}

#[test]
fn a_group_that_is_too_small_grows_by_one_member() {
    let mut group = LedGroup::new(1, 3);
    assert_eq!(group.leader.wait(0), ["Sample"]);
    assert_eq!(group.sample(&[5, 6]), ["Invite to 5"]);
    group.report_ready(5);
    assert_eq!(group.proposed(), [[0, 5]]);
}

#[test]
fn a_group_that_is_too_large_sheds_its_newest_member_once_samples_have_agreed_for_a_while() {
    let mut group = LedGroup::new(4, 3);
    assert_eq!(group.leader.wait(0), ["Sample"]);
    for (millis, proposals) in [(0, 0), (1999, 0), (1, 1)] {
        group.leader.wait(millis);
        group.sample(&[]);
        assert_eq!(group.proposed().len(), proposals);
    }
    assert_eq!(group.proposed(), [[0, 1, 2]]);
}

#[test]
fn a_working_member_is_replaced_at_its_own_request() {
    let mut group = LedGroup::new(3, 3);
    assert_eq!(group.request(1, replace_me(&[2, 6, 5])), ["Replacing to 1", "Invite to 6"]);
    assert_eq!(group.request(2, replace_me(&[5])), NOTHING, "one change at a time");
    group.report_ready(6);
    assert_eq!(group.proposed(), [[0, 2, 6]]);
}

#[test]
fn a_request_from_another_epoch_or_from_no_member_is_ignored() {
    let mut group = LedGroup::new(3, 3);
    assert_eq!(group.request(1, ReplacementRequest { epoch: 0, ..replace_me(&[5]) }), NOTHING);
    assert_eq!(group.request(9, replace_me(&[5])), NOTHING);
    group.assert_no_change_is_under_way();
}

#[test]
fn a_working_member_is_not_replaced_while_another_is_silent() {
    let mut group = LedGroup::new(3, 3);
    group.request(1, replace_me(&[5]));
    group.leader.suspect(2);
    assert_eq!(group.leader.wait(250), NOTHING);
    assert_eq!(group.request(1, replace_me(&[5])), NOTHING);
    group.assert_no_change_is_under_way();
}

#[test]
fn a_drained_member_leaves_without_a_successor_only_if_there_are_members_to_spare() {
    for (members, must_go, proposals) in [(3, true, 0), (4, false, 0), (4, true, 1)] {
        let mut group = LedGroup::new(members, 3);
        group.request(1, ReplacementRequest { must_go, ..replace_me(&[]) });
        assert_eq!(group.proposed(), vec![[0, 2, 3]; proposals]);
    }
}
