//! One peer's copy of one virtual peer's log, through all of its epochs.

mod fitness;
mod force;

use std::{cell::Ref, collections::VecDeque, mem, sync::Arc};

use bytes::Bytes;
use momonga_base::{PeerId, Time, VirtualPeerId, planted};

use crate::{
    Configuration, Entry, Envelope, Era, Leader, Log, Quarantine, ReadIndex, ReadIndexState, ReplicaId,
    franchise::Franchise,
    journal::Journal,
    log::Change,
    message::Body,
    outbox::Outbox,
    term::{Presence, Term},
    wal::{CommitNumber, StoredReplica, Wal},
};

/// Feed it envelopes and proposals, then call [`Replica::advance`]. Call that again whenever a
/// member's liveness changes, at [`Replica::next_wake`], and after each commit while
/// [`Replica::awaits_disk`], unless [`Replica::only_send`] is enough.
///
/// A copy that is not among the members of its epoch does not vote. It grows only by
/// [`Replica::learn`] and [`Replica::install`], and starts to vote on reaching a stop that names it.
pub struct Replica {
    id: VirtualPeerId,
    peer: PeerId,
    franchise: Franchise,
    written_franchise: Franchise,
    has_state: bool,
    /// From its first step on. Opening a large folder takes long, and nothing is heard meanwhile.
    listening_since: Option<Time>,
    /// The latest epoch that another copy has spoken of.
    latest_epoch_heard: u64,
    label: Bytes,
    journal: Journal,
    role: Role,
    outbox: Outbox,
    /// The batch with this replica's latest write.
    written: CommitNumber,
    peer_ahead: Option<PeerId>,
}

enum Role {
    Outsider,
    /// The only member, for which synced means decided. omnipaxos needs two.
    Alone {
        /// Whether the epoch itself is durable.
        open: bool,
        unsynced: VecDeque<(CommitNumber, u64)>,
    },
    Member(Box<Term>),
}

impl Replica {
    /// Makes an empty copy. `label` is stored with it for the caller.
    pub fn create(
        now: Time,
        id: VirtualPeerId,
        peer: PeerId,
        (era, replica_id): (Era, ReplicaId),
        label: Bytes,
        wal: &mut Wal,
    ) -> Self {
        let stored = StoredReplica {
            franchise: Franchise { era, ..Franchise::new(replica_id) },
            label,
            log: Log::default(),
        };
        let mut replica = Self::recover(now, id, peer, stored);
        let batch = replica.write_checkpoint_record(0, wal);
        wal.pin(id, batch);
        replica
    }

    pub fn recover(now: Time, id: VirtualPeerId, peer: PeerId, stored: StoredReplica) -> Self {
        let mut replica = Self {
            id,
            peer,
            franchise: stored.franchise,
            written_franchise: stored.franchise,
            has_state: true,
            listening_since: None,
            latest_epoch_heard: 0,
            label: stored.label,
            journal: Journal::new(stored.log),
            role: Role::Outsider,
            outbox: Outbox::default(),
            written: CommitNumber::default(),
            peer_ahead: None,
        };
        replica.take_role(now, None);
        replica
    }

    pub fn id(&self) -> VirtualPeerId {
        self.id
    }

    pub fn label(&self) -> &Bytes {
        &self.label
    }

    pub fn log(&self) -> Ref<'_, Log> {
        self.journal.log()
    }

    pub fn configuration(&self) -> Arc<Configuration> {
        self.log().configuration().clone()
    }

    pub fn is_member(&self) -> bool {
        !matches!(self.role, Role::Outsider)
    }

    /// The leader, if this member is in step with one that seems to work. A hint, even if it is us.
    pub fn leader(&self) -> Option<Leader> {
        match &self.role {
            Role::Outsider => None,
            Role::Alone { open, .. } => (*open && self.has_state).then(|| Leader {
                epoch: self.log().configuration().epoch,
                round: 0,
                seat: 0,
                peer: self.peer,
            }),
            Role::Member(term) => term.leader(),
        }
    }

    /// The leader, if it is this member.
    pub fn own_leadership(&self) -> Option<Leader> {
        self.leader().filter(|leader| leader.peer == self.peer)
    }

    pub fn is_leading(&self) -> bool {
        self.own_leadership().is_some()
    }

    /// Whether this member is likely to lead in a moment.
    pub fn is_campaigning(&self) -> bool {
        match &self.role {
            Role::Outsider => false,
            Role::Alone { open, .. } => !open && self.has_state && self.quarantine().is_none(),
            Role::Member(term) => term.is_campaigning(),
        }
    }

    /// Whether entries can be proposed: this member leads, and its epoch has no stop yet.
    pub fn is_open(&self) -> bool {
        let log = self.log();
        self.is_leading()
            && log.first_stop(log.decided().max(log.end().saturating_sub(1)), log.end()).is_none()
    }

    /// `None` if the virtual peer is asleep.
    pub fn next_wake(&self, now: Time) -> Option<Time> {
        match &self.role {
            Role::Outsider => None,
            Role::Alone { .. } => (self.quarantine() == Some(Quarantine::Copied)).then_some(now),
            Role::Member(term) => term.next_wake(now),
        }
    }

    pub fn awaits_disk(&self, wal: &Wal) -> bool {
        self.written > wal.durable()
    }

    /// The batch that makes durable all that [`Replica::advance`] has seen.
    pub fn written(&self) -> CommitNumber {
        self.written
    }

    /// As leader: whether the member in this seat is reachable and voting.
    pub fn is_in_step(&self, seat: usize) -> bool {
        if let Role::Member(term) = &self.role { term.is_in_step(seat) } else { self.is_leading() }
    }

    /// Whether the peer in this seat has said that it no longer has its copy, or has it only in doubt.
    pub fn is_lost(&self, seat: usize) -> bool {
        matches!(&self.role, Role::Member(term) if term.presence(seat) == Presence::Lost)
    }

    /// A peer that has decided entries which Paxos will not bring here. Fetch them from it.
    pub fn take_peer_ahead(&mut self) -> Option<PeerId> {
        self.peer_ahead.take()
    }

    /// Appends an entry. Call it only while [`Replica::is_open`]. It may yet be lost with the lead.
    pub fn propose(&mut self, entry: Entry) {
        assert!(self.is_open(), "proposed to a closed log");
        match &mut self.role {
            Role::Member(term) => term.append(entry),
            _ => {
                let from = self.log().end();
                self.journal.record(Change::Append { from, entries: vec![entry] });
            }
        }
    }

    /// As leader: asks another member to take the lead, which it may not.
    pub fn transfer_leadership(&mut self, peer: PeerId) {
        let seat = self.configuration().peers().position(|member| member == peer && peer != self.peer);
        if let (Some(seat), Role::Member(term)) = (seat, &mut self.role) {
            term.transfer_leadership(seat);
        }
    }

    /// Starts a linearizable read, if this member leads.
    pub fn request_read_index(&mut self) -> Option<ReadIndex> {
        let leader = self.own_leadership()?;
        let probe = if let Role::Member(term) = &mut self.role { term.request_probe() } else { 0 };
        Some(ReadIndex { leader, probe, position: self.log().end() })
    }

    /// A passed barrier also proves that a majority of this epoch holds the state, and that no stop
    /// proposed by an earlier leader can still be decided.
    pub fn check_read_index(&self, read_index: &ReadIndex) -> ReadIndexState {
        let confirmed =
            if let Role::Member(term) = &self.role { term.is_confirmed(read_index.probe) } else { true };
        if self.leader() != Some(read_index.leader) {
            ReadIndexState::Lost
        } else if (confirmed || planted("read-without-a-majority"))
            && self.log().decided() >= read_index.position
        {
            ReadIndexState::Confirmed
        } else {
            ReadIndexState::Pending
        }
    }

    pub fn handle(&mut self, now: Time, from: PeerId, envelope: Envelope) {
        if self.franchise.replica_ids().all(|replica_id| replica_id != envelope.to) {
            return envelope.bounce().into_iter().for_each(|bounce| self.outbox.push(from, bounce));
        }
        self.latest_epoch_heard = self.latest_epoch_heard.max(envelope.epoch);
        self.update_fitness(now);
        let configuration = self.configuration();
        let seat = configuration.member_index(from, envelope.from).filter(|_| from != self.peer);
        let mut note = |presence| {
            if let (Some(seat), Role::Member(term)) = (seat, &mut self.role) {
                term.set_presence(seat, presence);
            }
        };
        match envelope.body {
            Body::Absent => note(Presence::Lost),
            Body::Superseded(next) if next.epoch > configuration.epoch => {
                note(Presence::MovedOn);
                if next.includes(self.peer, self.franchise.replica_ids()) {
                    self.peer_ahead = Some(from);
                }
            }
            Body::Superseded(_) => {}
            _ if envelope.epoch > configuration.epoch => {
                note(Presence::MovedOn);
                self.peer_ahead = Some(from);
            }
            _ if envelope.epoch < configuration.epoch => self.announce_epoch(from, envelope.from),
            Body::Behind { decided } => {
                self.peer_ahead = Some(from);
                // A member that has fetched more than its leader has decided cannot follow it, and a leader does not fetch.
                if self.is_leading() && decided > self.log().decided() {
                    tracing::debug!(virtual_peer = %self.id, "gave up the lead, to fetch from a member that is ahead");
                    self.restart_term();
                }
            }
            body => {
                if let (Some(seat), Role::Member(term)) = (seat, &mut self.role) {
                    let decided = self.journal.log().decided();
                    term.handle(now, seat, envelope.quarantine, body);
                    if term.is_accepting() {
                        self.lift_quarantine();
                    }
                    self.follow_stop(now, decided);
                }
            }
        }
    }

    /// Messages to or from this peer may have been lost.
    pub fn recheck(&mut self, peer: PeerId) {
        let seat = self.configuration().peers().position(|member| member == peer && peer != self.peer);
        if let (Some(seat), Role::Member(term)) = (seat, &mut self.role) {
            term.recheck(seat);
        }
    }

    /// Takes in entries that another copy knows to be decided.
    pub fn learn(&mut self, now: Time, from: u64, entries: &[Entry]) {
        loop {
            let decided = self.log().decided();
            let news = decided.checked_sub(from).and_then(|known| entries.get(known as usize..));
            let Some(news) = news.filter(|news| !news.is_empty()) else { return };
            let count =
                news.iter().position(|entry| matches!(entry, Entry::Stop(_))).map_or(news.len(), |at| at + 1);
            self.journal.record(Change::Learn { from: decided, entries: news[..count].to_vec() });
            if !self.follow_stop(now, decided) {
                self.restart_term();
            }
        }
    }

    /// Moves the start of the log to a snapshot that is already durable here.
    pub fn install(&mut self, now: Time, position: u64, configuration: &Arc<Configuration>) {
        let epoch = self.log().configuration().epoch;
        let change = self.log().after_snapshot(position, configuration);
        if let Some(change) = change {
            self.queue_outgoing(&self.configuration());
            self.journal.record(change);
            self.journal.trim(position);
            if configuration.epoch == epoch { self.restart_term() } else { self.take_role(now, None) }
        }
    }

    /// Frees the memory of the entries below `position`, which a snapshot or the state must cover.
    pub fn trim(&mut self, position: u64) {
        // A bid has counted promises from members that it must still be able to bring into step.
        if !matches!(&self.role, Role::Member(term) if term.is_campaigning()) {
            self.journal.trim(position);
        }
    }

    /// Writes out the whole state from `position` on. Once a snapshot at that position is durable,
    /// pin the returned batch: nothing before it is needed.
    pub fn write_checkpoint_record(&mut self, position: u64, wal: &mut Wal) -> CommitNumber {
        self.write(wal);
        self.written = wal.write_checkpoint_record(
            self.id,
            self.franchise,
            &self.label,
            self.journal.log().restatement(position),
        );
        self.written
    }

    /// About how much [`Replica::write_checkpoint_record`] would write.
    pub fn checkpoint_record_bytes(&self, position: u64) -> u64 {
        let log = self.log();
        let members = log.configuration().members.iter().map(|member| 32 + member.contact.address.len());
        (64 + self.label.len() + members.sum::<usize>()) as u64 + log.bytes_between(position, log.end())
    }

    /// Runs the timers, writes what changed, and lets out the messages that wait for no sync.
    pub fn advance(
        &mut self,
        now: Time,
        is_live: &dyn Fn(PeerId) -> bool,
        wal: &mut Wal,
        out: &mut Vec<(PeerId, Envelope)>,
    ) {
        self.listening_since.get_or_insert(now);
        let fitness = self.update_fitness(now);
        if matches!(self.role, Role::Alone { .. }) {
            if fitness.quarantine == Some(Quarantine::Copied) && fitness.may_reinstate {
                self.lift_quarantine();
            }
            self.write(wal);
            self.decide_alone(now, wal.durable());
        }
        if let Role::Member(term) = &mut self.role {
            let decided = self.journal.log().decided();
            term.note_durable(wal.durable());
            self.follow_stop(now, decided);
        }
        if let Role::Member(term) = &mut self.role {
            term.advance(now, is_live);
        }
        self.queue_outgoing(&self.configuration());
        self.write(wal);
        self.outbox.release(self.written, wal.durable(), out);
    }

    /// In place of [`Replica::advance`] after a commit, if all that waited for it is messages. Returns whether that is so.
    pub fn only_send(&mut self, wal: &Wal, send: impl FnMut(PeerId, Envelope)) -> bool {
        let Role::Member(term) = &mut self.role else { return false };
        if term.holds_votes() {
            return false;
        }
        term.note_durable(wal.durable());
        self.outbox.release_held(wal.durable(), send);
        true
    }

    fn write(&mut self, wal: &mut Wal) {
        for change in self.journal.take_unwritten() {
            self.written = wal.write(self.id, change);
        }
        if let Role::Member(term) = &mut self.role {
            term.note_written(self.written);
        }
        if mem::replace(&mut self.written_franchise, self.franchise) != self.franchise {
            self.written = wal.write_franchise(self.id, self.franchise);
        }
    }

    fn decide_alone(&mut self, now: Time, durable: CommitNumber) {
        let (Role::Alone { open, unsynced }, None) = (&mut self.role, self.franchise.quarantine) else {
            return;
        };
        let (decided, end) = (self.journal.log().decided(), self.journal.log().end());
        if unsynced.back().map_or(!*open || end > decided, |(_, noted)| end > *noted) {
            unsynced.push_back((self.written, end));
        }
        while let Some((_, end)) = unsynced.pop_front_if(|(batch, _)| *batch <= durable) {
            *open = true;
            self.journal.record(Change::Decide(end));
        }
        self.follow_stop(now, decided);
    }

    /// Enters the next epoch if a stop was decided at or after `from`.
    fn follow_stop(&mut self, now: Time, from: u64) -> bool {
        let stop = self.log().first_stop(from, self.log().decided());
        let Some((from, next)) = stop else { return false };
        let (last, leader) = (self.configuration(), self.leader());
        self.queue_outgoing(&last);
        self.outbox.hurry();
        self.journal.record(Change::Enter { from, configuration: next.clone() });
        let heir = leader.map(|leader| &last.members[leader.seat as usize]);
        self.take_role(now, heir.and_then(|heir| next.member_index(heir.contact.id, heir.replica_id)));
        if leader.is_some_and(|leader| leader.peer == self.peer) {
            // Those that stay or join hear of it from this leader's bid, unless it has left itself.
            let is_leaving = !self.is_member();
            let joining = next.members.iter().filter(|_| is_leaving);
            for member in last.members.iter().filter(|member| !next.members.contains(member)).chain(joining) {
                self.announce_epoch(member.contact.id, member.replica_id);
            }
        }
        tracing::debug!(virtual_peer = %self.id, epoch = next.epoch, "entered an epoch");
        true
    }

    fn take_role(&mut self, now: Time, heir: Option<usize>) {
        let configuration = self.configuration();
        self.franchise.enter(self.peer, &configuration);
        let fitness = self.update_fitness(now);
        self.role = match configuration.member_index(self.peer, self.franchise.replica_id) {
            None => Role::Outsider,
            Some(_) if configuration.members.len() == 1 => {
                Role::Alone { open: false, unsynced: VecDeque::new() }
            }
            Some(seat) => {
                let mut term = Term::new(self.journal.clone(), seat, fitness);
                term.open(now, heir);
                Role::Member(Box::new(term))
            }
        };
    }

    fn restart_term(&mut self) {
        if let Role::Member(term) = &mut self.role {
            term.restart();
        }
    }

    /// Tells a copy in an earlier epoch of this one.
    pub fn announce_epoch(&mut self, peer: PeerId, replica_id: ReplicaId) {
        if peer != self.peer {
            let current = self.configuration();
            let (epoch, body) = (current.epoch, Body::Superseded(current));
            self.outbox.push(
                peer,
                Envelope {
                    epoch,
                    from: self.franchise.replica_id,
                    to: replica_id,
                    quarantine: self.quarantine(),
                    body,
                },
            );
        }
    }

    fn queue_outgoing(&mut self, configuration: &Configuration) {
        let Role::Member(term) = &mut self.role else { return };
        let Franchise { replica_id: from, quarantine, .. } = self.franchise;
        for (seat, body) in term.take_outgoing() {
            let to = &configuration.members[seat];
            self.outbox.push(
                to.contact.id,
                Envelope { epoch: configuration.epoch, from, to: to.replica_id, quarantine, body },
            );
        }
    }
}

#[cfg(test)]
mod tests;
