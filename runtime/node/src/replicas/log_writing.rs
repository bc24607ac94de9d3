//! The write-ahead log that all replicas share: its commits.

use std::time::Duration;

use momonga_base::Time;
use momonga_consensus::wal::CommitNumber;

use super::{
    Replicas,
    action::{ReplicaAction, ReplicaEnv},
    resources::ReplicaResources,
    schedule::Wake,
    table::ReplicaTable,
};
use crate::event::DiskTag;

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
        let ReplicaResources { wal, disk_space, .. } = &mut self.table.resources;
        let bytes = wal.backlog_bytes() as u64;
        if let Some(operation) = wal.poll_commit() {
            disk_space.note_logged(env, bytes);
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
}
