//! When and where a replica takes a snapshot, what that would cost, and what it does if one is damaged.

use std::time::Duration;

use bytes::Bytes;
use momonga_base::{SnapshotId, Time};
use momonga_executor::Work;
use momonga_migration::{Migration, snapshot};

use super::HostedReplica;
use crate::{
    event::Fatal,
    replicas::{
        action::{ReplicaAction, ReplicaEnv},
        resources::ReplicaResources,
    },
};

const LONGEST_WAIT_FOR_DIGESTS: Duration = Duration::from_secs(2);
/// A state that has shrunk by less is not worth a new snapshot.
const LEAST_SHRINKAGE_BYTES: u64 = 16 << 10;

impl HostedReplica {
    /// Asks for a snapshot of all that has been decided.
    pub fn want_snapshot(&mut self) {
        self.wants_snapshot = self.replica.log().decided();
    }

    /// Finds out whether the state has shrunk. Returns whether a snapshot is wanted already.
    pub fn reclaim_space(&mut self, env: &mut ReplicaEnv) -> bool {
        if self.applier.summary().needs_compaction && self.can_encode() {
            self.applier.execute(env, Work::Compact);
        }
        self.want_snapshot_if_shrunk();
        self.owes_snapshot()
    }

    pub(super) fn want_snapshot_if_shrunk(&mut self) {
        let stored_bytes = self.snapshot_bytes().min(self.bytes_at_snapshot.unwrap_or(u64::MAX));
        let is_loaded = self.applier.applied() >= self.snapshot_position();
        if is_loaded && stored_bytes > 2 * self.applier.summary().bytes + LEAST_SHRINKAGE_BYTES {
            self.wants_snapshot = self.wants_snapshot.max(self.applier.applied());
        }
    }

    /// For a peer that stops. A leader logs no more calls, and its snapshot is to have all that it has logged.
    pub fn want_last_snapshot(&mut self) {
        self.want_snapshot();
        if self.replica.is_leading() {
            self.wants_snapshot = self.replica.log().end();
        }
    }

    pub fn owes_snapshot(&self) -> bool {
        self.can_encode() && self.snapshot_position() < self.wants_snapshot
    }

    /// Also in place of a snapshot that has been found damaged.
    pub fn take_wanted_snapshot(&mut self, env: &mut ReplicaEnv, resources: &mut ReplicaResources) {
        if !self.replica.is_leading() {
            self.wants_snapshot = self.wants_snapshot.min(self.replica.log().decided());
        }
        if let Some(obstacle) = self.applier.obstacle() {
            self.wants_snapshot = self.wants_snapshot.min(obstacle.position);
        }
        if self.migration.damaged_file(&self.replica).is_some() && !self.owes_snapshot() {
            self.want_snapshot();
        }
        if self.owes_snapshot() && self.applier.has_reached(self.wants_snapshot) {
            self.checkpoint(env, resources);
        }
    }

    /// Whether the log no longer reaches back to any state that is here.
    pub fn is_state_lost(&self) -> bool {
        self.migration.snapshot().is_none() && self.applier.submitted() < self.replica.log().start()
    }

    /// Fails if a snapshot is needed, and nobody could have one.
    pub fn check_state_is_obtainable(&self, resources: &ReplicaResources) -> Result<(), Fatal> {
        if !self.is_state_lost() {
            return Ok(());
        }
        let (service, id) = (self.service.name(), self.replica.id());
        if resources.began_alone && self.replica.configuration().members.len() <= 1 {
            let cause = match self.migration.damaged_file(&self.replica) {
                Some(file) => format!("{file}, the snapshot of {service:?}, is damaged"),
                None => format!("the snapshot of {service:?} is missing"),
            };
            return Err(Fatal::BeyondHelp(cause));
        }
        tracing::error!(?service, virtual_peer = %id, "a copy has no sound snapshot, and waits for one from another member");
        Ok(())
    }

    pub fn handle_loaded_frame(
        &mut self,
        env: &mut ReplicaEnv,
        resources: &mut ReplicaResources,
        generation: u64,
        frame: &[u8],
    ) {
        if let Err((snapshot, offset, flaw)) = self.applier.handle_frame(env, generation, frame) {
            self.migrate(env, resources, |it, cx| it.handle_damage(cx, snapshot, offset, &flaw));
            if let Err(fatal) = self.check_state_is_obtainable(resources) {
                env.emit(ReplicaAction::Stop(fatal));
            }
        }
    }

    pub(super) fn handle_encoded(
        &mut self,
        env: &mut ReplicaEnv,
        resources: &mut ReplicaResources,
        snapshot: SnapshotId,
        data: Bytes,
        last: bool,
    ) {
        if last {
            self.held_chunk = Some((snapshot, data, env.now + LONGEST_WAIT_FOR_DIGESTS));
            self.finish_snapshot(env, resources);
        } else {
            self.migrate(env, resources, |it, cx| it.handle_encoded(cx, snapshot, data, false));
        }
    }

    /// A snapshot takes the place of the log. So it is finished only once the outcomes of another build's entries in it
    /// are confirmed. Returns when to be called again.
    pub(super) fn finish_snapshot(
        &mut self,
        env: &mut ReplicaEnv,
        resources: &mut ReplicaResources,
    ) -> Option<Time> {
        let (snapshot, data, until) = self.held_chunk.take()?;
        let unsettled = self.first_unsettled();
        if unsettled.is_none_or(|position| position >= snapshot.position) {
            self.migrate(env, resources, |it, cx| it.handle_encoded(cx, snapshot, data, true));
        } else if env.now < until {
            self.held_chunk = Some((snapshot, data, until));
            return Some(until);
        } else {
            self.unconfirmable = unsettled;
            self.migrate(env, resources, Migration::cancel_checkpoint);
        }
        None
    }

    fn first_unsettled(&self) -> Option<u64> {
        let log = self.replica.log();
        let from = self.applier.applied().clamp(log.start(), log.end());
        self.applier.unconfirmed.first_unsettled(log.entries(from, log.end()))
    }

    fn can_encode(&self) -> bool {
        !self.halted
            && self.unconfirmable.is_none_or(|position| self.first_unsettled() != Some(position))
            && self.applier.has_reached(self.replica.log().start().max(self.applier.runner().accepts_below))
    }

    pub(super) fn snapshot_position(&self) -> u64 {
        self.migration.snapshot().map_or(0, |snapshot| snapshot.id.position)
    }

    /// Its current snapshot, if that is in this file.
    pub fn snapshot_in(&self, file: &str) -> Option<SnapshotId> {
        let id = self.migration.snapshot()?.id;
        (snapshot::file_name(self.replica.id(), self.replica.original_id(), id) == file).then_some(id)
    }

    pub fn snapshot_bytes(&self) -> u64 {
        self.migration.snapshot().map_or(0, |snapshot| snapshot.bytes)
    }

    pub fn checkpoint_record_bytes(&self) -> u64 {
        self.replica.checkpoint_record_bytes(if self.can_encode() {
            self.applier.submitted()
        } else {
            self.snapshot_position()
        })
    }

    /// Lets go of the log behind the actors' state. Returns whether a snapshot is being written for that.
    pub fn checkpoint(&mut self, env: &mut ReplicaEnv, resources: &mut ReplicaResources) -> bool {
        if !self.can_encode() {
            self.migrate(env, resources, Migration::write_checkpoint_record);
        } else if !self.is_backlogged(&resources.wal) {
            // All that the actors have yet to see is written again, so this waits until that is little.
            self.applier.advance(env, &self.replica, None);
            let (position, configuration) = (self.applier.submitted(), self.applier.configuration());
            if position > self.snapshot_position() && !self.migration.is_checkpointing() {
                let bytes = self.applier.summary().bytes;
                if !resources.disk_space.reserve_for_snapshot(bytes) {
                    return false;
                }
                self.bytes_at_snapshot = Some(bytes);
            }
            self.migrate(env, resources, |it, cx| it.begin_checkpoint(cx, position, configuration));
        }
        self.migration.is_checkpointing()
    }
}
