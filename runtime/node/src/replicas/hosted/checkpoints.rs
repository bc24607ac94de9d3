//! When and where a replica takes a snapshot, what that would cost, and what it does if one is damaged.

use std::{mem, time::Duration};

use momonga_base::{SnapshotId, Time};
use momonga_executor::{SnapshotStep, Summary, Work};
use momonga_migration::{CheckpointRequest, Migration, snapshot, snapshot::Snapshot};
use momonga_model::change::ABANDONED_AFTER;

use super::HostedReplica;
use crate::{
    event::Fatal,
    replicas::{
        action::{ReplicaAction, ReplicaEnv},
        resources::ReplicaResources,
    },
};

const LONGEST_WAIT_FOR_DIGESTS: Duration = Duration::from_secs(2);
/// A flush also frees the log, if its checkpoint record is no larger than this share of a log's usual length.
const CHEAP_RECORDS_PER_LOG: u64 = 16;
/// A state that has shrunk by less is not worth a new snapshot.
const LEAST_SHRINKAGE_BYTES: u64 = 16 << 10;

impl HostedReplica {
    /// Asks for a snapshot of all that has been decided.
    pub fn want_snapshot(&mut self) {
        self.wants_snapshot = self.replica.log().decided();
    }

    /// Finds out whether the state has shrunk. Returns whether a snapshot or a merge may be due.
    pub fn reclaim_space(&mut self, env: &mut ReplicaEnv, is_short_of_room: bool) -> bool {
        let may_hold_files = self.last_long_read.is_some();
        self.last_long_read.take_if(|last| env.now > *last + 2 * ABANDONED_AFTER);
        if (self.applier.summary().needs_compaction || may_hold_files) && self.can_encode() {
            self.applier.execute(env, Work::Compact { unix_millis: env.unix_millis });
        }
        self.want_snapshot_if_shrunk();
        // A merge frees only what has been flushed as deleted.
        let Summary { size, manifest, .. } = self.applier.summary();
        let has_deletes = size.memtable_bytes > 0 && size.bytes < manifest.live_bytes() / 32 * 31;
        if is_short_of_room && has_deletes {
            self.want_flush();
        }
        self.owes_snapshot()
            || self.wants_flush
            || is_short_of_room && !self.applier.summary().manifest.is_empty()
    }

    pub(super) fn want_snapshot_if_shrunk(&mut self) {
        let stored_bytes = self.state_bytes().min(self.bytes_at_snapshot.unwrap_or(u64::MAX));
        let Summary { size, has_files_to_free, .. } = *self.applier.summary();
        if self.applier.applied() < self.snapshot_position() {
            return;
        }
        if stored_bytes > 2 * size.bytes + LEAST_SHRINKAGE_BYTES {
            self.wants_snapshot = self.wants_snapshot.max(self.applier.applied());
        }
        if has_files_to_free {
            self.want_flush();
        }
    }

    /// For a peer that stops. A leader logs no more calls, and its snapshot is to have all that it has logged.
    pub fn want_last_snapshot(&mut self, env: &mut ReplicaEnv, resources: &mut ReplicaResources) {
        self.want_snapshot();
        if self.replica.is_leading() {
            self.wants_snapshot = self.replica.log().end();
        }
        self.go_back_to_sound_state(env, resources);
    }

    /// Also while the state for it is being built again.
    pub fn owes_last_snapshot(&self) -> bool {
        let is_rebuilding = self.applier.obstacle().is_some_and(|obstacle| {
            self.snapshot_position() < obstacle.position
                && self.applier.is_catching_up(&self.replica, obstacle.position)
        });
        self.owes_snapshot() || is_rebuilding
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
        let is_flush_due = self.wants_flush && self.can_encode() && !self.migration.is_checkpointing();
        if is_flush_due || self.owes_snapshot() && self.applier.has_reached(self.wants_snapshot) {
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
                Some(file) => format!(
                    "the snapshot of {service:?} is damaged, in {file} or in {}",
                    snapshot::manifest_name(&file)
                ),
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

    pub(super) fn handle_snapshot_step(
        &mut self,
        env: &mut ReplicaEnv,
        resources: &mut ReplicaResources,
        snapshot: SnapshotId,
        step: SnapshotStep,
    ) {
        match step {
            _ if !self.migration.is_taking(snapshot) => {}
            SnapshotStep::Preparing => self.applier.execute(env, Work::ContinueSnapshot(snapshot)),
            SnapshotStep::Flush(flush) => {
                self.migrate(env, resources, |it, cx| it.handle_flush(cx, snapshot, *flush))
            }
            SnapshotStep::Chunk { data, last: false } => {
                self.migrate(env, resources, |it, cx| it.handle_encoded(cx, snapshot, data, false))
            }
            SnapshotStep::Chunk { data, last: true } => {
                self.held_chunk = Some((snapshot, data, env.now + LONGEST_WAIT_FOR_DIGESTS));
                self.finish_snapshot(env, resources);
            }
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

    pub(super) fn can_encode(&self) -> bool {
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
        let own = snapshot::file_name(self.replica.id(), self.replica.original_id(), id);
        (file == own || file == snapshot::manifest_name(&own)).then_some(id)
    }

    /// About what a new member would have to fetch.
    pub fn state_bytes(&self) -> u64 {
        self.migration.snapshot().map_or(0, Snapshot::state_bytes)
    }

    /// Of its chunks, which each snapshot writes again.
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
    pub fn free_log(&mut self, env: &mut ReplicaEnv, resources: &mut ReplicaResources) -> bool {
        self.wants_log_freed = true;
        self.checkpoint(env, resources)
    }

    /// Returns whether a snapshot is being written.
    pub(super) fn checkpoint(&mut self, env: &mut ReplicaEnv, resources: &mut ReplicaResources) -> bool {
        if !self.can_encode() {
            self.migrate(env, resources, Migration::write_checkpoint_record);
        } else if !self.migration.is_checkpointing()
            && (self.wants_flush || !self.is_backlogged(&resources.wal))
        {
            // To free the log, all that the actors have yet to see is written again. So that waits until this is little.
            self.applier.advance(env, &self.replica, None);
            let (position, size) = (self.applier.submitted(), self.applier.summary().size);
            if position > self.snapshot_position() || self.wants_flush {
                if !resources.disk_space.reserve_for_snapshot(size.snapshot_bytes) {
                    return false;
                }
                self.bytes_at_snapshot = Some(size.bytes);
            }
            let is_cheap =
                self.checkpoint_record_bytes() <= env.settings.storage.log_bytes / CHEAP_RECORDS_PER_LOG;
            let frees_memory = mem::take(&mut self.wants_flush);
            let frees_log = mem::take(&mut self.wants_log_freed) || !frees_memory || is_cheap;
            let configuration = self.applier.configuration();
            let request = CheckpointRequest { position, configuration, frees_log, frees_memory };
            self.migrate(env, resources, |it, cx| it.begin_checkpoint(cx, request));
        }
        self.migration.is_checkpointing()
    }
}
