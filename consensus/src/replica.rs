//! One peer's replica of one virtual peer's log, through all of its epochs.

mod eligibility;
mod epochs;
mod forced_recovery;

use std::{cell::Ref, collections::VecDeque, mem, sync::Arc, time::Duration};

use bytes::Bytes;
use momonga_base::{PeerId, Time, VirtualPeerId, planted};

use crate::{
    configuration::{Configuration, ReplicaId},
    epoch_member::{CoMemberStatus, EpochMember},
    leadership::Leader,
    log::{Entry, Log, LogChange},
    message::{Envelope, EnvelopeBody},
    read_index::{ReadIndex, ReadIndexState},
    send_queue::SendQueue,
    shared_log::SharedLog,
    voter_identity::{Era, Quarantine, VoterIdentity},
    wal::{CommitNumber, StoredReplica, Wal},
};

/// Feed it envelopes and proposals, then call [`Replica::advance`]. Call that again whenever a
/// member's liveness changes, at [`Replica::next_wake`], and after each commit while
/// [`Replica::awaits_disk`], unless [`Replica::only_send`] is enough.
///
/// A replica that is not among the members of its epoch does not vote. It grows only by
/// [`Replica::learn`] and [`Replica::install`], and starts to vote on reaching a stop that names it.
pub struct Replica {
    id: VirtualPeerId,
    peer: PeerId,
    identity: VoterIdentity,
    written_identity: VoterIdentity,
    has_state: bool,
    campaign_delay: Duration,
    /// From its first step on. Opening a large folder takes long, and nothing is heard meanwhile.
    listening_since: Option<Time>,
    /// The latest epoch that another replica has spoken of.
    latest_epoch_heard: u64,
    label: Bytes,
    shared_log: SharedLog,
    role: ReplicaRole,
    send_queue: SendQueue,
    /// The batch with this replica's latest write.
    written: CommitNumber,
    peer_ahead: Option<PeerId>,
}

enum ReplicaRole {
    NonMember,
    /// The only member, for which synced means decided. omnipaxos needs two.
    Alone {
        /// Whether the epoch itself is durable.
        open: bool,
        unsynced: VecDeque<(CommitNumber, u64)>,
    },
    Member(Box<EpochMember>),
}

impl Replica {
    /// Makes an empty replica. `label` is stored with it for the caller.
    pub fn create(
        now: Time,
        id: VirtualPeerId,
        peer: PeerId,
        (era, replica_id): (Era, ReplicaId),
        label: Bytes,
        wal: &mut Wal,
    ) -> Self {
        let stored = StoredReplica {
            identity: VoterIdentity { era, ..VoterIdentity::new(replica_id) },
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
            identity: stored.identity,
            written_identity: stored.identity,
            has_state: true,
            campaign_delay: Duration::ZERO,
            listening_since: None,
            latest_epoch_heard: 0,
            label: stored.label,
            shared_log: SharedLog::new(stored.log),
            role: ReplicaRole::NonMember,
            send_queue: SendQueue::default(),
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
        self.shared_log.log()
    }

    pub fn configuration(&self) -> Arc<Configuration> {
        self.log().configuration().clone()
    }

    pub fn is_member(&self) -> bool {
        !matches!(self.role, ReplicaRole::NonMember)
    }

    /// The leader, if this member is in step with one that seems to work. A hint, even if it is us.
    pub fn leader(&self) -> Option<Leader> {
        match &self.role {
            ReplicaRole::NonMember => None,
            ReplicaRole::Alone { open, .. } => (*open && self.has_state).then(|| Leader {
                epoch: self.log().configuration().epoch,
                round: 0,
                index: 0,
                peer: self.peer,
            }),
            ReplicaRole::Member(epoch_member) => epoch_member.leader(),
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
            ReplicaRole::NonMember => false,
            ReplicaRole::Alone { open, .. } => !open && self.has_state && self.quarantine().is_none(),
            ReplicaRole::Member(epoch_member) => epoch_member.is_campaigning(),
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
            ReplicaRole::NonMember => None,
            ReplicaRole::Alone { .. } => (self.quarantine() == Some(Quarantine::Copied)).then_some(now),
            ReplicaRole::Member(epoch_member) => epoch_member.next_wake(now),
        }
    }

    pub fn awaits_disk(&self, wal: &Wal) -> bool {
        self.written > wal.durable()
    }

    /// The batch that makes durable all that [`Replica::advance`] has seen.
    pub fn written(&self) -> CommitNumber {
        self.written
    }

    /// As leader: whether the member at this index is reachable and voting.
    pub fn is_in_step(&self, index: usize) -> bool {
        if let ReplicaRole::Member(epoch_member) = &self.role {
            epoch_member.is_in_step(index)
        } else {
            self.is_leading()
        }
    }

    /// Whether the peer at this index has said that it no longer has its replica, or has it only in quarantine.
    pub fn is_lost(&self, index: usize) -> bool {
        matches!(&self.role, ReplicaRole::Member(epoch_member) if epoch_member.status(index) == CoMemberStatus::Lost)
    }

    /// A peer that has decided entries which Paxos will not bring here. Fetch them from it.
    pub fn take_peer_ahead(&mut self) -> Option<PeerId> {
        self.peer_ahead.take()
    }

    /// Appends an entry. Call it only while [`Replica::is_open`]. It may yet be lost with the leadership.
    pub fn propose(&mut self, entry: Entry) {
        assert!(self.is_open(), "proposed to a closed log");
        match &mut self.role {
            ReplicaRole::Member(epoch_member) => epoch_member.append(entry),
            _ => {
                let from = self.log().end();
                self.shared_log.record(LogChange::Append { from, entries: vec![entry] });
            }
        }
    }

    /// As leader: asks another member to take over, which it may decline.
    pub fn transfer_leadership(&mut self, peer: PeerId) {
        let index = self.configuration().peers().position(|member| member == peer && peer != self.peer);
        if let (Some(index), ReplicaRole::Member(epoch_member)) = (index, &mut self.role) {
            epoch_member.transfer_leadership(index);
        }
    }

    /// As leader: makes way for an election. A sole member stays.
    pub fn resign(&mut self) {
        if let ReplicaRole::Member(epoch_member) = &mut self.role {
            epoch_member.resign();
        }
    }

    /// Starts a linearizable read, if this member leads.
    pub fn request_read_index(&mut self) -> Option<ReadIndex> {
        let leader = self.own_leadership()?;
        let probe = if let ReplicaRole::Member(epoch_member) = &mut self.role {
            epoch_member.request_probe()
        } else {
            0
        };
        Some(ReadIndex { leader, probe, position: self.log().end() })
    }

    /// A confirmed read index also proves that a majority of this epoch holds the state, and that no stop
    /// proposed by an earlier leader can still be decided.
    pub fn check_read_index(&self, read_index: &ReadIndex) -> ReadIndexState {
        let confirmed = if let ReplicaRole::Member(epoch_member) = &self.role {
            epoch_member.is_confirmed(read_index.probe)
        } else {
            true
        };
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
        if self.identity.replica_ids().all(|replica_id| replica_id != envelope.to) {
            return envelope.bounce().into_iter().for_each(|bounce| self.send_queue.push(from, bounce));
        }
        self.latest_epoch_heard = self.latest_epoch_heard.max(envelope.epoch);
        self.update_eligibility(now);
        let configuration = self.configuration();
        let index = configuration.member_index(from, envelope.from).filter(|_| from != self.peer);
        let mut note = |status| {
            if let (Some(index), ReplicaRole::Member(epoch_member)) = (index, &mut self.role) {
                epoch_member.set_status(index, status);
            }
        };
        match envelope.body {
            EnvelopeBody::Absent => note(CoMemberStatus::Lost),
            EnvelopeBody::Superseded(next) if next.epoch > configuration.epoch => {
                note(CoMemberStatus::MovedOn);
                if next.includes(self.peer, self.identity.replica_ids()) {
                    self.peer_ahead = Some(from);
                }
            }
            EnvelopeBody::Superseded(_) => {}
            _ if envelope.epoch > configuration.epoch => {
                note(CoMemberStatus::MovedOn);
                self.peer_ahead = Some(from);
            }
            _ if envelope.epoch < configuration.epoch => self.announce_epoch(from, envelope.from),
            EnvelopeBody::Behind { decided } => self.handle_behind(from, decided),
            body => {
                if let (Some(index), ReplicaRole::Member(epoch_member)) = (index, &mut self.role) {
                    let decided = self.shared_log.log().decided();
                    epoch_member.handle(now, index, envelope.quarantine, body);
                    if epoch_member.is_accepting() {
                        self.lift_quarantine();
                    }
                    self.follow_stop(now, decided);
                }
            }
        }
    }

    /// Messages to or from this peer may have been lost.
    pub fn recheck(&mut self, peer: PeerId) {
        let index = self.configuration().peers().position(|member| member == peer && peer != self.peer);
        if let (Some(index), ReplicaRole::Member(epoch_member)) = (index, &mut self.role) {
            epoch_member.recheck(index);
        }
    }

    /// Takes in entries that another replica knows to be decided.
    pub fn learn(&mut self, now: Time, from: u64, entries: &[Entry]) {
        loop {
            let decided = self.log().decided();
            let news = decided.checked_sub(from).and_then(|known| entries.get(known as usize..));
            let Some(news) = news.filter(|news| !news.is_empty()) else { return };
            let count =
                news.iter().position(|entry| matches!(entry, Entry::Stop(_))).map_or(news.len(), |at| at + 1);
            self.shared_log.record(LogChange::Learn { from: decided, entries: news[..count].to_vec() });
            if !self.follow_stop(now, decided) {
                self.restart_member();
            }
        }
    }

    /// Moves the start of the log to a snapshot that is already durable here.
    pub fn install(&mut self, now: Time, position: u64, configuration: &Arc<Configuration>) {
        let epoch = self.log().configuration().epoch;
        let change = self.log().after_snapshot(position, configuration);
        if let Some(change) = change {
            self.queue_outgoing(&self.configuration());
            self.shared_log.record(change);
            self.shared_log.trim(position);
            if configuration.epoch == epoch { self.restart_member() } else { self.take_role(now, None) }
        }
    }

    /// Frees the memory of the entries below `position`, which a snapshot or the state must cover.
    pub fn trim(&mut self, position: u64) {
        // A campaign has counted promises from members that it must still be able to bring into step.
        if !matches!(&self.role, ReplicaRole::Member(epoch_member) if epoch_member.is_campaigning()) {
            self.shared_log.trim(position);
        }
    }

    /// Writes out the whole state from `position` on. Once a snapshot at that position is durable,
    /// pin the returned batch: nothing before it is needed.
    pub fn write_checkpoint_record(&mut self, position: u64, wal: &mut Wal) -> CommitNumber {
        self.write(wal);
        self.written = wal.write_checkpoint_record(
            self.id,
            self.identity,
            &self.label,
            self.shared_log.log().checkpoint_record(position),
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
        let eligibility = self.update_eligibility(now);
        if matches!(self.role, ReplicaRole::Alone { .. }) {
            if eligibility.quarantine == Some(Quarantine::Copied) && eligibility.may_lift_quarantine {
                self.lift_quarantine();
            }
            self.write(wal);
            self.decide_alone(now, wal.durable());
        }
        if let ReplicaRole::Member(epoch_member) = &mut self.role {
            let decided = self.shared_log.log().decided();
            epoch_member.note_durable(wal.durable());
            self.follow_stop(now, decided);
        }
        if let ReplicaRole::Member(epoch_member) = &mut self.role {
            epoch_member.advance(now, is_live);
        }
        self.queue_outgoing(&self.configuration());
        self.write(wal);
        self.send_queue.release(self.written, wal.durable(), out);
    }

    /// In place of [`Replica::advance`] after a commit, if all that waited for it is messages. Returns whether that is
    /// so.
    pub fn only_send(&mut self, wal: &Wal, send: impl FnMut(PeerId, Envelope)) -> bool {
        let ReplicaRole::Member(epoch_member) = &mut self.role else { return false };
        if epoch_member.holds_votes() {
            return false;
        }
        epoch_member.note_durable(wal.durable());
        self.send_queue.release_held(wal.durable(), send);
        true
    }

    fn handle_behind(&mut self, from: PeerId, decided: u64) {
        self.peer_ahead = Some(from);
        // A member that has fetched more than its leader has decided cannot follow it, and a leader does not fetch.
        if self.is_leading() && decided > self.log().decided() {
            tracing::debug!(virtual_peer = %self.id, "gave up the lead, to fetch from a member that is ahead");
            self.restart_member();
        }
    }

    fn write(&mut self, wal: &mut Wal) {
        for change in self.shared_log.take_unwritten() {
            self.written = wal.write(self.id, change);
        }
        if let ReplicaRole::Member(epoch_member) = &mut self.role {
            epoch_member.note_written(self.written);
        }
        if mem::replace(&mut self.written_identity, self.identity) != self.identity {
            self.written = wal.write_identity(self.id, self.identity);
        }
    }

    fn decide_alone(&mut self, now: Time, durable: CommitNumber) {
        let (ReplicaRole::Alone { open, unsynced }, None) = (&mut self.role, self.identity.quarantine) else {
            return;
        };
        let (decided, end) = (self.shared_log.log().decided(), self.shared_log.log().end());
        if unsynced.back().map_or(!*open || end > decided, |(_, noted)| end > *noted) {
            unsynced.push_back((self.written, end));
        }
        while let Some((_, end)) = unsynced.pop_front_if(|(batch, _)| *batch <= durable) {
            *open = true;
            self.shared_log.record(LogChange::Decide(end));
        }
        self.follow_stop(now, decided);
    }

    fn restart_member(&mut self) {
        if let ReplicaRole::Member(epoch_member) = &mut self.role {
            epoch_member.restart();
        }
    }

    fn queue_outgoing(&mut self, configuration: &Configuration) {
        let ReplicaRole::Member(epoch_member) = &mut self.role else { return };
        let VoterIdentity { replica_id: from, quarantine, .. } = self.identity;
        for (index, body) in epoch_member.take_outgoing() {
            let to = &configuration.members[index];
            self.send_queue.push(
                to.contact.id,
                Envelope { epoch: configuration.epoch, from, to: to.replica_id, quarantine, body },
            );
        }
    }
}

#[cfg(test)]
mod election_tests;
#[cfg(test)]
mod tests;
