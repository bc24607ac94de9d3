//! The write-ahead log that all of a peer's replicas share.
//!
//! Records gather in a batch while the one before is being synced (group commit). A batch is one
//! frame, so it survives a crash whole or not at all. Batches are numbered without gaps, and fill
//! segment files that are named after their first.
//!
//! A sync is much cheaper if the file does not grow. So a small batch that reaches the end of its
//! file is followed by zeros, which the next ones overwrite.

mod batch;
mod recovery;

use std::{
    collections::{BTreeMap, VecDeque},
    io,
};

use batch::Batch;
use bytes::Bytes;
use momonga_base::{
    Format, VirtualPeerId, codec,
    disk::{Disk, DiskOperation, SECTOR_BYTES},
};
pub use recovery::{Damage, Error, OpenedWal};
use serde::{Deserialize, Serialize};

use crate::{
    log::{Log, LogChange},
    voter_identity::VoterIdentity,
};

const SEGMENT_PREFIX: &str = "log-";
/// Every start begins a segment, so a peer that restarts often collects small ones.
const MAX_SMALL_SEGMENTS: u64 = 16;
/// Longer runs of entries are cut into several records, because decoding has a limit.
const RECORD_BYTES: u64 = 4 << 20;
/// The zeros that are written ahead: this much, or an eighth of a segment.
const MAX_PADDING_BYTES: u64 = 256 << 10;
/// Zeros are written twice, which pays only if they make room for so many batches.
const LEAST_BATCHES_IN_PADDING: u64 = 8;

/// The number of a batch of records: one group commit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct CommitNumber(u64);

/// What the log holds of one replica.
#[derive(Debug)]
pub struct StoredReplica {
    pub(crate) identity: VoterIdentity,
    pub(crate) label: Bytes,
    pub(crate) log: Log,
}

impl StoredReplica {
    pub fn label(&self) -> &[u8] {
        &self.label
    }
}

#[derive(Serialize, Deserialize)]
enum WalRecord {
    /// Stands on its own. A replica's records before its first such one are left-overs.
    Checkpoint {
        identity: VoterIdentity,
        label: Bytes,
        change: LogChange,
    },
    Change(LogChange),
    Forget,
    Identity(VoterIdentity),
}

struct Segment {
    first: CommitNumber,
    bytes: u64,
}

fn segment_file(first: CommitNumber) -> String {
    format!("{SEGMENT_PREFIX}{:016x}", first.0)
}

pub fn is_segment(file: &str) -> bool {
    segment_start(file).is_some()
}

fn segment_start(file: &str) -> Option<CommitNumber> {
    u64::from_str_radix(file.strip_prefix(SEGMENT_PREFIX)?, 16).ok().map(CommitNumber)
}

/// The file that a new log begins in.
pub fn first_file() -> String {
    segment_file(CommitNumber(1))
}

pub struct Wal {
    /// Of the batches that it writes. An older program refuses the whole log for one later batch.
    format: Format,
    segment_bytes: u64,
    segments: VecDeque<Segment>,
    /// False until the first write: the segment found at start-up may end in a torn batch.
    appendable: bool,
    /// The size of the last segment's file, zeros included.
    file_bytes: u64,
    gathering: Option<Batch>,
    submitted: CommitNumber,
    durable: CommitNumber,
    /// For each replica, the oldest batch that it needs.
    pins: BTreeMap<VirtualPeerId, CommitNumber>,
    pins_moved: bool,
    /// Files to remove once the batch that makes them needless is durable.
    needless: VecDeque<(CommitNumber, String)>,
}

impl Wal {
    /// The latest format of any batch.
    pub fn format(&self) -> Format {
        self.format
    }

    /// Writes a batch in this format, even an empty one, and all later ones.
    pub fn raise_format(&mut self, format: Format) {
        if format > self.format {
            self.format = format;
            self.gathering();
        }
    }

    /// Every batch up to this one is synced.
    pub fn durable(&self) -> CommitNumber {
        self.durable
    }

    /// The batch that holds the latest write.
    pub fn written(&self) -> CommitNumber {
        CommitNumber(self.submitted.0 + u64::from(self.gathering.is_some()))
    }

    pub fn is_committing(&self) -> bool {
        self.submitted > self.durable
    }

    /// The first batch of its oldest segment.
    pub fn start(&self) -> CommitNumber {
        self.segments.front().map_or(self.submitted, |segment| segment.first)
    }

    /// The length of all its segments.
    pub fn bytes(&self) -> u64 {
        self.segments.iter().map(|segment| segment.bytes).sum()
    }

    /// The bytes that wait for the disk to finish the batch before them.
    pub fn backlog_bytes(&self) -> usize {
        self.gathering.as_ref().map_or(0, |batch| batch.frame.len())
    }

    /// The replica needs no batch before this one, so older segments may go.
    pub fn pin(&mut self, id: VirtualPeerId, batch: CommitNumber) {
        let pin = self.pins.entry(id).or_default();
        *pin = batch.max(*pin);
        self.pins_moved = true;
    }

    /// Deletes a replica for good.
    pub fn forget(&mut self, id: VirtualPeerId) {
        self.push(id, &WalRecord::Forget);
        self.pins.remove(&id);
        self.pins_moved = true;
    }

    /// Has [`Wal::poll_removal`] remove a file once everything written so far is durable.
    pub fn remove_after_sync(&mut self, file: String) {
        self.needless.push_back((self.written(), file));
    }

    /// If the log is longer than `budget` bytes, the replicas that keep its oldest segment alive.
    pub fn replicas_to_checkpoint(&self, budget: u64) -> impl Iterator<Item = VirtualPeerId> + '_ {
        let too_long = self.bytes() > budget
            || self.segments.len() as u64 > budget / self.segment_bytes + MAX_SMALL_SEGMENTS;
        let second = self.segments.get(1).filter(|_| too_long).map(|segment| segment.first);
        second
            .into_iter()
            .flat_map(|second| self.pins.iter().filter(move |(_, pin)| **pin < second).map(|(id, _)| *id))
    }

    /// The next batch to write, unless one is under way. Report its end by [`Wal::handle_committed`].
    pub fn poll_commit(&mut self) -> Option<DiskOperation> {
        if self.is_committing() {
            return None;
        }
        let mut bytes = self.gathering.take()?.seal(self.format);
        self.submitted.0 += 1;
        let create =
            !self.appendable || self.segments.back().is_none_or(|last| last.bytes >= self.segment_bytes);
        if create {
            self.segments.push_back(Segment { first: self.submitted, bytes: 0 });
            (self.appendable, self.file_bytes) = (true, 0);
        }
        let segment = self.segments.back_mut()?;
        let (offset, size) = (segment.bytes, bytes.len() as u64);
        segment.bytes += size;
        if segment.bytes > self.file_bytes {
            let padding = MAX_PADDING_BYTES.min(self.segment_bytes / 8);
            self.file_bytes = segment.bytes;
            if size * LEAST_BATCHES_IN_PADDING <= padding {
                // A sector that is partly overwritten and partly appended could tear in the middle, and look damaged.
                self.file_bytes = (segment.bytes + padding).next_multiple_of(SECTOR_BYTES as u64);
                bytes.resize((self.file_bytes - offset) as usize, 0);
            }
        }
        Some(DiskOperation::Commit { file: segment_file(segment.first), create, offset, bytes: bytes.into() })
    }

    /// Commits on the spot, which only start-up can afford.
    pub fn commit_now(&mut self, disk: &mut dyn Disk) -> io::Result<()> {
        self.gathering();
        self.poll_commit().map(|commit| commit.perform(disk)).transpose()?;
        self.handle_committed();
        Ok(())
    }

    pub fn handle_committed(&mut self) {
        self.durable = self.submitted;
    }

    /// The next file to remove. Removals must be performed in order.
    pub fn poll_removal(&mut self) -> Option<DiskOperation> {
        if std::mem::take(&mut self.pins_moved) {
            let oldest = self.pins.values().min().copied().unwrap_or(self.submitted);
            while self.segments.get(1).is_some_and(|second| second.first <= oldest) {
                let first = self.segments.pop_front()?.first;
                self.remove_after_sync(segment_file(first));
            }
        }
        let (_, file) = self.needless.pop_front_if(|(batch, _)| *batch <= self.durable)?;
        Some(DiskOperation::Remove { file })
    }

    pub(crate) fn write(&mut self, id: VirtualPeerId, change: LogChange) -> CommitNumber {
        change.split(RECORD_BYTES).into_iter().for_each(|part| self.push(id, &WalRecord::Change(part)));
        self.written()
    }

    pub(crate) fn write_identity(&mut self, id: VirtualPeerId, identity: VoterIdentity) -> CommitNumber {
        self.push(id, &WalRecord::Identity(identity));
        self.written()
    }

    pub(crate) fn write_checkpoint_record(
        &mut self,
        id: VirtualPeerId,
        identity: VoterIdentity,
        label: &Bytes,
        change: LogChange,
    ) -> CommitNumber {
        for change in change.split(RECORD_BYTES) {
            let is_first = matches!(change, LogChange::Checkpoint { .. });
            let record = if is_first {
                WalRecord::Checkpoint { identity, label: label.clone(), change }
            } else {
                WalRecord::Change(change)
            };
            self.push(id, &record);
        }
        self.written()
    }

    fn gathering(&mut self) -> &mut Vec<u8> {
        let number = CommitNumber(self.submitted.0 + 1);
        &mut self.gathering.get_or_insert_with(|| Batch::new(number)).frame
    }

    fn push(&mut self, id: VirtualPeerId, record: &WalRecord) {
        let frame = self.gathering();
        let before = frame.len();
        codec::encode_into(&(id, record), frame);
        assert!(frame.len() - before <= codec::MAX_BYTES, "a record that could not be read back");
    }
}

#[cfg(test)]
mod tests;
