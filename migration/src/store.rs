//! One copy's snapshots on disk, and the writing of new ones.

use std::sync::Arc;

use bytes::Bytes;
use momonga_base::{
    SnapshotId,
    disk::{DRAFT_SUFFIX, DiskOperation},
    frame, planted,
};
use momonga_consensus::{Configuration, wal::CommitNumber};

use crate::{
    Action, DiskPurpose, MigrationEnv,
    context::DiskPurposeKind,
    snapshot::{self, FoundSnapshots, Snapshot, SnapshotChunk},
};

pub(crate) struct Store {
    current: Option<Snapshot>,
    /// Kept while another peer is still fetching them.
    older: Vec<SnapshotId>,
    /// Kept until there is a sound one, in case somebody can mend them.
    damaged: Vec<SnapshotId>,
    checkpoint: Option<Checkpoint>,
}

struct Checkpoint {
    /// `bytes` counts what has gone to the disk so far.
    snapshot: Snapshot,
    restated: CommitNumber,
    complete: bool,
}

pub(crate) fn file_name(context: &MigrationEnv, snapshot: SnapshotId) -> String {
    snapshot::file_name(context.replica.id(), context.replica.original_id(), snapshot)
}

/// Removes what may be left of a snapshot that was being written, whether or not it was finished.
pub(crate) fn discard(context: &mut MigrationEnv, snapshot: SnapshotId) {
    let file = format!("{}{DRAFT_SUFFIX}", file_name(context, snapshot));
    context.actions.push(Action::Disk {
        operation: DiskOperation::Remove { file },
        purpose: DiskPurpose(DiskPurposeKind::Remove),
    });
    remove(context, snapshot);
}

fn remove(context: &mut MigrationEnv, snapshot: SnapshotId) {
    let operation = DiskOperation::Remove { file: file_name(context, snapshot) };
    context.actions.push(Action::Disk { operation, purpose: DiskPurpose(DiskPurposeKind::Remove) });
}

impl Store {
    pub fn new(FoundSnapshots { sound, damaged }: FoundSnapshots) -> Self {
        Self { current: sound, older: Vec::new(), damaged, checkpoint: None }
    }

    /// Returns whether the snapshot was in use.
    pub fn condemn(&mut self, id: SnapshotId) -> bool {
        let was_held = self.holds(id);
        self.older.retain(|older| *older != id);
        self.current.take_if(|current| current.id == id);
        self.damaged.extend(was_held.then_some(id));
        was_held
    }

    pub fn damaged(&self) -> Option<SnapshotId> {
        self.damaged.first().copied().filter(|_| self.current.is_none())
    }

    pub fn write_checkpoint_record(&mut self, context: &mut MigrationEnv) {
        // Entries that are past the snapshot, and no longer in memory, are in the write-ahead log alone.
        let is_at_hand = context.is_state_lost || self.position() >= context.replica.log().start();
        if is_at_hand && !self.is_writing() {
            let position = self.position().max(context.replica.log().start());
            let restated = context.replica.write_checkpoint_record(position, context.wal);
            context.wal.pin(context.replica.id(), restated);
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
        self.older.contains(&id) || self.current.as_ref().is_some_and(|snapshot| snapshot.id == id)
    }

    pub fn is_writing(&self) -> bool {
        self.checkpoint.is_some()
    }

    pub fn begin_checkpoint(
        &mut self,
        context: &mut MigrationEnv,
        position: u64,
        configuration: Arc<Configuration>,
    ) {
        if self.is_writing() || position <= self.position() {
            return self.write_checkpoint_record(context);
        }
        let restated = context.replica.write_checkpoint_record(position, context.wal);
        if planted("cut-the-log-before-the-snapshot") {
            context.wal.pin(context.replica.id(), restated);
        }
        let id = SnapshotId { position, serial: context.rng.u64(..) };
        self.checkpoint = Some(Checkpoint {
            snapshot: Snapshot { id, configuration, bytes: 0 },
            restated,
            complete: false,
        });
        context.actions.push(Action::Encode { snapshot: id, first: true });
    }

    pub fn handle_encoded(&mut self, context: &mut MigrationEnv, id: SnapshotId, data: Bytes, last: bool) {
        let Some(checkpoint) = self.checkpoint.as_mut().filter(|it| it.snapshot.id == id) else { return };
        let (offset, configuration) = (checkpoint.snapshot.bytes, checkpoint.snapshot.configuration.clone());
        let chunk = SnapshotChunk {
            virtual_peer: context.replica.id(),
            snapshot: id,
            offset,
            configuration,
            last,
            data,
        };
        let bytes = Bytes::from(frame::encode(&chunk));
        checkpoint.snapshot.bytes += bytes.len() as u64;
        checkpoint.complete = last;
        let operation =
            DiskOperation::Draft { file: file_name(context, id), first: offset == 0, last, bytes };
        context.actions.push(Action::Disk { operation, purpose: DiskPurpose(DiskPurposeKind::WriteOwn(id)) });
    }

    pub fn handle_written(&mut self, context: &mut MigrationEnv, id: SnapshotId) {
        if let Some(checkpoint) = self.checkpoint.take_if(|it| it.snapshot.id == id && it.complete) {
            context.wal.pin(context.replica.id(), checkpoint.restated);
            self.make_current(checkpoint.snapshot);
        } else if self.checkpoint.as_ref().is_some_and(|it| it.snapshot.id == id) {
            context.actions.push(Action::Encode { snapshot: id, first: false });
        }
    }

    /// Takes over a snapshot that was fetched and is durable.
    pub fn adopt(&mut self, context: &mut MigrationEnv, snapshot: Snapshot) {
        if !context.needs_snapshot_at(snapshot.id.position) {
            // The log got there first.
            return remove(context, snapshot.id);
        }
        self.cancel_checkpoint(context);
        context.replica.install(context.now, snapshot.id.position, &snapshot.configuration);
        self.make_current(snapshot);
    }

    pub fn cancel_checkpoint(&mut self, context: &mut MigrationEnv) {
        if let Some(checkpoint) = self.checkpoint.take() {
            discard(context, checkpoint.snapshot.id);
        }
    }

    pub fn remove_older(&mut self, context: &mut MigrationEnv, is_wanted: impl Fn(SnapshotId) -> bool) {
        self.older.extract_if(.., |id| !is_wanted(*id)).for_each(|id| remove(context, id));
        if self.current.is_some() {
            for id in self.damaged.drain(..) {
                tracing::info!(virtual_peer = %context.replica.id(), "replaced a damaged snapshot");
                remove(context, id);
            }
        }
    }

    /// Deletes the copy. Its files go only once the log has durably forgotten it.
    pub fn delete(&mut self, context: &mut MigrationEnv) {
        context.wal.forget(context.replica.id());
        let checkpoint = self.checkpoint.take().map(|checkpoint| checkpoint.snapshot.id);
        let current = self.current.take().map(|snapshot| snapshot.id);
        for id in self.older.drain(..).chain(self.damaged.drain(..)).chain(current).chain(checkpoint) {
            remove_with_copy(context, id);
        }
    }

    fn make_current(&mut self, snapshot: Snapshot) {
        // A fetched snapshot may have the very name of one that was damaged, and has then overwritten it.
        self.damaged.retain(|id| *id != snapshot.id);
        self.older.extend(self.current.replace(snapshot).map(|old| old.id));
    }
}

/// Removes a snapshot, finished or not, of a copy that the log has just been told to forget.
pub(crate) fn remove_with_copy(context: &mut MigrationEnv, snapshot: SnapshotId) {
    let file = file_name(context, snapshot);
    context.wal.remove_after_sync(format!("{file}{DRAFT_SUFFIX}"));
    context.wal.remove_after_sync(file);
}
