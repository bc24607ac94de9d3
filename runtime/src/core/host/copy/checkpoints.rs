//! When and where a copy takes a snapshot, and what that would cost.

use std::sync::Arc;

use momonga_consensus::Configuration;

use super::{Commons, VirtualPeerCopy};
use crate::core::Shared;

impl VirtualPeerCopy {
    /// Asks for a snapshot of all that has been applied.
    pub fn want_snapshot(&mut self) {
        self.wants_snapshot = self.feed.applied();
    }

    pub fn lacks_snapshot(&self) -> bool {
        !self.halted && self.snapshot_position() < self.wants_snapshot
    }

    fn snapshot_position(&self) -> u64 {
        self.migration.snapshot().map_or(0, |snapshot| snapshot.id.position)
    }

    /// The position that a checkpoint would be taken at, and its epoch.
    fn checkpoint_position(&self) -> (u64, Arc<Configuration>) {
        if self.halted { (self.snapshot_position(), Arc::default()) } else { self.feed.handed() }
    }

    pub fn snapshot_bytes(&self) -> u64 {
        self.migration.snapshot().map_or(0, |snapshot| snapshot.bytes)
    }

    pub fn restatement_bytes(&self) -> u64 {
        self.replica.restatement_bytes(self.checkpoint_position().0)
    }

    /// Lets go of the log behind the actors' state. Returns whether a snapshot is being written for that.
    pub fn checkpoint(&mut self, shared: &mut Shared, commons: &mut Commons) -> bool {
        // All that the actors have yet to see would be written again, so wait until that is little.
        if self.halted || !self.is_swamped(&commons.wal) {
            let (position, configuration) = self.checkpoint_position();
            self.migrate(shared, commons, |it, context| {
                it.begin_checkpoint(context, position, configuration)
            });
        }
        self.migration.is_checkpointing()
    }
}
