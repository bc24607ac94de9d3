//! One member's part in one epoch: following, bidding or leading.

use std::{mem, sync::Arc};

use momonga_base::{PeerId, Time};
use omnipaxos::{ballot_leader_election::Ballot, messages::sequence_paxos::PaxosMsg};
use serde::{Deserialize, Serialize};

use crate::{
    Configuration, Entry, Quarantine,
    election::Election,
    journal::Journal,
    lead::Lead,
    message::{Body, Echo},
    paxos::{self, Paxos, Verdict},
    roll_call::Extent,
    wal::CommitNumber,
};

/// Who leads. Of two, the greater is the more recent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Leader {
    pub epoch: u64,
    pub round: u32,
    pub(crate) seat: u8,
    pub peer: PeerId,
}

/// A leader's question: "was I still the leader just now, and is my log up to that moment decided?"
#[derive(Clone, Copy, Debug)]
pub struct ReadIndex {
    pub(crate) leader: Leader,
    pub(crate) probe: u64,
    /// Everything acknowledged before the barrier was raised lies below this position.
    pub position: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadIndexState {
    Pending,
    Confirmed,
    /// The lead or the epoch ended first.
    Lost,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Presence {
    #[default]
    Present,
    /// It has gone on to a later epoch.
    MovedOn,
    /// Its peer no longer has the copy, or has it only in doubt.
    Lost,
}

/// What may keep a member from playing its full part.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Fitness {
    pub quarantine: Option<Quarantine>,
    /// Without the state that the log builds, it can vote, but could not serve as leader.
    pub has_state: bool,
    /// It has listened long enough for word of a later epoch, and there was none.
    pub may_reinstate: bool,
}

#[derive(Clone, Copy, Default)]
struct Colleague {
    suspected: bool,
    presence: Presence,
}

/// For an epoch of two members or more.
pub(crate) struct Term {
    configuration: Arc<Configuration>,
    journal: Journal,
    seat: usize,
    paxos: Paxos,
    election: Election,
    /// Present from a bid until a higher ballot is seen.
    lead: Option<Lead>,
    colleagues: Vec<Colleague>,
    /// A ballot whose owner has said that it does not lead.
    resigned: Option<Ballot>,
    fitness: Fitness,
    /// The ballot that members in doubt may follow.
    reinstating: Option<Ballot>,
    outgoing: Vec<(usize, Body)>,
}

impl Term {
    pub fn new(journal: Journal, seat: usize, fitness: Fitness) -> Self {
        let configuration = journal.log().configuration().clone();
        Self {
            colleagues: vec![Colleague::default(); configuration.members.len()],
            configuration,
            paxos: Paxos::new(journal.clone(), seat),
            journal,
            seat,
            election: Election::default(),
            lead: None,
            resigned: None,
            fitness,
            reinstating: None,
            outgoing: Vec::new(),
        }
    }

    /// The leader, if this member is in step with one that seems to work.
    pub fn leader(&self) -> Option<Leader> {
        let ballot = self.paxos.promise();
        let seat = paxos::owner(ballot).filter(|_| self.paxos.is_accepting())?;
        let works = if seat == self.seat {
            self.reachable().count() + 1 >= self.configuration.majority()
        } else {
            self.is_reachable(seat) && self.resigned != Some(ballot)
        };
        let peer = self.configuration.members[seat].contact.id;
        works.then_some(Leader { epoch: self.configuration.epoch, round: ballot.n, seat: seat as u8, peer })
    }

    pub fn is_campaigning(&self) -> bool {
        self.lead.is_some() && !self.paxos.is_accepting()
    }

    /// When [`Term::advance`] has something to do, short of an event. `None` if the virtual peer is asleep.
    pub fn next_wake(&self, now: Time) -> Option<Time> {
        if self.leader().is_none() {
            return Some(self.election.next_step().unwrap_or(now));
        }
        if !self.election.is_calm() {
            return Some(now);
        }
        let (lead, progress) = (self.lead.as_ref()?, self.progress());
        self.reachable().filter_map(|seat| lead.next_probe(seat, progress)).min()
    }

    /// As leader: whether the member in this seat is reachable and voting.
    pub fn is_in_step(&self, seat: usize) -> bool {
        seat == self.seat
            || self.is_reachable(seat) && self.lead.as_ref().is_some_and(|lead| lead.is_in_step(seat))
    }

    pub fn presence(&self, seat: usize) -> Presence {
        self.colleagues[seat].presence
    }

    pub fn set_presence(&mut self, seat: usize, presence: Presence) {
        self.colleagues[seat].presence = presence;
    }

    /// Whether it has been brought into step, which a member in doubt is only by being reinstated.
    pub fn is_accepting(&self) -> bool {
        self.paxos.is_accepting()
    }

    pub fn set_fitness(&mut self, fitness: Fitness) {
        let had_state = mem::replace(&mut self.fitness, fitness).has_state;
        match paxos::owner(self.paxos.promise()) {
            _ if had_state == fitness.has_state => {}
            _ if self.lead.is_some() => {
                self.election.stop_waiting();
                self.restart();
            }
            // The leader answers with a probe, and so hears of it.
            Some(leader) if self.leader().is_some() => self.send_canvass(leader, 0),
            _ => self.election.restart_canvass(),
        }
    }

    /// Opens the epoch. `heir` led the last one and takes the lead at once, sparing an election.
    pub fn open(&mut self, now: Time, heir: Option<usize>) {
        match heir {
            Some(seat) if seat == self.seat => {
                if self.fitness.quarantine.is_none() {
                    self.bid(now, Ballot::default());
                }
            }
            Some(seat) => self.election.wait_for(now, seat),
            None => self.paxos.ask_for_leader(),
        }
    }

    /// Gives up any role and asks to be brought into step.
    pub fn restart(&mut self) {
        self.lead = None;
        self.paxos.restart();
        self.paxos.ask_for_leader();
    }

    /// As leader: asks a follower to bid. Nothing changes here unless it does.
    pub fn transfer_leadership(&mut self, seat: usize) {
        self.send(seat, Body::Succeed(self.paxos.promise()));
    }

    pub fn append(&mut self, entry: Entry) {
        let (position, _) = self.progress();
        self.lead.iter_mut().for_each(|lead| lead.own_vote.note_append(position));
        self.paxos.append(entry);
    }

    /// All that was appended is in this batch, or an earlier one.
    pub fn note_written(&mut self, batch: CommitNumber) {
        self.lead.iter_mut().for_each(|lead| lead.own_vote.note_written(batch));
    }

    pub fn holds_votes(&self) -> bool {
        self.lead.as_ref().is_some_and(|lead| lead.own_vote.is_awaited())
    }

    pub fn note_durable(&mut self, batch: CommitNumber) {
        let Some(lead) = &mut self.lead else { return };
        lead.own_vote.note_durable(batch).into_iter().for_each(|(seat, end)| self.count_vote(seat, end));
    }

    pub fn request_probe(&mut self) -> u64 {
        self.lead.as_mut().map_or(u64::MAX, Lead::request_probe)
    }

    pub fn is_confirmed(&self, probe: u64) -> bool {
        self.lead.as_ref().is_some_and(|lead| lead.confirmations(probe) + 1 >= self.configuration.majority())
    }

    /// Messages to or from this member may have been lost.
    pub fn recheck(&mut self, seat: usize) {
        self.election.restart_canvass();
        match &mut self.lead {
            Some(lead) => lead.probe_soon(seat),
            // The leader answers with a probe, or with the news that it has moved on.
            None if paxos::owner(self.paxos.promise()) == Some(seat) => self.send_canvass(seat, 0),
            None => {}
        }
    }

    /// `quarantine` is the sender's.
    pub fn handle(&mut self, now: Time, from: usize, quarantine: Option<Quarantine>, body: Body) {
        self.set_presence(from, if quarantine.is_some() { Presence::Lost } else { Presence::Present });
        match body {
            Body::Paxos(PaxosMsg::Prepare(prepare)) if !self.may_follow(prepare.n) => {}
            Body::Paxos(message @ PaxosMsg::Prepare(_)) => self.handle_paxos(now, from, message),
            Body::Paxos(_) | Body::Probe { .. } if !self.may_follow(self.paxos.promise()) => {}
            Body::Paxos(message) => self.handle_paxos(now, from, message),
            // Paxos takes it that the most advanced log has all that is decided. After a roll-back it may not.
            Body::Canvass { decided, .. }
                if quarantine.or(self.fitness.quarantine).is_some() && decided < self.progress().1 =>
            {
                self.send_behind(from);
            }
            Body::Canvass { spell, promise, decided } => {
                self.handle_canvass(now, from, spell, promise, decided)
            }
            Body::Stance { spell, promise, led, extent } => {
                self.handle_stance(now, from, spell, promise, (!led).then_some((extent, quarantine)));
            }
            Body::Reinstate(ballot) => self.reinstating = self.reinstating.max(Some(ballot)),
            Body::Probe { number, ballot, end, decided } => {
                let (own_end, own_decided) = self.progress();
                let promise = self.paxos.promise();
                let in_step = promise == ballot
                    && self.paxos.is_accepting()
                    && own_end >= end
                    && own_decided >= decided;
                self.resigned.take_if(|resigned| *resigned == ballot);
                let has_state = self.fitness.has_state;
                let echo =
                    Echo { ballot, number, promise, in_step, has_state, end: own_end, decided: own_decided };
                self.send(from, Body::Echo(echo));
            }
            Body::Echo(echo) => self.handle_echo(from, echo),
            Body::Succeed(ballot) => self.handle_succeed(now, from, ballot),
            Body::Behind { .. } | Body::Superseded(_) | Body::Absent => {}
        }
    }

    pub fn advance(&mut self, now: Time, is_live: &dyn Fn(PeerId) -> bool) {
        for seat in self.others() {
            let suspected = !is_live(self.configuration.members[seat].contact.id);
            if mem::replace(&mut self.colleagues[seat].suspected, suspected) && !suspected {
                self.recheck(seat);
            }
        }
        if self.leader().is_some() {
            self.election.settle();
            self.probe(now);
        } else if !self.awaits_candidate(now) {
            let rank = self.reachable().filter(|seat| *seat < self.seat && !self.owns_promise(*seat)).count();
            if let Some(spell) = self.election.poll_canvass(now, rank) {
                self.others().for_each(|seat| self.send_canvass(seat, spell));
            }
        }
    }

    pub fn take_outgoing(&mut self) -> Vec<(usize, Body)> {
        self.collect();
        mem::take(&mut self.outgoing)
    }

    fn handle_paxos(&mut self, now: Time, from: usize, message: PaxosMsg<Entry>) {
        let prepared = match (&message, &mut self.lead) {
            (PaxosMsg::NotAccepted(refusal), _) => return self.yield_to(refusal.n),
            (PaxosMsg::Accepted(vote), Some(lead)) if vote.n == lead.ballot => {
                lead.note_vote(from);
                return self.count_vote(from, vote.accepted_idx as u64);
            }
            (PaxosMsg::Prepare(prepare), _) => Some(prepare.n),
            _ => None,
        };
        match self.paxos.handle(from, message) {
            Verdict::SenderIsBehind => self.send_behind(from),
            Verdict::Delivered if prepared == Some(self.paxos.promise()) => {
                self.lead = None;
                self.election.wait_for(now, from);
            }
            Verdict::Delivered | Verdict::Dropped => {}
        }
    }

    fn handle_canvass(&mut self, now: Time, from: usize, spell: u64, promise: Ballot, decided: u64) {
        if self.owns_promise(from) && promise >= self.paxos.promise() {
            self.resigned = Some(self.paxos.promise());
            self.election.stop_waiting();
        }
        self.yield_to(promise);
        if paxos::is_too_far_behind(&self.journal.log(), decided) {
            return self.send_behind(from);
        }
        if self.is_campaigning() {
            self.paxos.prepare_again(from);
        } else if let Some(lead) = &mut self.lead {
            lead.probe_soon(from);
        }
        let led = self.leader().is_some() || self.awaits_candidate(now);
        self.send(from, Body::Stance { spell, promise: self.paxos.promise(), led, extent: self.extent() });
    }

    /// `leaderless` is set if the sender has no leader.
    fn handle_stance(
        &mut self,
        now: Time,
        from: usize,
        spell: u64,
        promise: Ballot,
        leaderless: Option<(Extent, Option<Quarantine>)>,
    ) {
        if self.owns_promise(from) && (promise != self.paxos.promise() || leaderless.is_some()) {
            self.resigned = Some(self.paxos.promise());
        }
        self.yield_to(promise);
        let (is_led, own_extent) = (self.leader().is_some(), self.extent());
        let supports = matches!(leaderless, Some((_, None)));
        let Some(canvass) = self.election.count(spell, from, promise, supports).filter(|_| !is_led) else {
            return;
        };
        canvass.roll.note(self.seat, own_extent, self.fitness.quarantine);
        leaderless.into_iter().for_each(|(extent, quarantine)| canvass.roll.note(from, extent, quarantine));

        let above = canvass.highest_promise;
        if self.fitness.quarantine.is_none() && canvass.supporters.len() + 1 >= self.configuration.majority()
        {
            self.bid(now, above);
        } else if self.fitness.may_reinstate
            && canvass.roll.chosen(self.colleagues.len()) == Some(self.seat)
            && self.bid(now, above)
        {
            self.reinstating = Some(self.paxos.promise());
        }
    }

    fn handle_echo(&mut self, from: usize, echo: Echo) {
        self.yield_to(echo.promise);
        let Some(lead) = self.lead.as_mut().filter(|lead| lead.ballot == echo.ballot) else { return };
        if lead.note_echo(from, &echo) {
            self.paxos.prepare_again(from);
        } else if echo.in_step {
            self.count_vote(from, echo.end);
        }
    }

    /// A bid ends a lead that works, so it is made only if it is all but sure to win.
    fn handle_succeed(&mut self, now: Time, from: usize, ballot: Ballot) {
        let follows = ballot == self.paxos.promise() && self.owns_promise(from) && self.leader().is_some();
        if follows && self.fitness.quarantine.is_none() && self.others().all(|seat| self.is_reachable(seat)) {
            self.bid(now, ballot);
        }
    }

    fn count_vote(&mut self, seat: usize, end: u64) {
        if let Some(lead) = self.lead.as_mut().filter(|lead| lead.ballot == self.paxos.promise()) {
            self.paxos.count_vote(seat, lead.own_vote.admit(seat, end));
        }
    }

    /// Returns whether this member could.
    fn bid(&mut self, now: Time, above: Ballot) -> bool {
        if !self.fitness.has_state || above.max(self.paxos.promise()).n >= u32::MAX - 1 {
            return false;
        }
        self.collect();
        self.paxos.campaign(above);
        self.lead = Some(Lead::new(self.paxos.promise(), self.colleagues.len()));
        self.election.wait_for(now, self.seat);
        true
    }

    fn may_follow(&self, ballot: Ballot) -> bool {
        self.fitness.quarantine.is_none() || self.reinstating == Some(ballot)
    }

    fn extent(&self) -> Extent {
        let log = self.journal.log();
        log.extent()
    }

    /// A member with a higher promise can never follow us, even if its bid died: make way for a new one.
    fn yield_to(&mut self, promise: Ballot) {
        if self.lead.as_ref().is_some_and(|lead| promise > lead.ballot) {
            self.election.stop_waiting();
            self.restart();
        }
    }

    fn probe(&mut self, now: Time) {
        if self.lead.is_none() {
            return;
        }
        self.collect();
        let ((end, decided), seats) = (self.progress(), self.reachable().collect::<Vec<_>>());
        let Some(lead) = &mut self.lead else { return };
        let (number, due) = lead.poll_probe(now, (end, decided), &seats);
        let probe = Body::Probe { number, ballot: lead.ballot, end, decided };
        self.outgoing.extend(due.into_iter().map(|seat| (seat, probe.clone())));
    }

    fn send_behind(&mut self, seat: usize) {
        let (_, decided) = self.progress();
        self.send(seat, Body::Behind { decided });
    }

    fn send_canvass(&mut self, seat: usize, spell: u64) {
        let (_, decided) = self.progress();
        self.send(seat, Body::Canvass { spell, promise: self.paxos.promise(), decided });
    }

    fn send(&mut self, seat: usize, body: Body) {
        self.collect();
        self.outgoing.push((seat, body));
    }

    /// Queues what Paxos has said so far, so that our own messages go behind it.
    fn collect(&mut self) {
        for (seat, message) in self.paxos.take_outgoing() {
            if let (PaxosMsg::Prepare(_) | PaxosMsg::AcceptSync(_), Some(lead)) = (&message, &mut self.lead) {
                lead.note_resync(seat);
            }
            // Only during the bid: a doubt that arises later has had no roll call.
            if let PaxosMsg::Prepare(prepare) = &message
                && self.reinstating == Some(prepare.n)
                && self.is_campaigning()
            {
                self.outgoing.push((seat, Body::Reinstate(prepare.n)));
            }
            self.outgoing.push((seat, Body::Paxos(message)));
        }
    }

    fn awaits_candidate(&self, now: Time) -> bool {
        self.election.candidate(now).is_some_and(|seat| self.is_reachable(seat))
    }

    fn owns_promise(&self, seat: usize) -> bool {
        paxos::owner(self.paxos.promise()) == Some(seat)
    }

    fn progress(&self) -> (u64, u64) {
        let log = self.journal.log();
        (log.end(), log.decided())
    }

    fn others(&self) -> impl Iterator<Item = usize> + use<> {
        let own = self.seat;
        (0..self.colleagues.len()).filter(move |seat| *seat != own)
    }

    fn reachable(&self) -> impl Iterator<Item = usize> + '_ {
        self.others().filter(|seat| self.is_reachable(*seat))
    }

    fn is_reachable(&self, seat: usize) -> bool {
        self.colleagues.get(seat).is_some_and(|it| !it.suspected && it.presence == Presence::Present)
    }
}
