//! omnipaxos's replication, shielded from the cases in which it loses data or panics.
//!
//! It is never ticked: its heartbeats and resends are replaced by [`crate::election`] and
//! [`crate::leadership`], so an idle virtual peer costs nothing.

mod conversions;

use omnipaxos::{
    ClusterConfig, OmniPaxos, ServerConfig,
    messages::{Message, sequence_paxos::PaxosMessage},
};

use crate::{
    ballot::Ballot,
    log::{Entry, Log, LogChange},
    paxos_message::{Accepted, LogSync, PaxosMsg, PrepareReq},
    shared_log::SharedLog,
};

/// The most decided bytes that one Paxos message may have to carry. A longer gap is fetched in chunks.
const MAX_GAP_BYTES: u64 = 4 << 20;

/// Whether a member that has decided only so much must fetch before Paxos can talk to it.
pub(crate) fn is_too_far_behind(log: &Log, decided: u64) -> bool {
    decided < log.floor() || log.bytes_between(decided, log.decided()) > MAX_GAP_BYTES
}

/// The index of the member that owns a ballot. The zero ballot has no owner.
pub(crate) fn owner(ballot: Ballot) -> Option<usize> {
    (ballot.pid as usize).checked_sub(1)
}

fn node_id(index: usize) -> u64 {
    index as u64 + 1
}

pub(crate) enum Disposition {
    Delivered,
    Dropped,
    SenderIsBehind,
}

pub(crate) struct Paxos {
    instance: OmniPaxos<Entry, SharedLog>,
    shared_log: SharedLog,
    index: usize,
    outgoing: Vec<(usize, PaxosMsg)>,
    /// The members that have been sent a Prepare, and no log since. Only those take one.
    prepared: Vec<usize>,
}

impl Paxos {
    /// Starts as a follower that is not in step. Needs an epoch of two members or more.
    pub fn new(shared_log: SharedLog, index: usize) -> Self {
        let nodes = (0..shared_log.log().configuration().members.len()).map(node_id).collect();
        let instance = ClusterConfig { configuration_id: 1, nodes, flexible_quorum: None }
            .build_for_server(
                ServerConfig { pid: node_id(index), buffer_size: 1, ..Default::default() },
                shared_log.clone(),
            )
            .expect("member indexes are distinct and include our own");
        let mut paxos = Self { instance, shared_log, index, outgoing: Vec::new(), prepared: Vec::new() };
        paxos.discard_fresh_messages();
        paxos
    }

    /// Gives up any role. Needed after every change to the log that omnipaxos did not make.
    pub fn restart(&mut self) {
        let outgoing = self.take_outgoing();
        *self = Self { outgoing, ..Self::new(self.shared_log.clone(), self.index) };
    }

    pub fn promise(&self) -> Ballot {
        self.instance.get_promise().into()
    }

    /// Whether this member is in step: its log is a prefix of that of the ballot it promised.
    pub fn is_accepting(&self) -> bool {
        matches!(self.instance.get_current_leader(), Some((_, true)))
    }

    pub fn campaign(&mut self, above: Ballot) {
        if above > self.promise() {
            // A promise costs nothing but a ballot, and omnipaxos campaigns with one above its own.
            self.shared_log.record(LogChange::Promise(above));
            self.restart();
        }
        self.instance.try_become_leader();
    }

    /// Only for the leader, while it is accepting.
    pub fn append(&mut self, entry: Entry) {
        self.instance.append(entry).expect("only a stop sign makes omnipaxos refuse an entry");
    }

    /// Asks whichever member leads to bring this one into step.
    pub fn ask_for_leader(&mut self) {
        let member_count = self.shared_log.log().configuration().members.len();
        for index in (0..member_count).filter(|index| *index != self.index) {
            self.outgoing.push((index, PaxosMsg::PrepareReq(PrepareReq { n: self.promise() })));
        }
    }

    /// As leader or candidate, starts over with one follower.
    pub fn prepare_again(&mut self, index: usize) {
        self.deliver(index, PaxosMsg::PrepareReq(PrepareReq { n: self.promise() }));
    }

    /// As leader, counts a follower's vote for everything below `end`.
    pub fn count_vote(&mut self, index: usize, end: u64) {
        self.handle(index, PaxosMsg::Accepted(Accepted { n: self.promise(), accepted_idx: end as usize }));
    }

    pub fn handle(&mut self, from: usize, mut message: PaxosMsg) -> Disposition {
        let disposition = self.inspect(from, &message);
        if !matches!(disposition, Disposition::Delivered) {
            return disposition;
        }
        match &mut message {
            // A repeated Prepare is answered only by a member that thinks it lost its link.
            PaxosMsg::Prepare(prepare) if prepare.n == self.promise() => {
                self.collect();
                self.instance.reconnected(node_id(from));
                self.discard_fresh_messages();
            }
            // omnipaxos would begin a session that the follower never enters, and the next entry would look like a gap.
            PaxosMsg::Promise(_) if self.is_accepting() && !self.prepared.contains(&from) => {
                return Disposition::Dropped;
            }
            // omnipaxos may resend a latecomer's log from below what it has since learned, which
            // it would refuse for ever. What it has decided is always a valid place to start.
            PaxosMsg::Promise(promise) if self.is_accepting() && promise.n_accepted != promise.n => {
                (promise.n_accepted, promise.accepted_idx) = (promise.n, promise.decided_idx);
            }
            _ => {}
        }
        let is_promise = matches!(message, PaxosMsg::Promise(_));
        self.deliver(from, message);
        if is_promise {
            // Else the next entry is merged into a message queued ahead of the resync, and lost.
            self.collect();
        }
        disposition
    }

    pub fn take_outgoing(&mut self) -> Vec<(usize, PaxosMsg)> {
        self.collect();
        std::mem::take(&mut self.outgoing)
    }

    /// omnipaxos trusts every position and ballot in a message, so they are checked here.
    fn inspect(&self, from: usize, message: &PaxosMsg) -> Disposition {
        let log = self.shared_log.log();
        let (decided, end) = (log.decided() as usize, log.end() as usize);
        let is_senders = |ballot: Ballot| owner(ballot) == Some(from) && ballot.n < u32::MAX;
        let fits = |sync: &LogSync, claimed_decided: usize| {
            (decided..=end).contains(&sync.sync_idx)
                && claimed_decided <= sync.sync_idx + sync.suffix.len()
                && sync.stopsign.is_none()
                && sync.decided_snapshot.is_none()
        };
        let sound = match message {
            PaxosMsg::Prepare(prepare) if is_too_far_behind(&log, prepare.decided_idx as u64) => {
                return Disposition::SenderIsBehind;
            }
            PaxosMsg::Promise(promise) if is_too_far_behind(&log, promise.decided_idx as u64) => {
                return Disposition::SenderIsBehind;
            }
            PaxosMsg::Prepare(prepare) => {
                is_senders(prepare.n) && prepare.decided_idx <= prepare.accepted_idx
            }
            PaxosMsg::Promise(promise) => {
                promise.decided_idx <= promise.accepted_idx
                    && match &promise.log_sync {
                        _ if self.is_accepting() => promise.decided_idx <= end,
                        Some(sync) => fits(sync, promise.decided_idx),
                        None => promise.decided_idx <= end,
                    }
            }
            PaxosMsg::AcceptSync(sync) => {
                is_senders(sync.n) && sync.seq_num.counter == 1 && fits(&sync.log_sync, sync.decided_idx)
            }
            PaxosMsg::AcceptDecide(accept) => is_senders(accept.n),
            PaxosMsg::Decide(decide) => is_senders(decide.n),
            PaxosMsg::Accepted(accepted) => accepted.accepted_idx <= end,
            PaxosMsg::PrepareReq(_) | PaxosMsg::NotAccepted(_) => true,
            PaxosMsg::ProposalForward(_)
            | PaxosMsg::Compaction(_)
            | PaxosMsg::AcceptStopSign(_)
            | PaxosMsg::ForwardStopSign(_) => false,
        };
        if sound { Disposition::Delivered } else { Disposition::Dropped }
    }

    fn deliver(&mut self, from: usize, msg: PaxosMsg) {
        let message = PaxosMessage { from: node_id(from), to: node_id(self.index), msg: msg.into() };
        self.instance.handle_incoming(Message::SequencePaxos(message));
    }

    fn collect(&mut self) {
        let mut messages = Vec::new();
        self.instance.take_outgoing_messages(&mut messages);
        for message in messages {
            let Message::SequencePaxos(PaxosMessage { to, msg, .. }) = message else { continue };
            let (index, msg) = (to as usize - 1, PaxosMsg::from(msg));
            match msg {
                PaxosMsg::Prepare(_) if !self.prepared.contains(&index) => self.prepared.push(index),
                PaxosMsg::AcceptSync(_) => self.prepared.retain(|other| *other != index),
                _ => {}
            }
            self.outgoing.push((index, msg));
        }
    }

    fn discard_fresh_messages(&mut self) {
        self.instance.take_outgoing_messages(&mut Vec::new());
    }
}

#[cfg(test)]
mod tests {
    use momonga_base::{Contact, PeerId};

    use super::*;
    use crate::{
        configuration::{Configuration, Member, ReplicaId},
        encoding_tests::{BALLOT, unused_messages},
        paxos_message::{AcceptSync, Prepare, SequenceNumber},
    };

    fn one_of_three(index: usize) -> Paxos {
        let member = |id| Member {
            contact: Contact { id: PeerId(id), incarnation: 1, address: "".into(), zone: Default::default() },
            replica_id: ReplicaId(id),
        };
        let shared_log = SharedLog::new(Log::default());
        let configuration = Configuration { epoch: 1, members: (0..3).map(member).collect() }.into();
        shared_log.record(LogChange::Enter { from: 0, configuration });
        Paxos::new(shared_log, index)
    }

    fn pass(from: &mut Paxos, to: &mut Paxos) {
        for (index, message) in from.take_outgoing() {
            if index == to.index {
                to.handle(from.index, message);
            }
        }
    }

    #[test]
    fn a_follower_that_promised_twice_takes_the_next_entry() {
        let (mut leader, mut follower) = (one_of_three(0), one_of_three(1));
        leader.campaign(Ballot::default());
        leader.prepare_again(1);
        pass(&mut leader, &mut follower);
        pass(&mut follower, &mut leader);
        leader.append(Entry::Data("entry".into()));
        pass(&mut leader, &mut follower);
        assert!(follower.is_accepting());
        assert_eq!(follower.shared_log.log().end(), 1);
    }

    #[test]
    fn messages_for_features_that_are_not_used_are_dropped() {
        let (mut follower, leader) = (one_of_three(1), owner(BALLOT).unwrap());
        let prepare = Prepare { n: BALLOT, decided_idx: 0, n_accepted: Ballot::default(), accepted_idx: 0 };
        assert!(matches!(follower.handle(leader, PaxosMsg::Prepare(prepare)), Disposition::Delivered));
        for (message, bytes) in unused_messages() {
            assert!(matches!(follower.handle(leader, message), Disposition::Dropped), "{bytes}");
        }
    }

    #[test]
    fn a_resync_whose_counter_could_overflow_is_dropped() {
        let (mut follower, n) =
            (one_of_three(1), Ballot { config_id: 1, n: 1, priority: 0, pid: node_id(0) });
        follower.handle(
            0,
            PaxosMsg::Prepare(Prepare { n, decided_idx: 0, n_accepted: Ballot::default(), accepted_idx: 0 }),
        );

        for (counter, is_taken) in [(u64::MAX, false), (1, true)] {
            let log_sync =
                LogSync { decided_snapshot: None, suffix: Vec::new(), sync_idx: 0, stopsign: None };
            let seq_num = SequenceNumber { session: 1, counter };
            follower.handle(0, PaxosMsg::AcceptSync(AcceptSync { n, seq_num, decided_idx: 0, log_sync }));
            assert_eq!(follower.is_accepting(), is_taken);
        }
    }
}
