//! What a replica does while its own disk, or a member's, is nearly full.
//!
//! A shard takes the writes that its leader and a majority have room for. A member with less room sits those out.

use momonga_base::Format;
use momonga_migration as migration;
use momonga_model::{
    Error, ErrorCode, directory,
    error::ErrorExt,
    shard_request::{CallResult, ShardOperation},
};
use momonga_store::{Manifest, Merge, StoreTuning};

use super::HostedReplica;
use crate::{
    network::Network,
    replicas::{action::ReplicaEnv, disk_space::DiskUse, resources::ReplicaResources},
    wire::condition::Room,
};

/// Enough for a call that names what to delete.
const SMALL_WRITE_BYTES: usize = 1024;

impl HostedReplica {
    /// The refusal of a write that there is no room for.
    pub(super) fn check_room(&self, network: &Network, operation: &ShardOperation) -> Option<CallResult> {
        if network.disks.have_all_had_room() || self.service.id == directory::ID || !self.replica.is_leading()
        {
            return None;
        }
        let room = self.majority_room(network).min(network.disks.room_of(network.me().id));
        if room >= needed_room(operation) {
            return None;
        }
        if network.program.folder < Format::SECOND {
            return Some(CallResult::Busy);
        }
        let taken = match room {
            Room::ForRemovals => "no writes",
            Room::ForDeletes => "only writes without arguments, such as `delete`",
            Room::ForSmallWrites | Room::Enough => "only small writes",
        };
        let cause = network.disks.warning(self.members())?;
        let detail = format!("for now, {:?} takes {taken}: {cause}", self.service.name());
        Some(CallResult::Waiting(Error::new(ErrorCode::Overloaded, detail)))
    }

    /// Whether this member leaves new entries to the others. So it keeps the room for the snapshot that frees its log.
    pub fn sits_out(&self, network: &Network) -> bool {
        let room = network.disks.room_of(network.me().id);
        room < Room::ForSmallWrites && room < self.majority_room(network) && self.service.id != directory::ID
    }

    /// What is dropped is asked for again.
    pub fn lacks_room_for(
        &self,
        env: &ReplicaEnv,
        resources: &ReplicaResources,
        message: &migration::Message,
    ) -> bool {
        match message {
            migration::Message::Entries { .. } => self.sits_out(env.network),
            migration::Message::Chunk { .. } | migration::Message::Records(..) => {
                !resources.disk_space.may_fetch_snapshot(env.now)
            }
            _ => false,
        }
    }

    /// As a leader without room: passes the leadership on, if a majority has more. Returns whether it has tried.
    pub fn give_way_to_room(&mut self, env: &mut ReplicaEnv) -> bool {
        let network = env.network;
        let room = self.majority_room(network);
        if !self.replica.is_leading() || room <= network.disks.room_of(env.me().id) {
            return false;
        }
        let can_lead =
            |peer: &_| network.disks.room_of(*peer) >= room && self.may_follow_as_leader(network, *peer);
        let successor = self.working(network).find(can_lead);
        successor.map(|successor| self.leave_leadership(env, successor)).is_some()
    }

    pub fn count_disk_use(&self, tuning: StoreTuning, usage: &mut DiskUse) {
        let (next_bytes, fetched_bytes) =
            (self.applier.summary().size.snapshot_bytes, self.migration.fetched_draft_bytes());
        let manifest = self.migration.snapshot().map(|snapshot| &*snapshot.manifest);
        let merge_bytes = manifest.map_or(0, |manifest| Merge::room_needed(manifest, tuning));
        usage.stored_bytes +=
            self.snapshot_bytes() + manifest.map_or(0, Manifest::file_bytes) + self.migration.copied_bytes();
        usage.largest_snapshot_bytes = usage.largest_snapshot_bytes.max(next_bytes + merge_bytes);
        if let Some(drafted_bytes) =
            self.migration.drafted_bytes().or((fetched_bytes > 0).then_some(fetched_bytes))
        {
            usage.drafts_bytes += next_bytes.max(drafted_bytes);
            usage.drafted_bytes += drafted_bytes;
        }
    }

    /// The most that a majority has, or else that all live members have.
    fn majority_room(&self, network: &Network) -> Room {
        let mut rooms = Vec::from_iter(self.live_members(network).map(|peer| network.disks.room_of(peer)));
        rooms.sort_unstable();
        rooms.get(rooms.len().saturating_sub(self.adopted.majority())).copied().unwrap_or_default()
    }
}

fn needed_room(operation: &ShardOperation) -> Room {
    match operation {
        ShardOperation::Close => Room::ForRemovals,
        ShardOperation::Invoke(call) if *call.message.arguments == *b"{}" => Room::ForDeletes,
        ShardOperation::Invoke(call) if call.message.arguments.len() <= SMALL_WRITE_BYTES => {
            Room::ForSmallWrites
        }
        ShardOperation::Invoke(_) => Room::Enough,
        // A move may be the way out.
        ShardOperation::Change(_) if operation.weight() <= SMALL_WRITE_BYTES => Room::ForDeletes,
        _ if operation.weight() <= SMALL_WRITE_BYTES => Room::ForSmallWrites,
        _ => Room::Enough,
    }
}
