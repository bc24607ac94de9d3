//! Reads the write-ahead log back, telling a write that a crash cut short from damage.

use std::{
    collections::{BTreeMap, VecDeque},
    io,
};

use momonga_base::{VirtualPeerId, codec, disk::Disk, frame};

use super::{Batch, Record, SEGMENT_PREFIX, Segment, Stored, Wal, segment_file};
use crate::Log;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read the log: {0}")]
    Io(#[from] io::Error),
    #[error("{file} is damaged at byte {offset}: {cause}")]
    Damaged { file: String, offset: usize, cause: String },
}

impl Wal {
    /// Opens the log, with the replicas that it holds. A segment ends once it has `segment_bytes`.
    pub fn open(
        disk: &mut dyn Disk,
        segment_bytes: u64,
    ) -> Result<(Self, BTreeMap<VirtualPeerId, Stored>), Error> {
        let number = |file: &String| u64::from_str_radix(file.strip_prefix(SEGMENT_PREFIX)?, 16).ok();
        let mut firsts: Vec<Batch> = disk.list()?.iter().filter_map(number).map(Batch).collect();
        firsts.sort();

        let mut replay =
            Replay { next: firsts.first().map_or(1, |first| first.0.max(1)), ..Replay::default() };
        let mut segments = VecDeque::new();
        for (index, &first) in firsts.iter().enumerate() {
            let file = segment_file(first);
            // After the crash of a process alone, what we read may be in the page cache only.
            disk.sync(&file)?;
            let size = disk.size(&file)?;
            let bytes = disk.read(&file, 0, size as usize)?;
            replay
                .segment(&bytes, firsts.get(index + 1).copied())
                .map_err(|(offset, cause)| Error::Damaged { file: file.clone(), offset, cause })?;
            if replay.next > first.0 {
                segments.push_back(Segment { first, bytes: size });
            } else {
                disk.remove(&file)?;
            }
        }
        disk.sync_folder()?;

        let last = Batch(replay.next - 1);
        let wal = Self {
            segment_bytes,
            segments,
            appendable: false,
            gathering: None,
            submitted: last,
            durable: last,
            pins: replay.pins,
            pins_moved: true,
            needless: VecDeque::new(),
        };
        Ok((wal, replay.replicas))
    }
}

#[derive(Default)]
struct Replay {
    next: u64,
    replicas: BTreeMap<VirtualPeerId, Stored>,
    pins: BTreeMap<VirtualPeerId, Batch>,
}

impl Replay {
    fn segment(&mut self, bytes: &[u8], following: Option<Batch>) -> Result<(), (usize, String)> {
        let mut offset = 0;
        let flaw = loop {
            match frame::payload(&bytes[offset..]) {
                Ok(payload) => {
                    self.batch(payload).map_err(|cause| (offset, cause.to_string()))?;
                    offset += frame::HEADER_BYTES + payload.len();
                }
                Err(flaw) => break flaw,
            }
        };
        // Only one batch is ever being written, so a flaw with any later batch behind it is damage.
        let torn_or_whole = !matches!(flaw, frame::Error::Version(_))
            && match following {
                Some(following) => following.0 == self.next,
                None => !(offset + 1..bytes.len()).any(|at| self.is_later_batch(&bytes[at..])),
            };
        if torn_or_whole { Ok(()) } else { Err((offset, flaw.to_string())) }
    }

    fn is_later_batch(&self, bytes: &[u8]) -> bool {
        frame::payload(bytes).is_ok_and(|mut payload| {
            codec::decode_next::<Batch>(&mut payload).is_ok_and(|batch| batch.0 > self.next)
        })
    }

    fn batch(&mut self, mut payload: &[u8]) -> Result<(), Box<dyn std::error::Error>> {
        let batch: Batch = codec::decode_next(&mut payload)?;
        if batch.0 != self.next {
            return Err(format!("batch {} stands where batch {} belongs", batch.0, self.next).into());
        }
        while !payload.is_empty() {
            let (id, record) = codec::decode_next(&mut payload)?;
            match record {
                Record::Restate { token, label, change } => {
                    self.pins.entry(id).or_insert(batch);
                    let stored = self.replicas.entry(id).or_insert_with(|| Stored {
                        token,
                        label,
                        log: Log::default(),
                    });
                    stored.log.apply(&change)?;
                }
                Record::Change(change) => {
                    self.replicas.get_mut(&id).map(|stored| stored.log.apply(&change)).transpose()?;
                }
                Record::Forget => {
                    self.replicas.remove(&id);
                    self.pins.remove(&id);
                }
            }
        }
        self.next = self.next.checked_add(1).ok_or("the batch number is out of range")?;
        Ok(())
    }
}
