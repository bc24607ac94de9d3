//! When and where a copy takes a snapshot, what that would cost, and what it does if one is damaged.

use momonga_migration::Migration;

use crate::{
    event::{Fatal, NodeAction},
    node::Shared,
    replicas::hosted::{Commons, VirtualPeerCopy},
};

impl VirtualPeerCopy {
    /// Asks for a snapshot of all that has been decided.
    pub fn want_snapshot(&mut self) {
        self.wants_snapshot = self.replica.log().decided();
    }

    pub fn owes_snapshot(&self) -> bool {
        self.can_encode() && self.snapshot_position() < self.wants_snapshot
    }

    /// Whether the log no longer reaches back to any state that is here.
    pub fn is_state_lost(&self) -> bool {
        self.migration.snapshot().is_none() && self.feed.handed() < self.replica.log().start()
    }

    /// Fails if a snapshot is needed, and nobody could have one.
    pub fn check_base(&self, shared: &Shared) -> Result<(), Fatal> {
        if !self.is_state_lost() {
            return Ok(());
        }
        let (service, id) = (self.service.name(), self.replica.id());
        if shared.began_alone && self.replica.configuration().members.len() <= 1 {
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
        shared: &mut Shared,
        commons: &mut Commons,
        generation: u64,
        frame: &[u8],
    ) {
        if let Err((snapshot, offset, flaw)) = self.feed.handle_frame(shared, generation, frame) {
            self.migrate(shared, commons, |it, context| it.handle_damage(context, snapshot, offset, &flaw));
            shared.commands.extend(self.check_base(shared).err().map(NodeAction::Stop));
        }
    }

    fn can_encode(&self) -> bool {
        !self.halted && self.feed.has_state(&self.replica)
    }

    fn snapshot_position(&self) -> u64 {
        self.migration.snapshot().map_or(0, |snapshot| snapshot.id.position)
    }

    pub fn snapshot_bytes(&self) -> u64 {
        self.migration.snapshot().map_or(0, |snapshot| snapshot.bytes)
    }

    pub fn checkpoint_record_bytes(&self) -> u64 {
        self.replica.checkpoint_record_bytes(if self.can_encode() {
            self.feed.handed()
        } else {
            self.snapshot_position()
        })
    }

    /// Lets go of the log behind the actors' state. Returns whether a snapshot is being written for that.
    pub fn checkpoint(&mut self, shared: &mut Shared, commons: &mut Commons) -> bool {
        if !self.can_encode() {
            self.migrate(shared, commons, Migration::write_checkpoint_record);
        } else if !self.is_swamped(&commons.wal) {
            // All that the actors have yet to see is written again, so this waits until that is little.
            self.feed.advance(shared, &self.replica, None);
            let (position, configuration) = (self.feed.handed(), self.feed.configuration().clone());
            self.migrate(shared, commons, |it, context| {
                it.begin_checkpoint(context, position, configuration)
            });
        }
        self.migration.is_checkpointing()
    }
}
