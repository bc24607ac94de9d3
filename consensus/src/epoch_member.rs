//! One member's part in one epoch: following, campaigning or leading.
//!
//! Other members are named by their member index: their position in the epoch's configuration.

mod campaign;
mod probes;

use std::{mem, sync::Arc, time::Duration};

use momonga_base::{PeerId, Time};

use crate::{
    ballot::Ballot,
    configuration::Configuration,
    election::Election,
    leadership::{Leader, Leadership},
    log::Entry,
    message::EnvelopeBody,
    paxos::{self, Disposition, Paxos},
    paxos_message::PaxosMsg,
    shared_log::SharedLog,
    voter_identity::Quarantine,
    wal::CommitNumber,
};

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum CoMemberStatus {
    #[default]
    Present,
    /// It has gone on to a later epoch.
    MovedOn,
    /// Its peer no longer has the replica, or has it only in quarantine.
    Lost,
}

/// What may keep a member from playing its full part.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Eligibility {
    pub quarantine: Option<Quarantine>,
    /// Without the state that the log builds, it can vote, but could not serve as leader.
    pub has_state: bool,
    /// It has listened long enough for news of a later epoch, and there was none.
    pub may_lift_quarantine: bool,
    /// It campaigns only once there has been no leader for this long, so that a fitter member wins.
    pub campaign_delay: Duration,
}

#[derive(Clone, Copy, Default)]
struct CoMember {
    suspected: bool,
    status: CoMemberStatus,
    /// The round of its last pre-vote, if we answered that we have a leader.
    refused_round: Option<u64>,
}

/// For an epoch of two members or more.
pub(crate) struct EpochMember {
    configuration: Arc<Configuration>,
    shared_log: SharedLog,
    index: usize,
    paxos: Paxos,
    election: Election,
    /// Present from a campaign until a higher ballot is seen.
    leadership: Option<Leadership>,
    co_members: Vec<CoMember>,
    /// A ballot whose owner has said that it does not lead.
    resigned: Option<Ballot>,
    eligibility: Eligibility,
    /// The ballot that quarantined members may follow.
    recovery_ballot: Option<Ballot>,
    outgoing: Vec<(usize, EnvelopeBody)>,
}

impl EpochMember {
    pub fn new(shared_log: SharedLog, index: usize, eligibility: Eligibility) -> Self {
        let configuration = shared_log.log().configuration().clone();
        Self {
            co_members: vec![CoMember::default(); configuration.members.len()],
            configuration,
            paxos: Paxos::new(shared_log.clone(), index),
            shared_log,
            index,
            election: Election::default(),
            leadership: None,
            resigned: None,
            eligibility,
            recovery_ballot: None,
            outgoing: Vec::new(),
        }
    }

    /// The leader, if this member is in step with one that seems to work.
    pub fn leader(&self) -> Option<Leader> {
        let ballot = self.paxos.promise();
        let index = paxos::owner(ballot).filter(|_| self.paxos.is_accepting())?;
        let works = if index == self.index {
            self.reachable().count() + 1 >= self.configuration.majority()
        } else {
            self.is_reachable(index) && self.resigned != Some(ballot)
        };
        let peer = self.configuration.members[index].contact.id;
        works.then_some(Leader { epoch: self.configuration.epoch, round: ballot.n, index: index as u8, peer })
    }

    pub fn is_campaigning(&self) -> bool {
        self.leadership.is_some() && !self.paxos.is_accepting()
    }

    /// When [`EpochMember::advance`] has something to do, short of an event. `None` if the virtual peer is asleep.
    pub fn next_wake(&self, now: Time) -> Option<Time> {
        if self.leader().is_none() {
            return Some(self.election.next_step().unwrap_or(now));
        }
        if !self.election.is_idle() {
            return Some(now);
        }
        let (leadership, progress) = (self.leadership.as_ref()?, self.progress());
        self.reachable().filter_map(|index| leadership.next_probe(index, progress)).min()
    }

    /// As leader: whether the member at this index is reachable and voting.
    pub fn is_in_step(&self, index: usize) -> bool {
        index == self.index
            || self.is_reachable(index) && self.leadership.as_ref().is_some_and(|it| it.is_in_step(index))
    }

    pub fn status(&self, index: usize) -> CoMemberStatus {
        self.co_members[index].status
    }

    pub fn set_status(&mut self, index: usize, status: CoMemberStatus) {
        self.co_members[index].status = status;
    }

    /// Whether it has been brought into step, which a quarantined member is only by an all-member recovery.
    pub fn is_accepting(&self) -> bool {
        self.paxos.is_accepting()
    }

    pub fn set_eligibility(&mut self, eligibility: Eligibility) {
        let had_state = mem::replace(&mut self.eligibility, eligibility).has_state;
        match paxos::owner(self.paxos.promise()) {
            _ if had_state == eligibility.has_state => {}
            _ if self.leadership.is_some() => self.resign(),
            // The leader answers with a probe, and so hears of it.
            Some(leader) if self.leader().is_some() => self.send_pre_vote(leader, 0),
            _ => self.election.restart_pre_vote(),
        }
    }

    /// Opens the epoch. `last_leader` led the last one and campaigns at once, sparing an election.
    pub fn open(&mut self, now: Time, last_leader: Option<usize>) {
        match last_leader {
            Some(index) if index == self.index => {
                if self.eligibility.quarantine.is_none() {
                    self.campaign(now, Ballot::default());
                }
            }
            Some(index) => self.election.wait_for(now, index),
            None => self.paxos.ask_for_leader(),
        }
    }

    /// Gives up the leadership. The others learn of it from this member's next pre-vote.
    pub fn resign(&mut self) {
        self.election.stop_waiting();
        self.restart();
    }

    /// Gives up any role and asks to be brought into step.
    pub fn restart(&mut self) {
        self.leadership = None;
        self.paxos.restart();
        self.paxos.ask_for_leader();
    }

    pub fn append(&mut self, entry: Entry) {
        let (position, _) = self.progress();
        self.leadership.iter_mut().for_each(|it| it.own_vote.note_append(position));
        self.paxos.append(entry);
    }

    /// All that was appended is in this batch, or an earlier one.
    pub fn note_written(&mut self, batch: CommitNumber) {
        self.leadership.iter_mut().for_each(|it| it.own_vote.note_written(batch));
    }

    pub fn holds_votes(&self) -> bool {
        self.leadership.as_ref().is_some_and(|it| it.own_vote.is_awaited())
    }

    pub fn note_durable(&mut self, batch: CommitNumber) {
        let Some(leadership) = &mut self.leadership else { return };
        leadership
            .own_vote
            .note_durable(batch)
            .into_iter()
            .for_each(|(index, end)| self.count_vote(index, end));
    }

    /// Messages to or from this member may have been lost.
    pub fn recheck(&mut self, index: usize) {
        self.election.restart_pre_vote();
        match &mut self.leadership {
            Some(leadership) => leadership.probe_soon(index),
            // The leader answers with a probe, or with the news that it has moved on.
            None if paxos::owner(self.paxos.promise()) == Some(index) => self.send_pre_vote(index, 0),
            None => {}
        }
    }

    /// `quarantine` is the sender's.
    pub fn handle(&mut self, now: Time, from: usize, quarantine: Option<Quarantine>, body: EnvelopeBody) {
        let status = if quarantine.is_some() { CoMemberStatus::Lost } else { CoMemberStatus::Present };
        self.set_status(from, status);
        match body {
            EnvelopeBody::Paxos(PaxosMsg::Prepare(prepare)) if !self.may_follow(prepare.n) => {}
            EnvelopeBody::Paxos(message @ PaxosMsg::Prepare(_)) => self.handle_paxos(now, from, message),
            EnvelopeBody::Paxos(_) | EnvelopeBody::Probe { .. } if !self.may_follow(self.paxos.promise()) => {
            }
            EnvelopeBody::Paxos(message) => self.handle_paxos(now, from, message),
            // Paxos takes it that the most advanced log has all that is decided. After a roll-back it may not.
            EnvelopeBody::PreVote { decided, .. }
                if quarantine.or(self.eligibility.quarantine).is_some() && decided < self.progress().1 =>
            {
                self.send_behind(from);
            }
            EnvelopeBody::PreVote { round, promise, decided } => {
                self.handle_pre_vote(now, from, round, promise, decided)
            }
            EnvelopeBody::PreVoteReply { round, promise, led, extent } => {
                self.handle_pre_vote_reply(now, from, round, promise, (!led).then_some((extent, quarantine)));
            }
            EnvelopeBody::LiftQuarantine(ballot) => {
                self.recovery_ballot = self.recovery_ballot.max(Some(ballot))
            }
            EnvelopeBody::Probe { number, ballot, end, decided } => {
                self.handle_probe(from, number, ballot, end, decided)
            }
            EnvelopeBody::ProbeReply(reply) => self.handle_probe_reply(from, reply),
            EnvelopeBody::TransferLeadership(ballot) => self.handle_transfer(now, from, ballot),
            EnvelopeBody::Behind { .. } | EnvelopeBody::Superseded(_) | EnvelopeBody::Absent => {}
        }
    }

    pub fn advance(&mut self, now: Time, is_live: &dyn Fn(PeerId) -> bool) {
        for index in self.others() {
            let suspected = !is_live(self.configuration.members[index].contact.id);
            if mem::replace(&mut self.co_members[index].suspected, suspected) && !suspected {
                self.recheck(index);
            }
        }
        if self.leader().is_some() {
            self.election.finish();
            self.probe(now);
        } else if !self.awaits_candidate(now) {
            self.withdraw_refusals();
            self.ask_for_pre_votes(now);
        }
    }

    pub fn take_outgoing(&mut self) -> Vec<(usize, EnvelopeBody)> {
        self.collect();
        mem::take(&mut self.outgoing)
    }

    fn handle_paxos(&mut self, now: Time, from: usize, message: PaxosMsg) {
        let prepared = match (&message, &mut self.leadership) {
            (PaxosMsg::NotAccepted(refusal), _) => return self.yield_to(refusal.n),
            (PaxosMsg::Accepted(vote), Some(leadership)) if vote.n == leadership.ballot => {
                leadership.note_vote(from);
                return self.count_vote(from, vote.accepted_idx as u64);
            }
            (PaxosMsg::Prepare(prepare), _) => Some(prepare.n),
            _ => None,
        };
        match self.paxos.handle(from, message) {
            Disposition::SenderIsBehind => self.send_behind(from),
            Disposition::Delivered if prepared == Some(self.paxos.promise()) => {
                self.leadership = None;
                self.election.wait_for(now, from);
            }
            Disposition::Delivered | Disposition::Dropped => {}
        }
    }

    fn count_vote(&mut self, index: usize, end: u64) {
        if let Some(leadership) = self.leadership.as_mut().filter(|it| it.ballot == self.paxos.promise()) {
            self.paxos.count_vote(index, leadership.own_vote.admit(index, end));
        }
    }

    fn may_follow(&self, ballot: Ballot) -> bool {
        self.eligibility.quarantine.is_none() || self.recovery_ballot == Some(ballot)
    }

    fn send_behind(&mut self, index: usize) {
        let (_, decided) = self.progress();
        self.send(index, EnvelopeBody::Behind { decided });
    }

    fn send(&mut self, index: usize, body: EnvelopeBody) {
        self.collect();
        self.outgoing.push((index, body));
    }

    /// Queues what Paxos has said so far, so that our own messages go behind it.
    fn collect(&mut self) {
        for (index, message) in self.paxos.take_outgoing() {
            if let (PaxosMsg::Prepare(_) | PaxosMsg::AcceptSync(_), Some(leadership)) =
                (&message, &mut self.leadership)
            {
                leadership.note_resync(index);
            }
            // Only during the campaign: the members have not compared logs for a quarantine that begins later.
            if let PaxosMsg::Prepare(prepare) = &message
                && self.recovery_ballot == Some(prepare.n)
                && self.is_campaigning()
            {
                self.outgoing.push((index, EnvelopeBody::LiftQuarantine(prepare.n)));
            }
            self.outgoing.push((index, EnvelopeBody::Paxos(message)));
        }
    }

    fn owns_promise(&self, index: usize) -> bool {
        paxos::owner(self.paxos.promise()) == Some(index)
    }

    fn progress(&self) -> (u64, u64) {
        let log = self.shared_log.log();
        (log.end(), log.decided())
    }

    fn others(&self) -> impl Iterator<Item = usize> + use<> {
        let own = self.index;
        (0..self.co_members.len()).filter(move |index| *index != own)
    }

    fn reachable(&self) -> impl Iterator<Item = usize> + '_ {
        self.others().filter(|index| self.is_reachable(*index))
    }

    fn is_reachable(&self, index: usize) -> bool {
        self.co_members.get(index).is_some_and(|it| !it.suspected && it.status == CoMemberStatus::Present)
    }
}
