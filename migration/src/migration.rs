//! Joins the parts of migration for one replica of one virtual peer.

use std::sync::Arc;

use bytes::Bytes;
use momonga_base::{PeerId, ReplicaCount, SnapshotId, Time};
use momonga_consensus::{Configuration, Replica};

use crate::{
    choice::Candidate,
    env::{Action, DiskPurpose, DiskPurposeKind, MigrationEnv},
    fetcher::Fetcher,
    learner::Learner,
    message::Message,
    repair::Repair,
    retirement::Retirement,
    snapshot::{ChunkError, FoundSnapshots, Snapshot, SnapshotChunk},
    source::Source,
    store::{self, SnapshotStore},
    throttle::CatchUpThrottle,
};

/// After any `handle_*` call and any change to the replica, advance the replica and then this.
pub struct Migration {
    store: SnapshotStore,
    source: Source,
    fetcher: Fetcher,
    repair: Repair,
    learner: Learner,
    retirement: Retirement,
    throttle: CatchUpThrottle,
}

impl Migration {
    pub fn new(size: ReplicaCount, snapshots: FoundSnapshots) -> Self {
        Self {
            store: SnapshotStore::new(snapshots),
            source: Source::default(),
            fetcher: Fetcher::default(),
            repair: Repair::new(size),
            learner: Learner::default(),
            retirement: Retirement::default(),
            throttle: CatchUpThrottle::default(),
        }
    }

    /// The newest snapshot. If it is ahead of the state in memory, load it: the log before it is gone.
    pub fn snapshot(&self) -> Option<&Snapshot> {
        self.store.current()
    }

    /// As leader: how many more bytes may be logged now, if a learner's pace sets a limit.
    pub fn room(&self) -> Option<u64> {
        self.throttle.room()
    }

    /// Whether nothing here waits for the log, the disk or another peer.
    pub fn is_idle(&self) -> bool {
        !self.store.is_writing()
            && !self.has_learner()
            && self.learner.is_idle()
            && self.retirement.is_idle()
            && self.fetcher.is_idle()
    }

    pub fn is_fetching(&self) -> bool {
        !self.fetcher.is_idle()
    }

    pub fn has_learner(&self) -> bool {
        self.repair.learner().is_some()
    }

    /// As leader: the learner that is to replace a member that works, and whether it has caught up once.
    pub fn successor(&self) -> Option<(PeerId, bool)> {
        self.repair.successor()
    }

    /// Starts to fetch the snapshot that [`crate::CodeLimits::wanted_snapshot`] asks for.
    pub fn fetch_from(&mut self, now: Time, peer: PeerId) {
        self.fetcher.start(now, peer);
    }

    /// As leader: the learner, and the bytes that it has fetched.
    pub fn transfer(&self) -> Option<(PeerId, u64)> {
        self.repair.transfer()
    }

    pub fn is_checkpointing(&self) -> bool {
        self.store.is_writing()
    }

    /// How much of the snapshot under way has gone to the disk.
    pub fn drafted_bytes(&self) -> Option<u64> {
        self.store.draft().map(|draft| draft.bytes)
    }

    pub fn fetched_draft_bytes(&self) -> u64 {
        self.fetcher.partial_bytes()
    }

    /// As leader: how many members this virtual peer should have, given that it has `members`.
    pub fn wanted(&self, members: usize) -> usize {
        self.repair.wanted(members)
    }

    pub fn handle(&mut self, env: &mut MigrationEnv, from: PeerId, message: Message) {
        match message {
            Message::Invite { attempt, .. } => {
                self.retirement.handle_invite();
                self.learner.handle_invite(env, from, attempt, self.fetcher.fetched_bytes());
                self.fetcher.start(env.now, from);
            }
            Message::Progress { attempt, replica_id, fetched, ready_at } => {
                self.repair.handle_progress(env, attempt, replica_id, fetched, ready_at);
            }
            Message::Decline { .. } => self.repair.give_up_on(env, from),
            Message::Fetch { from: position } => {
                self.throttle.note_entries_sent(self.source.handle_fetch(env, &self.store, from, position));
            }
            Message::Entries { from: position, entries, more } => {
                self.fetcher.handle_entries(env, from, position, &entries, more);
            }
            Message::Offer(snapshot) => self.fetcher.handle_offer(env, from, snapshot),
            Message::WantSnapshot { least } => {
                self.source.handle_want_snapshot(env, &self.store, from, least)
            }
            Message::WantChunk { snapshot, offset } => {
                self.source.handle_want_chunk(env, &self.store, from, snapshot, offset);
            }
            Message::Chunk { snapshot, offset, frame } => {
                self.fetcher.handle_chunk(env, snapshot, offset, frame)
            }
            Message::Unavailable => self.fetcher.give_up_on(env.now, from),
            Message::MayLeave { replica_ids, epoch, request_id } => {
                if let Some(replica_id) =
                    replica_ids.first().filter(|_| epoch < env.replica.configuration().epoch)
                {
                    env.replica.announce_epoch(from, *replica_id);
                }
                self.retirement.handle_question(env, from, &replica_ids, request_id);
            }
            Message::Release { request_id } => self.retirement.handle_release(env, request_id),
            Message::RequestReplacement(request) => {
                self.repair.handle_replacement_request(env, from, request)
            }
            Message::Replacing => env.actions.push(Action::Replacing),
        }
    }

    pub fn handle_sample(&mut self, env: &mut MigrationEnv, sample: &mut [Candidate]) {
        self.repair.handle_sample(env, sample, self.store.bytes());
    }

    pub fn handle_link_down(&mut self, env: &mut MigrationEnv, peer: PeerId) {
        self.repair.give_up_on(env, peer);
    }

    /// Messages to or from this peer may have been lost. Returns whether any was awaited.
    pub fn recheck(&mut self, now: Time, peer: PeerId) -> bool {
        self.fetcher.recheck(now, peer)
    }

    /// Starts a snapshot of the state as it is at `position`, which lies in the given epoch.
    pub fn begin_checkpoint(
        &mut self,
        env: &mut MigrationEnv,
        position: u64,
        configuration: Arc<Configuration>,
    ) {
        self.store.begin_checkpoint(env, position, configuration);
    }

    /// Frees the write-ahead log up to the current snapshot, by writing out all that follows it.
    pub fn write_checkpoint_record(&mut self, env: &mut MigrationEnv) {
        self.store.write_checkpoint_record(env);
    }

    /// Stops using a snapshot. Its file is kept until there is a sound one.
    pub fn handle_damage(
        &mut self,
        env: &mut MigrationEnv,
        snapshot: SnapshotId,
        offset: u64,
        flaw: &ChunkError,
    ) {
        if self.store.mark_damaged(snapshot) {
            crate::snapshot::report_damage(&store::file_name(env, snapshot), offset, flaw);
        }
    }

    /// A damaged snapshot that has yet to be replaced.
    pub fn damaged_file(&self, replica: &Replica) -> Option<String> {
        self.store.damaged().map(|id| crate::snapshot::file_name(replica.id(), replica.original_id(), id))
    }

    pub fn cancel_checkpoint(&mut self, env: &mut MigrationEnv) {
        self.store.cancel_checkpoint(env);
    }

    pub fn handle_encoded(&mut self, env: &mut MigrationEnv, snapshot: SnapshotId, data: Bytes, last: bool) {
        self.throttle.note_chunk(data.len(), self.store.bytes());
        self.store.handle_encoded(env, snapshot, data, last);
    }

    pub fn handle_disk(&mut self, env: &mut MigrationEnv, purpose: DiskPurpose, bytes: Bytes) {
        let before = self.store.position();
        match purpose.0 {
            DiskPurposeKind::WriteOwn(snapshot) => self.store.handle_written(env, snapshot),
            DiskPurposeKind::WriteFetched => {
                if let Some(snapshot) = self.fetcher.handle_written(env.now) {
                    self.store.adopt(env, snapshot);
                }
            }
            DiskPurposeKind::ReadFor { peer, snapshot, offset } => {
                self.send_chunk(env, peer, snapshot, offset, bytes)
            }
            DiskPurposeKind::Remove => {}
        }
        if let Some(snapshot) = self.store.current().filter(|snapshot| snapshot.id.position != before) {
            self.source.handle_new_snapshot(env, snapshot.id);
        }
    }

    /// A chunk has found no room, so its snapshot is given up, and its draft removed.
    pub fn handle_disk_full(&mut self, env: &mut MigrationEnv, purpose: DiskPurpose) {
        match purpose.0 {
            DiskPurposeKind::WriteOwn(snapshot) if self.store.draft().is_some_and(|it| it.id == snapshot) => {
                self.store.cancel_checkpoint(env)
            }
            DiskPurposeKind::WriteFetched => self.fetcher.discard_partial(env),
            _ => {}
        }
    }

    /// `applied` is how far the state in memory has come. Returns when to be called again.
    pub fn advance(&mut self, env: &mut MigrationEnv, applied: u64) -> Option<Time> {
        if let Some(peer) = env.replica.take_peer_ahead() {
            self.fetcher.start(env.now, peer);
        }
        self.learner.advance(env, self.fetcher.take_caught_up(), applied, self.fetcher.fetched_bytes());
        let timers = [
            self.fetcher.advance(env),
            self.source.advance(env, &mut self.store, applied),
            self.repair.advance(env, self.store.bytes()),
            self.retirement.advance(env, self.repair.learner()),
        ];
        let is_copied = self.repair.learner().is_some_and(|peer| self.source.is_serving(peer));
        self.throttle.advance(env.now, &env.replica.log(), is_copied);
        timers.into_iter().flatten().min()
    }

    /// Deletes the replica from the disk. Drop this and the replica next.
    pub fn delete(&mut self, env: &mut MigrationEnv) {
        self.repair.stop(env);
        self.store.delete(env);
        if let Some(partial) = self.fetcher.partial() {
            store::remove_with_replica(env, partial);
        }
    }

    /// A chunk is verified before it is sent, so that the peer whose disk damaged it finds out.
    fn send_chunk(
        &mut self,
        env: &mut MigrationEnv,
        peer: PeerId,
        snapshot: SnapshotId,
        offset: u64,
        bytes: Bytes,
    ) {
        match SnapshotChunk::verify(&bytes, env.replica.id(), snapshot, offset) {
            Ok(_) => {
                self.throttle.note_chunk(bytes.len(), self.store.bytes());
                env.send(peer, Message::Chunk { snapshot, offset, frame: bytes });
            }
            Err(flaw) => {
                self.handle_damage(env, snapshot, offset, &flaw);
                env.send(peer, Message::Unavailable);
            }
        }
    }
}

#[cfg(test)]
mod tests;
