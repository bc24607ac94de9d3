//! Joins the parts of migration for one replica of one virtual peer.

use std::sync::Arc;

use bytes::Bytes;
use momonga_base::{PeerId, ReplicaCount, SnapshotId, Time};
use momonga_consensus::{Configuration, Replica};
use momonga_store::{FileId, Flush, JobResult, Manifest};

use crate::{
    choice::Candidate,
    env::{Action, DiskPurpose, DiskPurposeKind, JobPurpose, JobPurposeKind, MigrationEnv},
    fetcher::Fetcher,
    learner::Learner,
    merger::Merger,
    message::Message,
    repair::Repair,
    retirement::Retirement,
    seeder::Seeder,
    snapshot::{ChunkError, FoundSnapshots, Snapshot, SnapshotChunk},
    snapshot_files::{self, CheckpointRequest, SnapshotFiles},
    source::Source,
    throttle::CatchUpThrottle,
};

/// After any `handle_*` call and any change to the replica, advance the replica and then this.
pub struct Migration {
    snapshots: SnapshotFiles,
    merger: Merger,
    source: Source,
    fetcher: Box<Fetcher>,
    seeder: Option<Seeder>,
    repair: Repair,
    learner: Learner,
    retirement: Retirement,
    throttle: CatchUpThrottle,
}

impl Migration {
    pub fn new(size: ReplicaCount, found: FoundSnapshots) -> Self {
        Self {
            snapshots: SnapshotFiles::new(found.sound, found.damaged, found.unlisted),
            merger: Merger::default(),
            source: Source::default(),
            fetcher: Box::new(Fetcher::new(found.copy)),
            seeder: None,
            repair: Repair::new(size),
            learner: Learner::default(),
            retirement: Retirement::default(),
            throttle: CatchUpThrottle::default(),
        }
    }

    /// The newest snapshot. If it is ahead of the state in memory, load it: the log before it is gone.
    pub fn snapshot(&self) -> Option<&Snapshot> {
        self.snapshots.current()
    }

    /// As leader: how many more bytes may be logged now, if a learner's pace sets a limit.
    pub fn room(&self) -> Option<u64> {
        self.throttle.room()
    }

    /// Whether nothing here waits for the log, the disk or another peer.
    pub fn is_idle(&self) -> bool {
        !self.snapshots.is_writing()
            && !self.has_learner()
            && self.learner.is_idle()
            && self.retirement.is_idle()
            && self.fetcher.is_idle()
            && self.seeder.is_none()
    }

    pub fn is_fetching(&self) -> bool {
        !self.fetcher.is_idle() || self.seeder.is_some()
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
        self.snapshots.is_writing()
    }

    /// Whether the snapshot under way is writing memtables to files.
    pub fn is_flushing(&self) -> bool {
        self.snapshots.is_flushing()
    }

    pub fn is_taking(&self, snapshot: SnapshotId) -> bool {
        self.snapshots.draft().is_some_and(|draft| draft.id == snapshot)
    }

    /// How much of the snapshot under way has gone to the disk.
    pub fn drafted_bytes(&self) -> Option<u64> {
        self.snapshots.draft().map(|draft| draft.bytes)
    }

    /// Of the records that a transfer has copied so far.
    pub fn copied_bytes(&self) -> u64 {
        self.fetcher.records.copied_bytes()
    }

    pub fn fetched_draft_bytes(&self) -> u64 {
        self.fetcher.partial_bytes()
    }

    /// As leader: how many members this virtual peer should have, given that it has `members`.
    pub fn wanted(&self, members: usize) -> usize {
        self.repair.wanted(members)
    }

    pub fn set_size(&mut self, size: ReplicaCount) {
        self.repair.set_size(size);
    }

    /// For an empty replica: stores a snapshot for the start of an epoch, and goes on from there.
    pub fn seed(
        &mut self,
        env: &mut MigrationEnv,
        start: (u64, Arc<Configuration>),
        chunks: Vec<Bytes>,
        manifest: Arc<Manifest>,
    ) {
        self.seeder.get_or_insert_with(|| Seeder::new(env, start, chunks, manifest));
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
                self.throttle.note_sent(self.source.handle_fetch(env, &self.snapshots, from, position));
            }
            Message::Entries { from: position, entries, more } => {
                self.fetcher.handle_entries(env, from, position, &entries, more);
            }
            Message::Offer(snapshot) => _ = self.fetcher.handle_offer(env, from, snapshot),
            Message::OfferWithFiles(snapshot, outline) => {
                if self.fetcher.handle_offer(env, from, snapshot) {
                    self.fetcher.records.begin(env, &self.snapshots, snapshot, outline.outline());
                }
            }
            Message::WantRecords(snapshot, request) => {
                self.source.handle_want_records(env, &self.snapshots, (from, snapshot), *request)
            }
            Message::Records(snapshot, batch) => self.fetcher.handle_records(env, snapshot, *batch),
            Message::WantSnapshot { least } => {
                self.source.handle_want_snapshot(env, &self.snapshots, from, least)
            }
            Message::WantChunk { snapshot, offset } => {
                self.source.handle_want_chunk(env, &self.snapshots, from, snapshot, offset);
            }
            Message::Chunk { snapshot, offset, frame } => {
                self.fetcher.handle_chunk(env, snapshot, offset, frame)
            }
            Message::Unavailable => self.fetcher.handle_unavailable(env.now, from),
            Message::MayLeave { replica_ids, epoch, request_id } => {
                if let Some(replica_id) =
                    replica_ids.first().filter(|_| epoch < env.replica.configuration().epoch)
                {
                    env.replica.announce_epoch(from, *replica_id);
                }
                self.retirement.handle_question(env, from, &replica_ids, request_id);
            }
            Message::MayResume { replica_ids, epoch, request_id, copied_bytes } => {
                self.repair.handle_former_learner(env, from, copied_bytes);
                self.handle(env, from, Message::MayLeave { replica_ids, epoch, request_id });
            }
            Message::Release { request_id } => self.retirement.handle_release(env, request_id),
            Message::RequestReplacement(request) => {
                self.repair.handle_replacement_request(env, from, request)
            }
            Message::Replacing => env.actions.push(Action::Replacing),
        }
    }

    pub fn handle_sample(&mut self, env: &mut MigrationEnv, sample: &mut [Candidate]) {
        self.repair.handle_sample(env, sample, self.snapshots.state_bytes());
    }

    pub fn handle_link_down(&mut self, env: &mut MigrationEnv, peer: PeerId) {
        self.repair.handle_link_down(env, peer);
    }

    /// Messages to or from this peer may have been lost. Returns whether any was awaited.
    pub fn recheck(&mut self, now: Time, peer: PeerId) -> bool {
        self.fetcher.recheck(now, peer)
    }

    pub fn begin_checkpoint(&mut self, env: &mut MigrationEnv, request: CheckpointRequest) {
        self.snapshots.begin_checkpoint(env, request);
    }

    /// Frees the write-ahead log up to the current snapshot, by writing out all that follows it.
    pub fn write_checkpoint_record(&mut self, env: &mut MigrationEnv) {
        self.snapshots.write_checkpoint_record(env);
    }

    /// Stops using a snapshot. Its file is kept until there is a sound one.
    pub fn handle_damage(
        &mut self,
        env: &mut MigrationEnv,
        snapshot: SnapshotId,
        offset: u64,
        flaw: &ChunkError,
    ) {
        if self.snapshots.mark_damaged(env, snapshot) {
            crate::snapshot::report_damage(&snapshot_files::file_name(env, snapshot), offset, flaw);
        }
    }

    /// Stops using a file of the store, and the snapshots that list it. Returns whether there were any.
    pub fn handle_damaged_file(&mut self, env: &mut MigrationEnv, file: FileId) -> bool {
        self.fetcher.records.drop_file(file);
        self.snapshots.mark_file_damaged(env, file)
    }

    /// A damaged snapshot that has yet to be replaced.
    pub fn damaged_file(&self, replica: &Replica) -> Option<String> {
        self.snapshots.damaged().map(|id| crate::snapshot::file_name(replica.id(), replica.original_id(), id))
    }

    pub fn cancel_checkpoint(&mut self, env: &mut MigrationEnv) {
        self.snapshots.cancel_checkpoint(env);
    }

    pub fn handle_flush(&mut self, env: &mut MigrationEnv, snapshot: SnapshotId, flush: Flush) {
        self.snapshots.handle_flush(env, snapshot, flush);
    }

    /// `None` if the job has found a damaged file, or no room.
    pub fn handle_job(&mut self, env: &mut MigrationEnv, purpose: JobPurpose, result: Option<JobResult>) {
        match purpose.0 {
            JobPurposeKind::Flush(snapshot) => self.snapshots.handle_flush_job(env, snapshot, result),
            JobPurposeKind::Merge => self.merger.handle_job(env, result),
            JobPurposeKind::ReadFor(peer) => {
                self.throttle.note_sent(self.source.handle_read(env, peer, result) as u64)
            }
            JobPurposeKind::WriteFetched => self.fetcher.handle_job(env, result),
        }
    }

    pub fn handle_encoded(&mut self, env: &mut MigrationEnv, snapshot: SnapshotId, data: Bytes, last: bool) {
        self.throttle.note_chunk(data.len(), self.snapshots.bytes());
        self.snapshots.handle_encoded(env, snapshot, data, last);
    }

    pub fn handle_disk(&mut self, env: &mut MigrationEnv, purpose: DiskPurpose, bytes: Bytes) {
        let before = self.snapshots.current().map(|snapshot| snapshot.id);
        match purpose.0 {
            DiskPurposeKind::WriteOwn(snapshot) => self.snapshots.handle_written(env, snapshot),
            DiskPurposeKind::WriteFetched => {
                if let Some(snapshot) = self.fetcher.handle_written(env) {
                    self.snapshots.adopt(env, snapshot);
                }
            }
            DiskPurposeKind::ReadFor { peer, snapshot, offset } => {
                self.send_chunk(env, peer, snapshot, offset, bytes)
            }
            DiskPurposeKind::WriteMergedManifest => self.merger.handle_stored(env, &mut self.snapshots),
            DiskPurposeKind::WriteSeed => {
                if let Some(snapshot) = self.seeder.as_mut().and_then(|seeder| seeder.write_next(env)) {
                    self.seeder = None;
                    self.snapshots.adopt(env, snapshot);
                }
            }
            DiskPurposeKind::Unwatched => {}
        }
        if let Some(snapshot) = self.snapshots.current().filter(|snapshot| Some(snapshot.id) != before) {
            self.source.handle_new_snapshot(env, snapshot);
        }
    }

    /// A chunk has found no room, so its snapshot is given up, and its draft removed.
    pub fn handle_disk_full(&mut self, env: &mut MigrationEnv, purpose: DiskPurpose) {
        match purpose.0 {
            DiskPurposeKind::WriteOwn(snapshot) if self.is_taking(snapshot) => {
                self.snapshots.cancel_checkpoint(env)
            }
            DiskPurposeKind::WriteFetched => self.fetcher.discard_partial(env),
            DiskPurposeKind::WriteMergedManifest => self.merger.give_up(env.now),
            DiskPurposeKind::WriteSeed => {
                self.seeder.iter_mut().for_each(|seeder| seeder.handle_disk_full(env))
            }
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
            self.seeder.as_mut().and_then(|seeder| seeder.advance(env)),
            self.source.advance(env, &mut self.snapshots, applied),
            self.repair.advance(env, self.snapshots.state_bytes()),
            self.merger.advance(env, &self.snapshots, self.source.is_sending_snapshot()),
            self.retirement.advance(
                env,
                [self.repair.learner(), self.repair.former_learner(env.now)],
                self.copied_bytes(),
            ),
        ];
        let is_closing_in = self.repair.learner().is_some_and(|peer| self.source.is_closing_in(peer));
        self.throttle.advance(env.now, &env.replica.log(), is_closing_in);
        timers.into_iter().flatten().min()
    }

    /// Deletes the replica from the disk. Drop this and the replica next.
    pub fn delete(&mut self, env: &mut MigrationEnv) {
        self.repair.stop(env);
        self.snapshots.delete(env);
        self.fetcher.records.discard(env);
        for partial in self.fetcher.partial().into_iter().chain(self.seeder.as_ref().map(Seeder::id)) {
            snapshot_files::remove_with_replica(env, partial);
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
                self.throttle.note_chunk(bytes.len(), self.snapshots.bytes());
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
