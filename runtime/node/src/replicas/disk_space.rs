//! Keeps track of the room on this peer's disk.
//!
//! Only a snapshot frees the log, and it is written before the old one goes. So room for the largest is held back from
//! writes, with a margin for those that are under way.

use std::time::Duration;

use momonga_base::{Time, codec, disk::DiskOperation};
use momonga_consensus::wal::CommitNumber;

use super::action::{ReplicaAction, ReplicaEnv};
use crate::{event::DiskTag, wire::condition::Room};

/// It looks again after this long, or once the log has taken this share of the margin.
const INTERVAL: Duration = Duration::from_secs(2);
const LOOKS_PER_MARGIN: u64 = 32;
/// Or an eighth of a disk that is small, but at least half a segment of the log.
const MARGIN_BYTES: u64 = 64 << 20;
/// After a snapshot has found the disk full, none is fetched for this long.
const FETCH_PAUSE: Duration = Duration::from_secs(10);

/// What the replicas on a peer take, and are about to.
#[derive(Default)]
pub struct DiskUse {
    /// By the log and the finished snapshots.
    pub stored_bytes: u64,
    /// The most that one snapshot, and the merges behind it, would write before they free anything.
    pub largest_snapshot_bytes: u64,
    /// The snapshots under way: their expected size together, and how much of that is written.
    pub drafts_bytes: u64,
    pub drafted_bytes: u64,
}

/// What one round of giving space back leaves for the next.
#[derive(Default)]
pub struct Reclaimer {
    pub last_round: Time,
    /// The start of the log in the last round, and whether it was the same in the one before.
    pub log_start: CommitNumber,
    pub is_log_slow: bool,
    /// There has not been enough room at any time since the last round.
    pub has_stayed_short: bool,
}

#[derive(Default)]
pub struct DiskSpace {
    /// `None` if the system does not tell.
    pub free_bytes: Option<u64>,
    pub room: Room,
    /// What further snapshots may take.
    snapshot_room: Option<u64>,
    margin_bytes: u64,
    logged_since_look: u64,
    due: Time,
    is_asking: bool,
    fetch_from: Time,
}

impl DiskSpace {
    pub fn tick(&mut self, env: &mut ReplicaEnv) {
        if env.now >= self.due && !std::mem::replace(&mut self.is_asking, true) {
            self.logged_since_look = 0;
            env.emit(ReplicaAction::Disk {
                tag: DiskTag::FreeBytes,
                operation: DiskOperation::ReadFreeBytes,
            });
        }
    }

    pub fn note_logged(&mut self, env: &mut ReplicaEnv, bytes: u64) {
        self.logged_since_look += bytes;
        if self.free_bytes.is_some() && self.logged_since_look > self.margin_bytes / LOOKS_PER_MARGIN {
            self.due = env.now;
            self.tick(env);
        }
    }

    /// `unlogged_bytes` are on their way to the log.
    pub fn handle_reading(&mut self, env: &ReplicaEnv, reading: &[u8], usage: &DiskUse, unlogged_bytes: u64) {
        let now = env.now;
        (self.free_bytes, self.is_asking) = (codec::decode(reading).unwrap_or_default(), false);
        let free = self.free_bytes.map(|free| free.saturating_sub(self.logged_since_look + unlogged_bytes));
        let Some(free) = free else {
            return *self = Self { due: now + INTERVAL, fetch_from: self.fetch_from, ..Self::default() };
        };
        let size = free.saturating_add(usage.stored_bytes + usage.drafted_bytes);
        let margin = MARGIN_BYTES.min(size / 8).max(env.settings.storage.segment_bytes / 2);
        let held_back =
            usage.largest_snapshot_bytes.max(usage.drafts_bytes).saturating_sub(usage.drafted_bytes);
        self.room = match free.saturating_sub(held_back) {
            _ if free <= margin / 64 => Room::ForRemovals,
            spare if spare <= margin / 4 => Room::ForDeletes,
            spare if spare <= margin => Room::ForSmallWrites,
            _ => Room::Enough,
        };
        let undrafted = usage.drafts_bytes.saturating_sub(usage.drafted_bytes);
        (self.snapshot_room, self.margin_bytes) =
            (Some(free.saturating_sub(undrafted + margin / 64)), margin);
        self.due = now + if self.is_short() { INTERVAL / 20 } else { INTERVAL };
    }

    pub fn is_short(&self) -> bool {
        self.room < Room::Enough
    }

    /// Returns whether there is room for a snapshot of this size, and if so, counts on it.
    pub fn reserve_for_snapshot(&mut self, bytes: u64) -> bool {
        let Some(room) = &mut self.snapshot_room else { return true };
        room.checked_sub(bytes).map(|rest| *room = rest).is_some()
    }

    pub fn handle_full(&mut self, now: Time) {
        (self.snapshot_room, self.fetch_from) = (self.snapshot_room.map(|_| 0), now + FETCH_PAUSE);
    }

    pub fn may_fetch_snapshot(&self, now: Time) -> bool {
        now >= self.fetch_from && self.room > Room::ForRemovals
    }
}
