//! The write-ahead log that all replicas share: its commits, and keeping it short.

use std::time::Duration;

use momonga_base::Time;
use momonga_consensus::wal::CommitNumber;

use super::{
    Replicas,
    action::{ReplicaAction, ReplicaEnv},
    hosted::HostedReplica,
    schedule::Wake,
    table::ReplicaTable,
};
use crate::event::DiskTag;

/// For each tick: how many snapshots may be under way, and how many idle replicas may write a checkpoint record.
const MAX_SNAPSHOTS: usize = 8;
const MAX_CHECKPOINT_RECORDS: usize = 512;
const STALLED_AFTER: Duration = Duration::from_secs(2);

impl Replicas {
    pub fn durable(&self) -> CommitNumber {
        self.table.resources.wal.durable()
    }

    /// A peer whose log does not sync can neither vote nor lead, however well it talks.
    pub fn is_stalled(&self, now: Time) -> bool {
        self.committing_since.is_some_and(|since| now - since > STALLED_AFTER)
    }

    /// Commits all that the replicas have written, in one sync, unless the last commit is still under way.
    pub fn flush_disk(&mut self, env: &mut ReplicaEnv) {
        let wal = &mut self.table.resources.wal;
        if let Some(operation) = wal.poll_commit() {
            self.committing_since = Some(env.now);
            env.emit(ReplicaAction::Disk { tag: DiskTag::Commit, operation });
        }
        while let Some(operation) = wal.poll_removal() {
            env.emit(ReplicaAction::Disk { tag: DiskTag::Unwatched, operation });
        }
    }

    pub(super) fn handle_committed(&mut self, env: &mut ReplicaEnv) {
        if let Some(since) = self.committing_since.take() {
            env.emit(ReplicaAction::LogSynced(env.now - since));
        }
        let ReplicaTable { replicas, resources, schedule, .. } = &mut self.table;
        resources.wal.handle_committed();
        for id in schedule.take_awaiting_commit() {
            let Some(hosted) = replicas.get_mut(&id) else { continue };
            if hosted.handle_commit(env, &resources.wal) {
                schedule.touch(id, Wake::Routine);
            } else if hosted.awaits_commit(&resources.wal) {
                schedule.await_commit(id, &mut hosted.scheduled);
            }
        }
    }

    /// Has the replicas that hold on to the oldest segment of an overgrown log take snapshots.
    pub(super) fn shorten_log(&mut self, env: &mut ReplicaEnv) {
        let (least, wal) = (env.settings.storage.log_bytes, &self.table.resources.wal);
        if wal.replicas_to_checkpoint(least).next().is_none() {
            return;
        }
        // Shortening the log must free more than it writes, or it could go on for ever.
        let snapshots: u64 = self.table.iter().map(HostedReplica::snapshot_bytes).sum();
        let records: u64 = self.table.iter().map(HostedReplica::checkpoint_record_bytes).sum();
        // A start reads it all into memory, so it must also stay well below the size of the state.
        let budget = (snapshots / 2).max(least) + 2 * records;

        let mut under_way = 0;
        for id in wal.replicas_to_checkpoint(budget).take(MAX_CHECKPOINT_RECORDS).collect::<Vec<_>>() {
            if let Some((hosted, resources)) = self.table.touch(id).filter(|_| under_way < MAX_SNAPSHOTS) {
                under_way += usize::from(hosted.checkpoint(env, resources));
            }
        }
    }
}
