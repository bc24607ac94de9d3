//! How a member becomes leader: by pre-vote, by all-member recovery, or because the leader asks it to.

use momonga_base::Time;

use super::EpochMember;
use crate::{
    ballot::Ballot, leadership::Leadership, log::Extent, message::EnvelopeBody, paxos,
    voter_identity::Quarantine,
};

impl EpochMember {
    /// As leader: asks a follower to campaign. Nothing changes here unless it does.
    pub fn transfer_leadership(&mut self, index: usize) {
        self.send(index, EnvelopeBody::TransferLeadership(self.paxos.promise()));
    }

    /// Members ask in the order of their indexes. The last leader is left out of the count, as it has likely failed.
    pub(super) fn ask_for_pre_votes(&mut self, now: Time) {
        let rank = self.reachable().filter(|index| *index < self.index && !self.owns_promise(*index)).count();
        if let Some(round) = self.election.poll_pre_vote(now, rank) {
            self.others().for_each(|index| self.send_pre_vote(index, round));
        }
    }

    pub(super) fn send_pre_vote(&mut self, index: usize, round: u64) {
        let (_, decided) = self.progress();
        self.send(index, EnvelopeBody::PreVote { round, promise: self.paxos.promise(), decided });
    }

    pub(super) fn handle_pre_vote(
        &mut self,
        now: Time,
        from: usize,
        round: u64,
        promise: Ballot,
        decided: u64,
    ) {
        if self.owns_promise(from) && promise >= self.paxos.promise() {
            self.resigned = Some(self.paxos.promise());
            self.election.stop_waiting();
        }
        self.yield_to(promise);
        if paxos::is_too_far_behind(&self.shared_log.log(), decided) {
            return self.send_behind(from);
        }
        if self.is_campaigning() {
            self.paxos.prepare_again(from);
        } else if let Some(leadership) = &mut self.leadership {
            leadership.probe_soon(from);
        }
        let led = self.leader().is_some() || self.awaits_candidate(now);
        // Round 0 only asks the leader for a probe.
        self.co_members[from].refused_round = (led && round > 0).then_some(round);
        self.answer_pre_vote(from, round, led);
    }

    /// Members notice a crash moments apart. One that asked before we had noticed need not wait to ask again.
    pub(super) fn withdraw_refusals(&mut self) {
        for index in self.others() {
            if let Some(round) = self.co_members[index].refused_round.take() {
                self.answer_pre_vote(index, round, false);
            }
        }
    }

    fn answer_pre_vote(&mut self, index: usize, round: u64, led: bool) {
        let (promise, extent) = (self.paxos.promise(), self.extent());
        self.send(index, EnvelopeBody::PreVoteReply { round, promise, led, extent });
    }

    /// `leaderless` is set if the sender has no leader.
    pub(super) fn handle_pre_vote_reply(
        &mut self,
        now: Time,
        from: usize,
        round: u64,
        promise: Ballot,
        leaderless: Option<(Extent, Option<Quarantine>)>,
    ) {
        if self.owns_promise(from) && (promise != self.paxos.promise() || leaderless.is_some()) {
            self.resigned = Some(self.paxos.promise());
        }
        self.yield_to(promise);
        let (is_led, own_extent) = (self.leader().is_some(), self.extent());
        let is_delayed = self.election.leaderless_for(now) < self.eligibility.campaign_delay;
        let supports = matches!(leaderless, Some((_, None)));
        let Some(pre_vote) = self.election.count(round, from, promise, supports).filter(|_| !is_led) else {
            return;
        };
        pre_vote.recovery.note(self.index, own_extent, self.eligibility.quarantine);
        leaderless
            .into_iter()
            .for_each(|(extent, quarantine)| pre_vote.recovery.note(from, extent, quarantine));

        let above = pre_vote.highest_promise;
        if is_delayed {
            return;
        }
        if self.eligibility.quarantine.is_none()
            && pre_vote.supporters.len() + 1 >= self.configuration.majority()
        {
            self.campaign(now, above);
        } else if self.eligibility.may_lift_quarantine
            && pre_vote.recovery.chosen(self.co_members.len()) == Some(self.index)
            && self.campaign(now, above)
        {
            self.recovery_ballot = Some(self.paxos.promise());
        }
    }

    /// A campaign deposes a leader that works, so it begins only if it is all but sure to win.
    pub(super) fn handle_transfer(&mut self, now: Time, from: usize, ballot: Ballot) {
        let follows = ballot == self.paxos.promise() && self.owns_promise(from) && self.leader().is_some();
        if follows
            && self.eligibility.quarantine.is_none()
            && self.others().all(|index| self.is_reachable(index))
        {
            self.campaign(now, ballot);
        }
    }

    /// Returns whether this member could.
    pub(super) fn campaign(&mut self, now: Time, above: Ballot) -> bool {
        if !self.eligibility.has_state || above.max(self.paxos.promise()).n >= u32::MAX - 1 {
            return false;
        }
        self.collect();
        self.paxos.campaign(above);
        self.leadership = Some(Leadership::new(self.paxos.promise(), self.co_members.len()));
        self.election.wait_for(now, self.index);
        true
    }

    /// A member with a higher promise can never follow us, even if its campaign died: make way for a new one.
    pub(super) fn yield_to(&mut self, promise: Ballot) {
        if self.leadership.as_ref().is_some_and(|it| promise > it.ballot) {
            self.resign();
        }
    }

    pub(super) fn awaits_candidate(&self, now: Time) -> bool {
        self.election.candidate(now).is_some_and(|index| self.is_reachable(index))
    }

    fn extent(&self) -> Extent {
        self.shared_log.log().extent()
    }
}
