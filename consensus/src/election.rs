//! The timers of an election: when a member without a leader may campaign.
//!
//! A campaign deposes the leader, even one that works. So a member first holds a pre-vote, and campaigns only if
//! a majority has no leader either. A member that is cut off, or wrong about the leader, thus disturbs nobody.
//! None of this bears on safety.

use std::{collections::BTreeSet, time::Duration};

use momonga_base::{Backoff, Time};

use crate::{all_member_recovery::AllMemberRecovery, ballot::Ballot};

/// How much later each member starts its pre-vote than the live member before it, so that few campaigns collide.
const STAGGER: Duration = Duration::from_millis(40);
const PRE_VOTE_FIRST_WAIT: Duration = Duration::from_millis(15);
const PRE_VOTE_LONGEST_WAIT: Duration = Duration::from_secs(1);
/// How long a candidate is given to win. It doubles with each one that fails to.
const CANDIDATE_FIRST_WAIT: Duration = Duration::from_millis(400);
const CANDIDATE_LONGEST_WAIT: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(crate) struct Election {
    pre_vote: Option<PreVoteRound>,
    /// The candidate that this member is waiting for, and until when.
    candidate: Option<(usize, Time)>,
    candidate_wait: Duration,
    round: u64,
    /// When this member first asked for pre-votes, since it last had a leader.
    began: Option<Time>,
}

pub(crate) struct PreVoteRound {
    pace: Backoff,
    /// The other members that have no leader, and may vote.
    pub supporters: BTreeSet<usize>,
    pub highest_promise: Ballot,
    /// The answers since the members were last asked.
    pub recovery: AllMemberRecovery,
}

impl Election {
    pub fn is_idle(&self) -> bool {
        self.pre_vote.is_none() && self.candidate.is_none()
    }

    /// When the candidate's time is up, or else when the members are to be asked again.
    pub fn next_step(&self) -> Option<Time> {
        self.candidate.map(|(_, until)| until).or(self.pre_vote.as_ref().map(|pre_vote| pre_vote.pace.due()))
    }

    /// There is a working leader.
    pub fn finish(&mut self) {
        *self = Self { round: self.round, ..Self::default() };
    }

    pub fn leaderless_for(&self, now: Time) -> Duration {
        self.began.map_or(Duration::ZERO, |began| now - began)
    }

    pub fn wait_for(&mut self, now: Time, candidate: usize) {
        self.candidate_wait = (self.candidate_wait * 2).clamp(CANDIDATE_FIRST_WAIT, CANDIDATE_LONGEST_WAIT);
        self.candidate = Some((candidate, now + self.candidate_wait));
        self.pre_vote = None;
    }

    pub fn candidate(&self, now: Time) -> Option<usize> {
        self.candidate.filter(|(_, until)| now < *until).map(|(index, _)| index)
    }

    pub fn stop_waiting(&mut self) {
        self.candidate = None;
    }

    /// For a member without a leader: the round of the pre-vote, if it is time to ask (again).
    pub fn poll_pre_vote(&mut self, now: Time, rank: usize) -> Option<u64> {
        self.candidate = None;
        self.began.get_or_insert(now);
        let pre_vote = self.pre_vote.get_or_insert_with(|| {
            self.round += 1;
            PreVoteRound {
                pace: Backoff::new(now + STAGGER * rank as u32, PRE_VOTE_FIRST_WAIT, PRE_VOTE_LONGEST_WAIT),
                supporters: BTreeSet::new(),
                highest_promise: Ballot::default(),
                recovery: AllMemberRecovery::default(),
            }
        });
        pre_vote.pace.fire(now).then(|| {
            pre_vote.recovery = AllMemberRecovery::default();
            self.round
        })
    }

    /// Forgets the answers so far and asks afresh, because who can be reached has changed.
    pub fn restart_pre_vote(&mut self) {
        self.pre_vote = None;
    }

    /// Takes one member's answer. Returns the round, unless the answer is to an earlier one.
    pub fn count(
        &mut self,
        round: u64,
        index: usize,
        promise: Ballot,
        supports: bool,
    ) -> Option<&mut PreVoteRound> {
        let pre_vote = self.pre_vote.as_mut().filter(|_| round == self.round)?;
        pre_vote.highest_promise = pre_vote.highest_promise.max(promise);
        if supports {
            pre_vote.supporters.insert(index);
        } else {
            pre_vote.supporters.remove(&index);
        }
        Some(pre_vote)
    }
}
