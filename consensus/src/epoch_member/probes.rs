//! Sending and answering the leader's probes. [`crate::leadership`] says what they are for.

use momonga_base::Time;

use super::EpochMember;
use crate::{
    ballot::Ballot,
    leadership::Leadership,
    message::{EnvelopeBody, ProbeReply},
};

impl EpochMember {
    pub fn request_probe(&mut self) -> u64 {
        self.leadership.as_mut().map_or(u64::MAX, Leadership::request_probe)
    }

    pub fn is_confirmed(&self, probe: u64) -> bool {
        self.leadership
            .as_ref()
            .is_some_and(|it| it.confirmations(probe) + 1 >= self.configuration.majority())
    }

    pub(super) fn probe(&mut self, now: Time) {
        if self.leadership.is_none() {
            return;
        }
        self.collect();
        let ((end, decided), indexes) = (self.progress(), self.reachable().collect::<Vec<_>>());
        let Some(leadership) = &mut self.leadership else { return };
        let (number, due) = leadership.poll_probe(now, (end, decided), &indexes);
        let probe = EnvelopeBody::Probe { number, ballot: leadership.ballot, end, decided };
        self.outgoing.extend(due.into_iter().map(|index| (index, probe.clone())));
    }

    pub(super) fn handle_probe(&mut self, from: usize, number: u64, ballot: Ballot, end: u64, decided: u64) {
        let (own_end, own_decided) = self.progress();
        let promise = self.paxos.promise();
        let in_step =
            promise == ballot && self.paxos.is_accepting() && own_end >= end && own_decided >= decided;
        self.resigned.take_if(|resigned| *resigned == ballot);
        let has_state = self.eligibility.has_state;
        let reply =
            ProbeReply { ballot, number, promise, in_step, has_state, end: own_end, decided: own_decided };
        self.send(from, EnvelopeBody::ProbeReply(reply));
    }

    pub(super) fn handle_probe_reply(&mut self, from: usize, reply: ProbeReply) {
        self.yield_to(reply.promise);
        let Some(leadership) = self.leadership.as_mut().filter(|it| it.ballot == reply.ballot) else {
            return;
        };
        if leadership.note_probe_reply(from, &reply) {
            self.paxos.prepare_again(from);
        } else if reply.in_step {
            self.count_vote(from, reply.end);
        }
    }
}
