//! Gives an empty replica a snapshot that was made on this peer, as the child of a split gets from its parent.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use momonga_base::{SnapshotId, Time, disk::DiskOperation};
use momonga_consensus::Configuration;
use momonga_store::Manifest;

use crate::{
    env::{DiskPurposeKind, MigrationEnv},
    snapshot::{Snapshot, SnapshotChunk},
    snapshot_files,
};

const RETRY_AFTER: Duration = Duration::from_secs(1);

/// It writes the manifest and then the chunks, one at a time.
pub(crate) struct Seeder {
    /// `bytes` counts what has gone to the disk so far.
    snapshot: Snapshot,
    chunks: Vec<Bytes>,
    next_chunk: usize,
    /// Unless it has begun.
    begins: Option<Time>,
}

impl Seeder {
    pub fn new(
        env: &mut MigrationEnv,
        (position, configuration): (u64, Arc<Configuration>),
        chunks: Vec<Bytes>,
        manifest: Arc<Manifest>,
    ) -> Self {
        let id = SnapshotId { position, serial: env.rng.u64(..) };
        Self {
            snapshot: Snapshot { id, configuration, bytes: 0, manifest },
            chunks,
            next_chunk: 0,
            begins: Some(env.now),
        }
    }

    pub fn id(&self) -> SnapshotId {
        self.snapshot.id
    }

    /// Returns when to be called again.
    pub fn advance(&mut self, env: &mut MigrationEnv) -> Option<Time> {
        if self.begins.take_if(|due| *due <= env.now).is_some() {
            match &self.snapshot.manifest {
                manifest if manifest.is_empty() => _ = self.write_next(env),
                manifest => {
                    snapshot_files::write_manifest(env, self.id(), manifest, DiskPurposeKind::WriteSeed)
                }
            }
        }
        self.begins
    }

    /// Call this after each write. Returns the snapshot once all of it is durable.
    pub fn write_next(&mut self, env: &mut MigrationEnv) -> Option<Snapshot> {
        let Some(data) = self.chunks.get(self.next_chunk).cloned() else {
            return Some(self.snapshot.clone());
        };
        self.next_chunk += 1;
        let Snapshot { id, ref configuration, bytes: offset, ref manifest } = self.snapshot;
        let (virtual_peer, configuration) = (env.replica.id(), configuration.clone());
        let (last, has_files) = (self.next_chunk == self.chunks.len(), !manifest.is_empty());
        let chunk =
            SnapshotChunk { virtual_peer, snapshot: id, offset, configuration, last, data, has_files };
        let (file, bytes) = (snapshot_files::file_name(env, id), chunk.frame(env.wal.format()));
        self.snapshot.bytes += bytes.len() as u64;
        env.perform(
            DiskOperation::Draft { file, first: offset == 0, last, bytes },
            DiskPurposeKind::WriteSeed,
        );
        None
    }

    pub fn handle_disk_full(&mut self, env: &mut MigrationEnv) {
        snapshot_files::discard(env, self.id());
        (self.snapshot.bytes, self.next_chunk, self.begins) = (0, 0, Some(env.now + RETRY_AFTER));
    }
}
