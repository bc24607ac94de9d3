//! What concerns the files of all replicas: flushes that free memory, files that are unused, and damaged ones.

use std::{cmp::Reverse, time::Duration};

use momonga_base::Time;
use momonga_migration::snapshot::ChunkError;
use momonga_store::{Damage, FileId, JobResult};

use super::{Replicas, action::ReplicaEnv, schedule::Wake};
use crate::event::{JobFailure, JobTag};

const SWEEP_INTERVAL: Duration = Duration::from_millis(200);
/// So many replicas flush at once for the sake of the others.
const MAX_FLUSHES: usize = 8;

impl Replicas {
    pub fn handle_job(&mut self, env: &mut ReplicaEnv, tag: JobTag, result: Result<JobResult, JobFailure>) {
        match &result {
            Ok(_) => {}
            Err(JobFailure::Damaged(damage)) => self.handle_damaged_file(env, damage),
            Err(JobFailure::DiskFull) => {
                tracing::warn!(virtual_peer = %tag.0, "the disk is full, so a file is given up");
                self.table.resources.disk_space.handle_full(env.now)
            }
        }
        if let Some((hosted, resources)) = self.table.touch_original(tag.0, tag.1) {
            hosted.migrate(env, resources, |it, cx| it.handle_job(cx, tag.2, result.ok()));
        }
    }

    pub fn listed_files(&self) -> Vec<FileId> {
        self.table.iter().flat_map(|hosted| hosted.listed_files()).collect()
    }

    /// Its replica writes another, or fetches one.
    pub fn handle_lost_snapshot(&mut self, env: &mut ReplicaEnv, file: &str) {
        if let Some(file) = FileId::from_name(file) {
            return self.handle_damaged_file(env, &Damage::missing(file));
        }
        let owner = self.table.iter().find_map(|it| Some((it.replica.id(), it.snapshot_in(file)?)));
        if let Some((id, snapshot)) = owner
            && let Some((hosted, resources)) = self.table.touch(id)
        {
            hosted.migrate(env, resources, |it, cx| it.handle_damage(cx, snapshot, 0, &ChunkError::Missing));
        }
    }

    pub(super) fn handle_damaged_file(&mut self, env: &mut ReplicaEnv, damage: &Damage) {
        let table = &mut self.table;
        for (id, hosted) in &mut table.replicas {
            hosted.handle_damaged_file(env, &mut table.resources, damage);
            table.schedule.touch(*id, Wake::Full);
        }
    }

    /// Has the replicas with the largest memtables flush them, if all together hold too much.
    pub(super) fn reclaim_memory(&mut self, env: &mut ReplicaEnv) {
        let Some(mut excess) =
            self.table.resources.memtable_bytes.checked_sub(env.settings.memory.peer_flush_bytes())
        else {
            return;
        };
        let mut holders =
            Vec::from_iter(self.table.iter().filter_map(|it| Some((it.flushable_bytes()?, it.replica.id()))));
        holders.sort_unstable_by_key(|holder| Reverse(*holder));
        for (bytes, id) in holders.into_iter().take(MAX_FLUSHES) {
            self.table.touch(id).into_iter().for_each(|(hosted, _)| hosted.want_flush());
            let Some(rest) = excess.checked_sub(bytes) else { return };
            excess = rest;
        }
    }

    pub(super) fn remove_unused_files(&mut self, now: Time) {
        if now >= self.next_file_sweep {
            self.next_file_sweep = now + SWEEP_INTERVAL;
            let resources = &mut self.table.resources;
            // Until the log has forgotten a deleted replica, a crash could bring that back.
            resources
                .store
                .registry
                .take_unused()
                .iter()
                .for_each(|file| resources.wal.remove_after_sync(file.to_string()));
        }
    }
}
