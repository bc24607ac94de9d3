//! Keeps a replica's memtables within the peer's memory, and does without a file of the store that is damaged.

use momonga_base::Format;
use momonga_migration::Migration;
use momonga_store::{Damage, FileId};

use super::HostedReplica;
use crate::replicas::{action::ReplicaEnv, resources::ReplicaResources};

impl HostedReplica {
    /// The memory that a flush would free, unless that is none, or no snapshot can be taken.
    pub fn flushable_bytes(&self) -> Option<u64> {
        Some(self.counted_memtable_bytes).filter(|bytes| *bytes > 0 && self.can_encode())
    }

    pub fn listed_files(&self) -> impl Iterator<Item = FileId> {
        self.migration
            .snapshot()
            .into_iter()
            .flat_map(|snapshot| snapshot.manifest.files())
            .map(|(file, _)| file)
    }

    /// One that is under way will do.
    pub fn want_flush(&mut self) {
        self.wants_flush |= !self.migration.is_checkpointing() && !self.applier.awaits_manifest;
    }

    /// Brings the peer's total up to date. Returns whether a flush is wanted.
    pub(super) fn count_memtables(&mut self, env: &ReplicaEnv, resources: &mut ReplicaResources) -> bool {
        let summary = self.applier.summary();
        let can_flush = summary.format >= Format::SECOND && !self.halted;
        let bytes = if can_flush { summary.size.memtable_bytes } else { 0 };
        resources.memtable_bytes = resources.memtable_bytes + bytes - self.counted_memtable_bytes;
        self.counted_memtable_bytes = bytes;
        if bytes >= env.settings.memory.shard_flush_bytes() {
            self.want_flush();
        }
        // It never waits for a snapshot that has yet to begin or to be confirmed, since that may need further entries.
        // A flush may be far beyond the budget, as the first after format 1 is, so it always leaves some room to grow.
        self.bytes_at_flush = self.migration.is_flushing().then(|| self.bytes_at_flush.unwrap_or(bytes));
        self.applier.is_paused = self.bytes_at_flush.is_some_and(|at_flush| bytes > at_flush + at_flush / 4)
            && resources.memtable_bytes > env.settings.memory.max_memtable_bytes();
        self.wants_flush && self.can_encode()
    }

    /// The file may be another replica's.
    pub fn handle_damaged_file(
        &mut self,
        env: &mut ReplicaEnv,
        resources: &mut ReplicaResources,
        damage: &Damage,
    ) {
        let is_listed =
            self.migration.snapshot().is_some_and(|snapshot| snapshot.manifest.has_file(damage.file));
        if !(is_listed && self.is_lone()) {
            return self.stop_using_file(env, resources, damage);
        }
        // There is nowhere to fetch it from, and all other actors can still be served.
        let warning =
            format!("{damage}, and it has no other member; restore it from a backup, on another disk");
        if self.irreparable.is_none() {
            tracing::error!(service = self.service.name(), virtual_peer = %self.replica.id(), "{warning}");
        }
        self.irreparable = Some(warning);
    }

    pub(super) fn stop_using_file(
        &mut self,
        env: &mut ReplicaEnv,
        resources: &mut ReplicaResources,
        damage: &Damage,
    ) {
        if self.migrate(env, resources, |it, cx| it.handle_damaged_file(cx, damage.file)) {
            let (service, id) = (self.service.name(), self.replica.id());
            tracing::error!(service, virtual_peer = %id, %damage, "a file of the store is damaged, and will be replaced; check this disk");
        }
        if self.applier.summary().manifest.has_file(damage.file) {
            self.drop_state(env, resources);
        }
    }

    /// It is built again from the snapshot, once there is a sound one. Another member leads meanwhile.
    pub(super) fn drop_state(&mut self, env: &mut ReplicaEnv, resources: &mut ReplicaResources) {
        self.applier.restart(env);
        (self.held_chunk, self.switch.is_verified) = (None, false);
        self.migrate(env, resources, Migration::cancel_checkpoint);
        if self.replica.is_leading() {
            self.resign(env.now);
        }
        self.stop_serving(env);
    }

    pub(super) fn is_lone(&self) -> bool {
        self.replica.is_member() && self.replica.configuration().members.len() == 1
    }
}
