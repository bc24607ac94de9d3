//! Gives the space of deleted data back, and makes room on a disk that is nearly full.

use std::time::Duration;

use bytes::Bytes;

use super::{
    Replicas,
    action::{ReplicaAction, ReplicaEnv},
    disk_space::{DiskUse, Reclaimer},
    hosted::HostedReplica,
};
use crate::event::DiskTag;

const INTERVAL: Duration = Duration::from_secs(20);
const INTERVAL_WHILE_SHORT: Duration = Duration::from_secs(2);
/// For each tick: how many snapshots may be under way, and how many idle replicas may write a checkpoint record.
const MAX_SNAPSHOTS: usize = 8;
const MAX_CHECKPOINT_RECORDS: usize = 512;
/// Even a small snapshot costs a file and two syncs. So the log gets its usual length for each so many replicas.
const REPLICAS_PER_LOG: u64 = 250;
const MAX_LOGS: u64 = 4;

impl Replicas {
    pub(super) fn reclaim_space(&mut self, env: &mut ReplicaEnv) {
        let (reclaimer, resources) = (&mut self.reclaimer, &self.table.resources);
        let is_short = resources.disk_space.is_short();
        reclaimer.has_stayed_short &= is_short;
        if env.now - reclaimer.last_round >= if is_short { INTERVAL_WHILE_SHORT } else { INTERVAL } {
            let (log_start, gives_way) = (resources.wal.start(), reclaimer.has_stayed_short);
            let is_log_slow = log_start == reclaimer.log_start;
            *reclaimer =
                Reclaimer { last_round: env.now, log_start, is_log_slow, has_stayed_short: is_short };
            self.table.touch_where(|hosted| {
                hosted.reclaim_space(env, is_short) | (gives_way && hosted.give_way_to_room(env))
            });
        }
        self.shorten_log(env, is_short);
    }

    /// Has the replicas that hold on to the oldest segment of an overgrown log take snapshots.
    fn shorten_log(&mut self, env: &mut ReplicaEnv, is_short: bool) {
        let (tuning, wal) = (env.settings.storage, &self.table.resources.wal);
        // Under load a longer log saves snapshots. Without, it would only keep deleted data for ever.
        let least = match is_short || self.reclaimer.is_log_slow {
            true => tuning.segment_bytes.min(tuning.log_bytes),
            false => {
                tuning.log_bytes * (self.table.replicas.len() as u64 / REPLICAS_PER_LOG).clamp(1, MAX_LOGS)
            }
        };
        if wal.replicas_to_checkpoint(least).next().is_none() {
            return;
        }
        // Shortening the log must free more than it writes, or it could go on for ever.
        let snapshots: u64 = self.table.iter().map(HostedReplica::snapshot_bytes).sum();
        let records: u64 = self.table.iter().map(HostedReplica::checkpoint_record_bytes).sum();
        // A start reads it all into memory, so it must also stay well below the size of the state.
        let budget = if is_short { least } else { (snapshots / 2).max(least) } + 2 * records;

        let mut under_way = 0;
        for id in wal.replicas_to_checkpoint(budget).take(MAX_CHECKPOINT_RECORDS).collect::<Vec<_>>() {
            if let Some((hosted, resources)) = self.table.touch(id).filter(|_| under_way < MAX_SNAPSHOTS) {
                under_way += usize::from(hosted.free_log(env, resources));
            }
        }
    }

    pub(super) fn handle_free_bytes(&mut self, env: &mut ReplicaEnv, reading: &Bytes) {
        let mut usage = DiskUse { stored_bytes: self.table.resources.wal.bytes(), ..DiskUse::default() };
        self.table.iter().for_each(|hosted| hosted.count_disk_use(env.settings.storage.store, &mut usage));
        let resources = &mut self.table.resources;
        let (disk, had_room) =
            (&mut resources.disk_space, env.network.disks.warning([env.me().id].into_iter()).is_none());
        disk.handle_reading(env, reading, &usage, resources.wal.backlog_bytes() as u64);
        if had_room && disk.is_short() {
            tracing::warn!(
                free_bytes = disk.free_bytes,
                held_back_bytes = usage.largest_snapshot_bytes,
                "the disk is nearly full, and the next snapshot needs the rest; delete data, remove a service, or add space"
            );
        }
        env.emit(ReplicaAction::NoteRoom(disk.room));
    }

    pub fn handle_disk_full(&mut self, env: &mut ReplicaEnv, tag: DiskTag) {
        self.table.resources.disk_space.handle_full(env.now);
        if let DiskTag::Migration(id, original_id, purpose) = tag
            && let Some((hosted, resources)) = self.table.touch_original(id, original_id)
        {
            tracing::warn!(service = hosted.service.name(), virtual_peer = %id, "the disk is full, so a snapshot is given up");
            hosted.migrate(env, resources, |it, cx| it.handle_disk_full(cx, purpose));
        }
    }
}
