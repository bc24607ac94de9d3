//! Joins the parts of migration for one copy of one virtual peer.

use std::sync::Arc;

use bytes::Bytes;
use momonga_base::{PeerId, ReplicaCount, SnapshotId, Time};
use momonga_consensus::{Configuration, Replica};

use crate::{
    Action, Candidate, DiskPurpose, Message, MigrationEnv,
    brake::Brake,
    context::DiskPurposeKind,
    departure::Departure,
    fetcher::Fetcher,
    repair::Repair,
    snapshot::{ChunkError, FoundSnapshots, Snapshot, SnapshotChunk},
    source::Source,
    store::{self, Store},
    substitute::Substitute,
};

/// After any `handle_*` call and any change to the replica, advance the replica and then this.
pub struct Migration {
    store: Store,
    source: Source,
    fetcher: Fetcher,
    repair: Repair,
    substitute: Substitute,
    departure: Departure,
    brake: Brake,
}

impl Migration {
    pub fn new(size: ReplicaCount, snapshots: FoundSnapshots) -> Self {
        Self {
            store: Store::new(snapshots),
            source: Source::default(),
            fetcher: Fetcher::default(),
            repair: Repair::new(size),
            substitute: Substitute::default(),
            departure: Departure::default(),
            brake: Brake::default(),
        }
    }

    /// The newest snapshot. If it is ahead of the state in memory, load it: the log before it is gone.
    pub fn snapshot(&self) -> Option<&Snapshot> {
        self.store.current()
    }

    /// As leader: how many more bytes may be logged now, if a substitute's pace sets a limit.
    pub fn room(&self) -> Option<u64> {
        self.brake.room()
    }

    /// Whether nothing here waits for the log, the disk or another peer.
    pub fn is_idle(&self) -> bool {
        !self.store.is_writing()
            && !self.has_learner()
            && self.substitute.is_idle()
            && self.departure.is_idle()
            && self.fetcher.is_idle()
    }

    pub fn is_fetching(&self) -> bool {
        !self.fetcher.is_idle()
    }

    pub fn has_learner(&self) -> bool {
        self.repair.recruit().is_some()
    }

    /// As leader: the substitute, and the bytes that it has fetched.
    pub fn transfer(&self) -> Option<(PeerId, u64)> {
        self.repair.transfer()
    }

    pub fn is_checkpointing(&self) -> bool {
        self.store.is_writing()
    }

    /// As leader: how many members this virtual peer should have, given that it has `members`.
    pub fn wanted(&self, members: usize) -> usize {
        self.repair.wanted(members)
    }

    pub fn handle(&mut self, context: &mut MigrationEnv, from: PeerId, message: Message) {
        match message {
            Message::Invite { attempt, .. } => {
                self.departure.handle_invite();
                self.substitute.handle_invite(context, from, attempt, self.fetcher.fetched_bytes());
                self.fetcher.start(context.now, from);
            }
            Message::Progress { attempt, replica_id, fetched, ready_at } => {
                self.repair.handle_progress(context, attempt, replica_id, fetched, ready_at);
            }
            Message::Decline { .. } => self.repair.give_up_on(context, from),
            Message::Fetch { from: position } => {
                self.brake.note_entries_sent(self.source.handle_fetch(context, &self.store, from, position));
            }
            Message::Entries { from: position, entries, more } => {
                self.fetcher.handle_entries(context, from, position, &entries, more);
            }
            Message::Offer(snapshot) => self.fetcher.handle_offer(context, from, snapshot),
            Message::WantSnapshot { least } => {
                self.source.handle_want_snapshot(context, &self.store, from, least)
            }
            Message::WantChunk { snapshot, offset } => {
                self.source.handle_want_chunk(context, &self.store, from, snapshot, offset);
            }
            Message::Chunk { snapshot, offset, frame } => {
                self.fetcher.handle_chunk(context, snapshot, offset, frame)
            }
            Message::Unavailable => self.fetcher.give_up_on(context.now, from),
            Message::MayLeave { replica_ids, epoch, request_id } => {
                if let Some(replica_id) =
                    replica_ids.first().filter(|_| epoch < context.replica.configuration().epoch)
                {
                    context.replica.announce_epoch(from, *replica_id);
                }
                self.departure.handle_question(context, from, &replica_ids, request_id);
            }
            Message::Release { request_id } => self.departure.handle_release(context, request_id),
            Message::RequestReplacement(relief) => self.repair.handle_relieve(context, from, relief),
            Message::Replacing => context.actions.push(Action::Replacing),
        }
    }

    pub fn handle_sample(&mut self, context: &mut MigrationEnv, sample: &mut [Candidate]) {
        self.repair.handle_sample(context, sample, self.store.bytes());
    }

    pub fn handle_link_down(&mut self, context: &mut MigrationEnv, peer: PeerId) {
        self.repair.give_up_on(context, peer);
    }

    /// Messages to or from this peer may have been lost. Returns whether any was awaited.
    pub fn recheck(&mut self, now: Time, peer: PeerId) -> bool {
        self.fetcher.recheck(now, peer)
    }

    /// Starts a snapshot of the state as it is at `position`, which lies in the given epoch.
    pub fn begin_checkpoint(
        &mut self,
        context: &mut MigrationEnv,
        position: u64,
        configuration: Arc<Configuration>,
    ) {
        self.store.begin_checkpoint(context, position, configuration);
    }

    /// Lets go of the write-ahead log as far as the snapshot that there is allows.
    pub fn write_checkpoint_record(&mut self, context: &mut MigrationEnv) {
        self.store.write_checkpoint_record(context);
    }

    /// Stops using a snapshot. Its file is kept until there is a sound one.
    pub fn handle_damage(
        &mut self,
        context: &mut MigrationEnv,
        snapshot: SnapshotId,
        offset: u64,
        flaw: &ChunkError,
    ) {
        if self.store.condemn(snapshot) {
            crate::snapshot::report_damage(&store::file_name(context, snapshot), offset, flaw);
        }
    }

    /// A damaged snapshot that has yet to be replaced.
    pub fn damaged_file(&self, replica: &Replica) -> Option<String> {
        self.store.damaged().map(|id| crate::snapshot::file_name(replica.id(), replica.original_id(), id))
    }

    pub fn cancel_checkpoint(&mut self, context: &mut MigrationEnv) {
        self.store.cancel_checkpoint(context);
    }

    pub fn handle_encoded(
        &mut self,
        context: &mut MigrationEnv,
        snapshot: SnapshotId,
        data: Bytes,
        last: bool,
    ) {
        self.brake.note_chunk(data.len(), self.store.bytes());
        self.store.handle_encoded(context, snapshot, data, last);
    }

    pub fn handle_disk(&mut self, context: &mut MigrationEnv, purpose: DiskPurpose, bytes: Bytes) {
        let before = self.store.position();
        match purpose.0 {
            DiskPurposeKind::WriteOwn(snapshot) => self.store.handle_written(context, snapshot),
            DiskPurposeKind::WriteFetched => {
                if let Some(snapshot) = self.fetcher.handle_written(context.now) {
                    self.store.adopt(context, snapshot);
                }
            }
            DiskPurposeKind::ReadFor { peer, snapshot, offset } => {
                match SnapshotChunk::verify(&bytes, context.replica.id(), snapshot, offset) {
                    Ok(_) => {
                        self.brake.note_chunk(bytes.len(), self.store.bytes());
                        context.send(peer, Message::Chunk { snapshot, offset, frame: bytes });
                    }
                    Err(flaw) => {
                        self.handle_damage(context, snapshot, offset, &flaw);
                        context.send(peer, Message::Unavailable);
                    }
                }
            }
            DiskPurposeKind::Remove => {}
        }
        if let Some(snapshot) = self.store.current().filter(|snapshot| snapshot.id.position != before) {
            self.source.handle_new_snapshot(context, snapshot.id);
        }
    }

    /// `applied` is how far the state in memory has come. Returns when to be called again.
    pub fn advance(&mut self, context: &mut MigrationEnv, applied: u64) -> Option<Time> {
        if let Some(peer) = context.replica.take_peer_ahead() {
            self.fetcher.start(context.now, peer);
        }
        self.substitute.advance(
            context,
            self.fetcher.take_caught_up(),
            applied,
            self.fetcher.fetched_bytes(),
        );
        let timers = [
            self.fetcher.advance(context),
            self.source.advance(context, &mut self.store, applied),
            self.repair.advance(context, self.store.bytes()),
            self.departure.advance(context, self.repair.recruit()),
        ];
        let is_copied = self.repair.recruit().is_some_and(|peer| self.source.is_serving(peer));
        self.brake.advance(context.now, &context.replica.log(), is_copied);
        timers.into_iter().flatten().min()
    }

    /// Deletes the copy from the disk. Drop this and the replica next.
    pub fn delete(&mut self, context: &mut MigrationEnv) {
        self.repair.stop(context);
        self.store.delete(context);
        if let Some(partial) = self.fetcher.partial() {
            store::remove_with_copy(context, partial);
        }
    }
}
