//! Reads the write-ahead log back, telling a write that a crash cut short from damage.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    io,
    ops::Range,
};

use momonga_base::{
    Format, VirtualPeerId, codec,
    disk::{Disk, SECTOR_BYTES},
    frame, planted,
};

use super::{CommitNumber, Segment, StoredReplica, Wal, WalRecord, batch, segment_file, segment_start};
use crate::log::Log;

/// No log gets this far, so counting on from here cannot overflow.
const MAX_BATCH: u64 = 1 << 62;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read the log: {0}")]
    Io(#[from] io::Error),
    /// The checksums hold, so this is not the disk's doing.
    #[error("{file} cannot be understood at byte {offset}: {cause}")]
    Unintelligible { file: String, offset: usize, cause: String },
}

/// The first place at which synced writes are missing from a log.
#[derive(Debug, thiserror::Error)]
#[error("{file} is damaged at byte {offset}: {cause}")]
pub struct Damage {
    file: String,
    offset: usize,
    cause: String,
    /// All the files of the log. None has been changed.
    pub segments: Vec<String>,
}

pub struct OpenedWal {
    pub wal: Wal,
    pub replicas: BTreeMap<VirtualPeerId, StoredReplica>,
    /// If set, each replica is in some earlier state of its own, or is missing, and `wal` is a new,
    /// empty log. Write a checkpoint record of each replica to it, and only then take the old segments away.
    pub damage: Option<Damage>,
}

impl Wal {
    /// Opens the log, which is known to have `reached` that batch. A segment ends once it has `segment_bytes`.
    pub fn open(disk: &mut dyn Disk, segment_bytes: u64, reached: CommitNumber) -> Result<OpenedWal, Error> {
        let mut firsts = Vec::from_iter(disk.list()?.iter().filter_map(|file| segment_start(file)));
        firsts.sort();

        let mut replay = Replay {
            next: firsts.first().map_or(1, |first| first.0.clamp(1, MAX_BATCH)),
            ..Replay::default()
        };
        let (mut segments, mut empty) = (VecDeque::new(), Vec::new());
        for (index, &first) in firsts.iter().enumerate() {
            let file = segment_file(first);
            // After the crash of a process alone, what we read may be in the page cache only.
            disk.sync(&file)?;
            let size = disk.size(&file)?;
            replay.segment(&file, &disk.read(&file, 0, size as usize)?, firsts.get(index + 1).copied())?;
            if replay.next > first.0 {
                segments.push_back(Segment { first, bytes: size });
            } else {
                empty.push(file);
            }
        }
        if replay.next <= reached.0 {
            replay.note_damage(&segment_file(CommitNumber(replay.next)), 0, "the end of the log is missing");
        }

        let mut last = CommitNumber(replay.next - 1);
        if let Some(damage) = &mut replay.damage {
            damage.segments = firsts.iter().copied().map(segment_file).collect();
            (segments, replay.pins) = Default::default();
            // A skipped number keeps the damage in sight for as long as any old segment is there.
            last = CommitNumber(
                firsts.into_iter().fold(last.max(reached), CommitNumber::max).0.min(MAX_BATCH) + 1,
            );
        } else {
            replay.last_batch.map(|(file, place)| write_again(disk, &file, place)).transpose()?;
            empty.iter().try_for_each(|file| disk.remove(file))?;
        }
        disk.sync_folder()?;

        let wal = Self {
            format: replay.format,
            segment_bytes,
            segments,
            appendable: false,
            file_bytes: 0,
            gathering: None,
            submitted: last,
            durable: last,
            pins: replay.pins,
            pins_moved: true,
            needless: VecDeque::new(),
        };
        Ok(OpenedWal { wal, replicas: replay.replicas, damage: replay.damage })
    }
}

/// The last run may have stopped because this batch's sync failed. Linux then keeps its pages and takes them for
/// written, so they can be read, and no later sync stores them (Rebello et al., "Can Applications Recover from fsync
/// Failures?").
fn write_again(disk: &mut dyn Disk, file: &str, place: Range<usize>) -> io::Result<()> {
    let bytes = disk.read(file, place.start as u64, place.len())?;
    if frame::payload(&bytes).is_err() {
        return Err(io::Error::other(format!("{file} has changed while it was read")));
    }
    if !planted("trust-the-pages-of-a-failed-sync") {
        disk.write(file, place.start as u64, &bytes)?;
    }
    disk.sync(file)
}

#[derive(Default)]
struct Replay {
    last_batch: Option<(String, Range<usize>)>,
    format: Format,
    next: u64,
    replicas: BTreeMap<VirtualPeerId, StoredReplica>,
    pins: BTreeMap<VirtualPeerId, CommitNumber>,
    damage: Option<Damage>,
    /// Replicas that may have had changes in a lost batch. They stay as they are until their next checkpoint record.
    interrupted: BTreeSet<VirtualPeerId>,
}

impl Replay {
    fn segment(&mut self, file: &str, bytes: &[u8], following: Option<CommitNumber>) -> Result<(), Error> {
        let unintelligible = |offset, cause| Error::Unintelligible { file: file.to_owned(), offset, cause };
        let mut offset = 0;
        loop {
            let flaw = match frame::payload(&bytes[offset..]) {
                Ok(payload) => {
                    self.format = self.format.max(frame::format(&bytes[offset..]).unwrap_or_default());
                    self.batch(file, offset, payload).map_err(|it| unintelligible(offset, it.to_string()))?;
                    let end = offset + frame::HEADER_BYTES + payload.len();
                    (self.last_batch, offset) = (Some((file.to_owned(), offset..end)), end);
                    continue;
                }
                Err(flaw @ frame::Error::Version(_)) => return Err(unintelligible(offset, flaw.to_string())),
                Err(flaw) => flaw,
            };
            if following.is_some_and(|following| following.0 == self.next) {
                return Ok(());
            }
            // Only one batch is ever being written, so a flaw with any later batch behind it is damage.
            let later = (offset + 1..bytes.len()).find(|at| self.later_batch(&bytes[*at..]));
            let is_last = following.is_none() && later.is_none();
            if is_last && is_torn(bytes, offset) || planted("take-damage-for-a-torn-write") {
                if bytes[offset..].iter().any(|byte| *byte != 0) {
                    tracing::debug!(%file, offset, "dropped a torn write");
                }
                return Ok(());
            }
            self.note_damage(file, offset, flaw);
            let Some(later) = later else { return Ok(()) };
            offset = later;
        }
    }

    fn later_batch(&self, bytes: &[u8]) -> bool {
        frame::payload(bytes).is_ok_and(|mut payload| {
            codec::decode_next::<CommitNumber>(&mut payload).is_ok_and(|batch| batch.0 > self.next)
        })
    }

    fn note_damage(&mut self, file: &str, offset: usize, cause: impl ToString) {
        let (file, cause) = (file.to_owned(), cause.to_string());
        self.damage.get_or_insert(Damage { file, offset, cause, segments: Vec::new() });
        self.interrupted.extend(self.replicas.keys());
    }

    fn batch(&mut self, file: &str, offset: usize, payload: &[u8]) -> Result<(), batch::Flaw> {
        let (batch, records) = batch::open(payload)?;
        if batch.0 != self.next {
            self.note_damage(file, offset, format!("batch {} stands where {} belongs", batch.0, self.next));
            if batch.0 < self.next {
                return Ok(());
            }
        }
        let mut records = &records[..];
        while !records.is_empty() {
            let (id, record) = codec::decode_next(&mut records)?;
            self.record(batch, id, record)?;
        }
        self.next = batch
            .0
            .checked_add(1)
            .filter(|next| *next < MAX_BATCH)
            .ok_or("the batch number is out of range")?;
        Ok(())
    }

    fn record(
        &mut self,
        batch: CommitNumber,
        id: VirtualPeerId,
        record: WalRecord,
    ) -> Result<(), crate::log::InvalidChange> {
        match record {
            WalRecord::Checkpoint { identity, label, change } => {
                if self.interrupted.remove(&id) {
                    self.replicas.remove(&id);
                }
                self.pins.entry(id).or_insert(batch);
                let stored =
                    self.replicas.entry(id).or_insert(StoredReplica { identity, label, log: Log::default() });
                stored.identity = identity;
                stored.log.apply(&change)?;
            }
            WalRecord::Forget => {
                self.replicas.remove(&id);
                self.pins.remove(&id);
            }
            WalRecord::Change(_) | WalRecord::Identity(_) if self.interrupted.contains(&id) => {}
            WalRecord::Change(change) => {
                self.replicas.get_mut(&id).map(|stored| stored.log.apply(&change)).transpose()?;
            }
            WalRecord::Identity(identity) => {
                _ = self.replicas.entry(id).and_modify(|it| it.identity = identity)
            }
        }
        Ok(())
    }
}

/// A crash leaves the frame at `offset` cut short, or with sectors that were never written and read
/// as zeros. Any other flaw came after the write, which may have been acknowledged.
fn is_torn(segment: &[u8], offset: usize) -> bool {
    let size = frame::size(&segment[offset..]).unwrap_or(frame::HEADER_BYTES);
    let first_sector = offset - offset % SECTOR_BYTES;
    offset + size > segment.len()
        || (first_sector..offset + size).step_by(SECTOR_BYTES).any(|sector| {
            segment[sector.max(offset)..segment.len().min(sector + SECTOR_BYTES)]
                .iter()
                .all(|byte| *byte == 0)
        })
}
