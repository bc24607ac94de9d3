//! One replica's snapshots on disk, and the writing of new ones.

use std::sync::Arc;

use bytes::Bytes;
use momonga_base::{
    SnapshotId,
    disk::{DRAFT_SUFFIX, DiskOperation},
    frame, planted,
};
use momonga_consensus::{Configuration, wal::CommitNumber};

use crate::{
    env::{Action, DiskPurpose, DiskPurposeKind, MigrationEnv},
    snapshot::{self, FoundSnapshots, Snapshot, SnapshotChunk},
};

pub(crate) struct SnapshotStore {
    current: Option<Snapshot>,
    /// Kept while another peer is still fetching them.
    older: Vec<Snapshot>,
    /// Kept until there is a sound one, in case somebody can mend them.
    damaged: Vec<SnapshotId>,
    checkpoint: Option<Checkpoint>,
}

struct Checkpoint {
    /// `bytes` counts what has gone to the disk so far.
    snapshot: Snapshot,
    record_commit: CommitNumber,
    complete: bool,
}

pub(crate) fn file_name(env: &MigrationEnv, snapshot: SnapshotId) -> String {
    snapshot::file_name(env.replica.id(), env.replica.original_id(), snapshot)
}

/// Removes what may be left of a snapshot that was being written, whether or not it was finished.
pub(crate) fn discard(env: &mut MigrationEnv, snapshot: SnapshotId) {
    let file = format!("{}{DRAFT_SUFFIX}", file_name(env, snapshot));
    env.actions.push(Action::Disk {
        operation: DiskOperation::Remove { file },
        purpose: DiskPurpose(DiskPurposeKind::Remove),
    });
    remove(env, snapshot);
}

fn remove(env: &mut MigrationEnv, snapshot: SnapshotId) {
    let operation = DiskOperation::Remove { file: file_name(env, snapshot) };
    env.actions.push(Action::Disk { operation, purpose: DiskPurpose(DiskPurposeKind::Remove) });
}

impl SnapshotStore {
    pub fn new(FoundSnapshots { sound, damaged }: FoundSnapshots) -> Self {
        Self { current: sound, older: Vec::new(), damaged, checkpoint: None }
    }

    /// Returns whether the snapshot was in use.
    pub fn mark_damaged(&mut self, id: SnapshotId) -> bool {
        let was_held = self.holds(id);
        self.older.retain(|older| older.id != id);
        self.current.take_if(|current| current.id == id);
        self.damaged.extend(was_held.then_some(id));
        was_held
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

    pub fn bytes(&self) -> u64 {
        self.current.as_ref().map_or(0, |snapshot| snapshot.bytes)
    }

    pub fn holds(&self, id: SnapshotId) -> bool {
        self.older.iter().chain(&self.current).any(|snapshot| snapshot.id == id)
    }

    pub fn is_writing(&self) -> bool {
        self.checkpoint.is_some()
    }

    pub fn draft(&self) -> Option<&Snapshot> {
        self.checkpoint.as_ref().map(|checkpoint| &checkpoint.snapshot)
    }

    pub fn begin_checkpoint(
        &mut self,
        env: &mut MigrationEnv,
        position: u64,
        configuration: Arc<Configuration>,
    ) {
        if self.is_writing() || position <= self.position() {
            return self.write_checkpoint_record(env);
        }
        let record_commit = env.replica.write_checkpoint_record(position, env.wal);
        if planted("cut-the-log-before-the-snapshot") {
            env.wal.pin(env.replica.id(), record_commit);
        }
        let id = SnapshotId { position, serial: env.rng.u64(..) };
        self.checkpoint = Some(Checkpoint {
            snapshot: Snapshot { id, configuration, bytes: 0 },
            record_commit,
            complete: false,
        });
        env.actions.push(Action::Encode { snapshot: id, first: true });
    }

    pub fn handle_encoded(&mut self, env: &mut MigrationEnv, id: SnapshotId, data: Bytes, last: bool) {
        let Some(checkpoint) = self.checkpoint.as_mut().filter(|it| it.snapshot.id == id) else { return };
        let (offset, configuration) = (checkpoint.snapshot.bytes, checkpoint.snapshot.configuration.clone());
        let chunk =
            SnapshotChunk { virtual_peer: env.replica.id(), snapshot: id, offset, configuration, last, data };
        let bytes = Bytes::from(frame::encode_in(env.wal.format(), &chunk));
        checkpoint.snapshot.bytes += bytes.len() as u64;
        checkpoint.complete = last;
        let operation = DiskOperation::Draft { file: file_name(env, id), first: offset == 0, last, bytes };
        env.actions.push(Action::Disk { operation, purpose: DiskPurpose(DiskPurposeKind::WriteOwn(id)) });
    }

    pub fn handle_written(&mut self, env: &mut MigrationEnv, id: SnapshotId) {
        if let Some(checkpoint) = self.checkpoint.take_if(|it| it.snapshot.id == id && it.complete) {
            env.wal.pin(env.replica.id(), checkpoint.record_commit);
            self.make_current(checkpoint.snapshot);
        } else if self.checkpoint.as_ref().is_some_and(|it| it.snapshot.id == id) {
            env.actions.push(Action::Encode { snapshot: id, first: false });
        }
    }

    /// Takes over a snapshot that was fetched and is durable.
    pub fn adopt(&mut self, env: &mut MigrationEnv, snapshot: Snapshot) {
        if !env.needs_snapshot_at(snapshot.id.position) {
            // The log has passed it meanwhile.
            return remove(env, snapshot.id);
        }
        self.cancel_checkpoint(env);
        env.replica.install(env.now, snapshot.id.position, &snapshot.configuration);
        self.make_current(snapshot);
    }

    pub fn cancel_checkpoint(&mut self, env: &mut MigrationEnv) {
        if let Some(checkpoint) = self.checkpoint.take() {
            discard(env, checkpoint.snapshot.id);
        }
    }

    pub fn remove_older(&mut self, env: &mut MigrationEnv, is_wanted: impl Fn(SnapshotId) -> bool) {
        // Its fetcher is better off starting over, and may have no room for it at all.
        let is_oversized =
            |older: &Snapshot| self.current.as_ref().is_some_and(|it| older.bytes / 4 > it.bytes);
        let unwanted = self.older.extract_if(.., |older| !is_wanted(older.id) || is_oversized(older));
        unwanted.for_each(|older| remove(env, older.id));
        if self.current.is_some() {
            for id in self.damaged.drain(..) {
                tracing::info!(virtual_peer = %env.replica.id(), "replaced a damaged snapshot");
                remove(env, id);
            }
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

    fn make_current(&mut self, snapshot: Snapshot) {
        // A fetched snapshot may have the very name of one that was damaged, and has then overwritten it.
        self.damaged.retain(|id| *id != snapshot.id);
        self.older.extend(self.current.replace(snapshot));
    }
}

/// Removes a snapshot, finished or not, of a replica that the log has just been told to forget.
pub(crate) fn remove_with_replica(env: &mut MigrationEnv, snapshot: SnapshotId) {
    let file = file_name(env, snapshot);
    env.wal.remove_after_sync(format!("{file}{DRAFT_SUFFIX}"));
    env.wal.remove_after_sync(file);
}
