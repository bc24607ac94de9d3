//! One replica's snapshots on disk, and the writing of new ones.

use std::sync::Arc;

use bytes::Bytes;
use momonga_base::{
    SnapshotId,
    disk::{DRAFT_SUFFIX, DiskOperation},
    planted,
};
use momonga_consensus::{Configuration, wal::CommitNumber};
use momonga_store::{FileId, Flush, JobResult, Manifest, PartialCopy};

use crate::{
    env::{Action, DiskPurposeKind, JobPurposeKind, MigrationEnv},
    snapshot::{self, Snapshot, SnapshotChunk},
};

pub(crate) struct SnapshotFiles {
    current: Option<Snapshot>,
    /// Kept while another peer is still fetching them.
    older: Vec<Snapshot>,
    /// Kept until there is a sound one, in case somebody can mend them. So are the files that they may list.
    damaged: Vec<SnapshotId>,
    files_of_damaged: Vec<Arc<FileId>>,
    /// What is still of use in the files of a current snapshot that has been found damaged.
    remains: Option<PartialCopy>,
    checkpoint: Option<Checkpoint>,
}

/// Asks for a snapshot of the state as it is now.
pub struct CheckpointRequest {
    pub position: u64,
    /// The epoch that the position lies in.
    pub configuration: Arc<Configuration>,
    /// All that follows the position is written to the write-ahead log again, which can then do without the rest.
    pub frees_log: bool,
    /// It is taken even if there is one at this position, and flushes every memtable.
    pub frees_memory: bool,
}

struct Checkpoint {
    /// `bytes` counts what has gone to the disk so far.
    snapshot: Snapshot,
    record_commit: Option<CommitNumber>,
    /// Until the manifest is made from it.
    flush: Option<Flush>,
    stage: Stage,
}

enum Stage {
    Encoding,
    Flushing,
    /// With the write of the last chunk, which has to wait for that.
    WritingManifest(DiskOperation),
    WritingLastChunk,
}

pub(crate) fn file_name(env: &MigrationEnv, snapshot: SnapshotId) -> String {
    snapshot::file_name(env.replica.id(), env.replica.original_id(), snapshot)
}

pub(crate) fn write_manifest(
    env: &mut MigrationEnv,
    id: SnapshotId,
    manifest: &Manifest,
    purpose: DiskPurposeKind,
) {
    env.write_file(snapshot::manifest_name(&file_name(env, id)), &(id, manifest), purpose);
}

/// Every name that a snapshot may have left, whether or not it was finished.
fn all_names(env: &MigrationEnv, snapshot: SnapshotId) -> impl Iterator<Item = String> + use<> {
    let file = file_name(env, snapshot);
    let manifest = snapshot::manifest_name(&file);
    [file, manifest].into_iter().flat_map(|file| [format!("{file}{DRAFT_SUFFIX}"), file])
}

/// Removes what may be left of a snapshot that was being written, or is damaged.
pub(crate) fn discard(env: &mut MigrationEnv, snapshot: SnapshotId) {
    all_names(env, snapshot).for_each(|file| env.remove_file(file));
}

fn remove(env: &mut MigrationEnv, snapshot: &Snapshot) {
    let file = file_name(env, snapshot.id);
    let manifest = (!snapshot.manifest.is_empty()).then(|| snapshot::manifest_name(&file));
    [file].into_iter().chain(manifest).for_each(|file| env.remove_file(file));
}

impl SnapshotFiles {
    pub fn new(
        current: Option<Snapshot>,
        damaged: Vec<SnapshotId>,
        files_of_damaged: Vec<Arc<FileId>>,
    ) -> Self {
        Self { current, older: Vec::new(), damaged, files_of_damaged, remains: None, checkpoint: None }
    }

    /// Returns whether the snapshot was in use.
    pub fn mark_damaged(&mut self, env: &mut MigrationEnv, id: SnapshotId) -> bool {
        let was_held = self.get(id).is_some();
        self.older.retain(|older| older.id != id);
        if let Some(Snapshot { manifest, .. }) = self.current.take_if(|current| current.id == id) {
            self.files_of_damaged.extend(manifest.files().map(|(file, _)| env.store.registry.hold(file)));
            self.remains = Some(PartialCopy::of_own(&manifest, id.position));
        }
        self.damaged.extend(was_held.then_some(id));
        was_held
    }

    /// Stops using the snapshots that list the file. Returns whether there were any.
    pub fn mark_file_damaged(&mut self, env: &mut MigrationEnv, file: FileId) -> bool {
        let listing = self.older.iter().chain(&self.current).filter(|it| it.manifest.has_file(file));
        let listing = Vec::from_iter(listing.map(|snapshot| snapshot.id));
        listing.iter().for_each(|id| _ = self.mark_damaged(env, *id));
        self.remains.iter_mut().for_each(|remains| remains.drop_file(file));
        let needs_it = |it: &Checkpoint| {
            it.flush.as_ref().is_some_and(|it| it.has_file(file)) || it.snapshot.manifest.has_file(file)
        };
        if self.checkpoint.as_ref().is_some_and(needs_it) {
            self.cancel_checkpoint(env);
        }
        !listing.is_empty()
    }

    /// What a transfer need not fetch again.
    pub fn own_records(&self) -> Option<PartialCopy> {
        let current = self.current.as_ref().map(|it| PartialCopy::of_own(&it.manifest, it.id.position));
        current.or_else(|| self.remains.clone())
    }

    pub fn damaged(&self) -> Option<SnapshotId> {
        self.damaged.first().copied().filter(|_| self.current.is_none())
    }

    pub fn write_checkpoint_record(&mut self, env: &mut MigrationEnv) {
        // Entries that are past the snapshot, and no longer in memory, are in the write-ahead log alone.
        let is_at_hand = env.is_state_lost || self.position() >= env.replica.log().start();
        if is_at_hand && !self.is_writing() {
            let position = self.position().max(env.replica.log().start());
            let record_commit = env.replica.write_checkpoint_record(position, env.wal);
            env.wal.pin(env.replica.id(), record_commit);
        }
    }

    pub fn current(&self) -> Option<&Snapshot> {
        self.current.as_ref()
    }

    pub fn position(&self) -> u64 {
        self.current.as_ref().map_or(0, |snapshot| snapshot.id.position)
    }

    /// Of the chunks of the current one.
    pub fn bytes(&self) -> u64 {
        self.current.as_ref().map_or(0, |snapshot| snapshot.bytes)
    }

    pub fn state_bytes(&self) -> u64 {
        self.current.as_ref().map_or(0, Snapshot::state_bytes)
    }

    pub fn get(&self, id: SnapshotId) -> Option<&Snapshot> {
        self.older.iter().chain(&self.current).find(|snapshot| snapshot.id == id)
    }

    pub fn is_flushing(&self) -> bool {
        self.checkpoint.as_ref().is_some_and(|it| matches!(it.stage, Stage::Flushing))
    }

    /// Whether the next snapshot has taken its list of files from the current one, and is about to replace it.
    pub fn is_finishing(&self) -> bool {
        let is_last =
            |it: &Checkpoint| matches!(it.stage, Stage::WritingManifest(_) | Stage::WritingLastChunk);
        self.checkpoint.as_ref().is_some_and(is_last)
    }

    /// For a manifest that is durable, and lists the same records as the snapshot's last.
    pub fn replace_manifest(&mut self, env: &mut MigrationEnv, id: SnapshotId, manifest: Arc<Manifest>) {
        if let Some(current) = self.current.as_mut().filter(|current| current.id == id) {
            current.manifest = manifest.clone();
            env.actions.push(Action::UseManifest(manifest));
        }
    }

    pub fn is_writing(&self) -> bool {
        self.checkpoint.is_some()
    }

    pub fn draft(&self) -> Option<&Snapshot> {
        self.checkpoint.as_ref().map(|checkpoint| &checkpoint.snapshot)
    }

    pub fn begin_checkpoint(&mut self, env: &mut MigrationEnv, request: CheckpointRequest) {
        let CheckpointRequest { position, configuration, frees_log, frees_memory } = request;
        if self.is_writing() || position < self.position() || position == self.position() && !frees_memory {
            if frees_log {
                self.write_checkpoint_record(env);
            }
            return;
        }
        let record_commit = frees_log.then(|| env.replica.write_checkpoint_record(position, env.wal));
        if let Some(record_commit) = record_commit.filter(|_| planted("cut-the-log-before-the-snapshot")) {
            env.wal.pin(env.replica.id(), record_commit);
        }
        let id = SnapshotId { position, serial: env.rng.u64(..) };
        self.checkpoint = Some(Checkpoint {
            snapshot: Snapshot { id, configuration, bytes: 0, manifest: Arc::default() },
            record_commit,
            flush: None,
            stage: Stage::Encoding,
        });
        env.actions.push(Action::BeginSnapshot { snapshot: id, frees_memory });
    }

    pub fn handle_flush(&mut self, env: &mut MigrationEnv, id: SnapshotId, flush: Flush) {
        if let Some(checkpoint) = self.checkpoint.as_mut().filter(|it| it.snapshot.id == id) {
            checkpoint.flush = Some(flush);
            checkpoint.flush_next_file(env);
        }
    }

    pub fn handle_flush_job(&mut self, env: &mut MigrationEnv, id: SnapshotId, result: Option<JobResult>) {
        let Some(checkpoint) = self.checkpoint.as_mut().filter(|it| it.snapshot.id == id) else { return };
        match (result, &mut checkpoint.flush) {
            (Some(JobResult::Unfinished(job)), _) => env.start_job(job, JobPurposeKind::Flush(id)),
            (Some(JobResult::Written(written)), Some(flush)) => {
                flush.handle_written(written);
                checkpoint.flush_next_file(env);
            }
            _ => self.cancel_checkpoint(env),
        }
    }

    pub fn handle_encoded(&mut self, env: &mut MigrationEnv, id: SnapshotId, data: Bytes, last: bool) {
        let Some(checkpoint) = self.checkpoint.as_mut().filter(|it| it.snapshot.id == id) else { return };
        let (offset, configuration) = (checkpoint.snapshot.bytes, checkpoint.snapshot.configuration.clone());
        let (virtual_peer, has_files) = (env.replica.id(), checkpoint.flush.is_some());
        let chunk =
            SnapshotChunk { virtual_peer, snapshot: id, offset, configuration, last, data, has_files };
        let bytes = chunk.frame(env.wal.format());
        checkpoint.snapshot.bytes += bytes.len() as u64;
        let operation = DiskOperation::Draft { file: file_name(env, id), first: offset == 0, last, bytes };
        if let Some(flush) = checkpoint.flush.take_if(|_| last) {
            let manifest = flush.finish(self.current.as_ref().map(|current| &*current.manifest));
            write_manifest(env, id, &manifest, DiskPurposeKind::WriteOwn(id));
            (checkpoint.snapshot.manifest, checkpoint.stage) =
                (Arc::new(manifest), Stage::WritingManifest(operation));
            return;
        }
        checkpoint.stage = if last { Stage::WritingLastChunk } else { Stage::Encoding };
        env.perform(operation, DiskPurposeKind::WriteOwn(id));
    }

    /// For a chunk or a manifest.
    pub fn handle_written(&mut self, env: &mut MigrationEnv, id: SnapshotId) {
        let Some(mut checkpoint) = self.checkpoint.take_if(|it| it.snapshot.id == id) else { return };
        match checkpoint.stage {
            Stage::Encoding | Stage::Flushing => env.actions.push(Action::ContinueSnapshot(id)),
            Stage::WritingManifest(last_chunk) => {
                checkpoint.stage = Stage::WritingLastChunk;
                env.perform(last_chunk, DiskPurposeKind::WriteOwn(id));
            }
            Stage::WritingLastChunk => {
                checkpoint.record_commit.into_iter().for_each(|commit| env.wal.pin(env.replica.id(), commit));
                return self.make_current(env, checkpoint.snapshot);
            }
        }
        self.checkpoint = Some(checkpoint);
    }

    /// Takes over a snapshot that was fetched and is durable.
    pub fn adopt(&mut self, env: &mut MigrationEnv, snapshot: Snapshot) {
        if !env.needs_snapshot_at(snapshot.id.position) {
            // The log has passed it meanwhile.
            return remove(env, &snapshot);
        }
        self.cancel_checkpoint(env);
        env.replica.install(env.now, snapshot.id.position, &snapshot.configuration);
        self.make_current(env, snapshot);
    }

    pub fn cancel_checkpoint(&mut self, env: &mut MigrationEnv) {
        if let Some(checkpoint) = self.checkpoint.take() {
            discard(env, checkpoint.snapshot.id);
            env.actions.push(Action::CancelSnapshot);
        }
    }

    pub fn remove_older(&mut self, env: &mut MigrationEnv, is_wanted: impl Fn(SnapshotId) -> bool) {
        // Its fetcher is better off starting over, and may have no room for it at all.
        let is_oversized = |older: &Snapshot| {
            self.current.as_ref().is_some_and(|it| older.state_bytes() / 4 > it.state_bytes())
        };
        let unwanted = self.older.extract_if(.., |older| !is_wanted(older.id) || is_oversized(older));
        unwanted.for_each(|older| remove(env, &older));
        if self.current.is_some() {
            for id in self.damaged.drain(..) {
                tracing::info!(virtual_peer = %env.replica.id(), "replaced a damaged snapshot");
                discard(env, id);
            }
            (self.files_of_damaged, self.remains) = Default::default();
        }
    }

    /// Deletes the replica. Its files go only once the log has durably forgotten it.
    pub fn delete(&mut self, env: &mut MigrationEnv) {
        env.wal.forget(env.replica.id());
        let checkpoint = self.checkpoint.take().map(|checkpoint| checkpoint.snapshot.id);
        let current = self.current.take().map(|snapshot| snapshot.id);
        for id in self
            .older
            .drain(..)
            .map(|older| older.id)
            .chain(self.damaged.drain(..))
            .chain(current)
            .chain(checkpoint)
        {
            remove_with_replica(env, id);
        }
    }

    fn make_current(&mut self, env: &mut MigrationEnv, snapshot: Snapshot) {
        env.actions
            .extend((!snapshot.manifest.is_empty()).then(|| Action::UseManifest(snapshot.manifest.clone())));
        // A fetched snapshot may have the very name of one that was damaged, and has then overwritten it.
        self.damaged.retain(|id| *id != snapshot.id);
        self.older.extend(self.current.replace(snapshot));
    }
}

impl Checkpoint {
    fn flush_next_file(&mut self, env: &mut MigrationEnv) {
        let (id, store) = (self.snapshot.id, &mut *env.store);
        let job =
            self.flush.as_ref().and_then(|flush| flush.next_job(store.tuning, &mut store.registry, env.rng));
        self.stage = if job.is_some() { Stage::Flushing } else { Stage::Encoding };
        match job {
            Some(job) => env.start_job(job, JobPurposeKind::Flush(id)),
            None => env.actions.push(Action::ContinueSnapshot(id)),
        }
    }
}

/// Removes a snapshot, finished or not, of a replica that the log has just been told to forget.
pub(crate) fn remove_with_replica(env: &mut MigrationEnv, snapshot: SnapshotId) {
    all_names(env, snapshot).for_each(|file| env.wal.remove_after_sync(file));
}
