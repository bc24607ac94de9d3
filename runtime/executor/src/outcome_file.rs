//! The file in which a leader notes the digests of an entry before it replies.
//!
//! The log gets them only with a later entry. If the process is killed before that, this file is all that tells other
//! code what was acknowledged. It is never synced: it outlasts the process, but not a power cut.

use std::{
    collections::{BTreeMap, VecDeque},
    io,
};

use momonga_base::{Format, VirtualPeerId, disk::Disk, frame};
use momonga_model::provenance::EntryDigests;
use serde::{Deserialize, Serialize};

use crate::output::{ApplyOutput, Finished, WorkResult};

const PREFIX: &str = "outcomes-";
/// Once a file has grown by this much, what is still unconfirmed moves to a new one.
const GROWTH_BYTES: u64 = 1 << 20;

/// What one run has acknowledged in one shard, and has not seen confirmed.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Acknowledged {
    pub incarnation: u64,
    pub digests: VecDeque<EntryDigests>,
}

impl Acknowledged {
    pub fn drop_confirmed(&mut self, confirmed: u64) {
        while self.digests.pop_front_if(|digests| digests.position < confirmed).is_some() {}
    }

    /// Returns whether they are new. If an entry has run twice, it is the first outcome that may have been told.
    pub fn add(&mut self, incarnation: u64, digests: &EntryDigests) -> bool {
        // A run acknowledges nothing until all entries from before it are confirmed.
        if incarnation > self.incarnation {
            *self = Self { incarnation, digests: VecDeque::new() };
        }
        let is_new = incarnation == self.incarnation
            && self.digests.back().is_none_or(|last| last.position < digests.position);
        self.digests.extend(is_new.then(|| digests.clone()));
        is_new
    }
}

#[derive(Serialize, Deserialize)]
struct OutcomeRecord {
    id: VirtualPeerId,
    incarnation: u64,
    confirmed: u64,
    digests: Vec<EntryDigests>,
}

/// Each executor has its own.
#[derive(Default)]
pub struct OutcomeFile {
    shards: BTreeMap<VirtualPeerId, Acknowledged>,
    /// `None` before the first write, and after one that has failed.
    open: Option<OpenFile>,
    /// The last file that was written whole.
    last_name: Option<String>,
    files_made: u64,
}

struct OpenFile {
    name: String,
    bytes: u64,
    max_bytes: u64,
}

impl OutcomeFile {
    /// Notes the digests of the entries that this run may acknowledge, all in one write, and marks the results if that
    /// has worked. Call it before the node gets them.
    pub fn record(&mut self, disk: &mut dyn Disk, results: &mut [&mut Finished]) {
        let records = Vec::from_iter(results.iter().filter_map(|finished| self.note(finished)));
        if let Some(latest) = records.last() {
            let written = match self.open.take().filter(|open| open.bytes < open.max_bytes) {
                Some(open) => append(disk, open, &encode(&records)),
                None => self.begin_file(disk, latest),
            };
            // The replies then wait for the log, which is slower but as safe.
            self.open = written.inspect_err(|cause| tracing::debug!(%cause, "cannot write digests")).ok();
        }
        for finished in results {
            if let Ok(WorkResult::Applied { output, .. }) = &mut finished.result {
                output.is_recorded = self.open.is_some();
            }
        }
    }

    /// Returns what is new in this result.
    fn note(&mut self, finished: &Finished) -> Option<OutcomeRecord> {
        let id = finished.id;
        let (confirmed, ApplyOutput { run, ran, .. }) = match &finished.result {
            Ok(WorkResult::Applied { summary, output, .. }) => (summary.confirmed, &**output),
            Ok(WorkResult::Dropped) => return self.shards.remove(&id).and(None),
            _ => return None,
        };
        let run = (*run)?;
        let (incarnation, mut digests) = (run.incarnation, Vec::new());
        let acknowledged = self.shards.entry(id).or_default();
        acknowledged.drop_confirmed(confirmed);
        for entry in ran.iter().filter(|it| it.is_acknowledged_by(run, confirmed)) {
            digests.extend(acknowledged.add(incarnation, &entry.digests).then(|| entry.digests.clone()));
        }
        (!digests.is_empty()).then_some(OutcomeRecord { id, incarnation, confirmed, digests })
    }

    /// A shard stays with one executor, so its id keeps the names of their files apart.
    fn begin_file(&mut self, disk: &mut dyn Disk, latest: &OutcomeRecord) -> io::Result<OpenFile> {
        self.shards.retain(|_, acknowledged| !acknowledged.digests.is_empty());
        let mut bytes = Vec::new();
        for (&id, Acknowledged { incarnation, digests }) in &self.shards {
            let (incarnation, confirmed) = (*incarnation, digests.front().map_or(0, |first| first.position));
            let record = OutcomeRecord { id, incarnation, confirmed, digests: digests.clone().into() };
            bytes.extend(encode(&[record]));
        }
        self.files_made += 1;
        let OutcomeRecord { id: VirtualPeerId { service, shard }, incarnation, .. } = latest;
        let name = format!("{PREFIX}{incarnation:x}-{service:x}-{shard:x}-{:x}", self.files_made);
        let empty =
            OpenFile { name: name.clone(), bytes: 0, max_bytes: 2 * bytes.len() as u64 + GROWTH_BYTES };
        let written = disk.create(&name).and_then(|()| append(disk, empty, &bytes));
        let needless = if written.is_ok() { self.last_name.replace(name) } else { Some(name) };
        // The next start removes any that is left.
        _ = needless.map(|file| disk.remove(&file));
        written
    }
}

fn encode(records: &[OutcomeRecord]) -> Vec<u8> {
    frame::encode_in(Format::SECOND, &records)
}

fn append(disk: &mut dyn Disk, file: OpenFile, bytes: &[u8]) -> io::Result<OpenFile> {
    disk.write(&file.name, file.bytes, bytes)?;
    Ok(OpenFile { bytes: file.bytes + bytes.len() as u64, ..file })
}

/// What earlier runs have left in their files.
pub struct FoundOutcomes {
    pub files: Vec<String>,
    /// A file has a flaw that is more than a write cut short.
    pub is_damaged: bool,
}

/// Reads all such files, and adds what they say to `shards`.
pub fn read_outcome_files(
    disk: &mut dyn Disk,
    shards: &mut BTreeMap<VirtualPeerId, Acknowledged>,
) -> io::Result<FoundOutcomes> {
    let files: Vec<_> = disk.list()?.into_iter().filter(|file| file.starts_with(PREFIX)).collect();
    let (mut records, mut is_damaged) = (Vec::<OutcomeRecord>::new(), false);
    for file in &files {
        let size = disk.size(file)?;
        let bytes = disk.read(file, 0, size as usize)?;
        let mut rest = &bytes[..];
        loop {
            match frame::size(rest).and_then(|size| Ok((size, frame::decode::<Vec<_>>(rest)?))) {
                Ok((size, written)) => {
                    records.extend(written);
                    rest = &rest[size..];
                }
                Err(flaw) => break is_damaged |= !matches!(flaw, frame::Error::Incomplete),
            }
        }
    }
    records.sort_by_key(|record| (record.incarnation, record.digests.first().map(|first| first.position)));
    for OutcomeRecord { id, incarnation, confirmed, digests } in records {
        let acknowledged = shards.entry(id).or_default();
        digests.iter().for_each(|digests| _ = acknowledged.add(incarnation, digests));
        if incarnation == acknowledged.incarnation {
            acknowledged.drop_confirmed(confirmed);
        }
    }
    Ok(FoundOutcomes { files, is_damaged })
}

#[cfg(test)]
mod tests {
    use momonga_base::{PeerId, disk::MemoryDisk};
    use momonga_model::{
        program::Build,
        provenance::{Author, PeerRun},
    };

    use super::*;
    use crate::{output::Summary, unconfirmed::RanEntry};

    const RUN: PeerRun = PeerRun { peer: PeerId(1), incarnation: 7 };
    const BUSY: VirtualPeerId = VirtualPeerId { service: 1, shard: 0 };
    const IDLE: VirtualPeerId = VirtualPeerId { service: 1, shard: 1 };

    /// Records that the entry at `position` has run. Returns whether it may be acknowledged.
    fn record(
        file: &mut OutcomeFile,
        disk: &mut MemoryDisk,
        id: VirtualPeerId,
        confirmed: u64,
        position: u64,
    ) -> bool {
        let digests = EntryDigests { position, build: Build(1), turns: vec![u64::MAX; 1000].into() };
        let ran = vec![RanEntry { author: Author { build: Build(1), acknowledger: Some(RUN) }, digests }];
        let (summary, output) = (
            Summary { confirmed, ..Summary::default() },
            ApplyOutput { ran, run: Some(RUN), ..ApplyOutput::default() },
        );
        let mut finished = Finished {
            id,
            generation: 0,
            result: Ok(WorkResult::Applied { position, summary, output: output.into() }),
        };
        file.record(disk, &mut [&mut finished]);
        matches!(finished.result, Ok(WorkResult::Applied { output, .. }) if output.is_recorded)
    }

    fn positions(disk: &mut MemoryDisk) -> (Vec<Vec<u64>>, usize, bool) {
        let mut shards = BTreeMap::new();
        let found = read_outcome_files(disk, &mut shards).unwrap();
        let positions = shards.values().map(|it| it.digests.iter().map(|it| it.position).collect());
        (positions.collect(), found.files.len(), found.is_damaged)
    }

    #[test]
    fn the_file_stays_small_and_keeps_all_that_is_unconfirmed() {
        let (mut file, mut disk) = (OutcomeFile::default(), MemoryDisk::default());
        assert!(record(&mut file, &mut disk, IDLE, 0, 5));
        (2..1000).for_each(|at| assert!(record(&mut file, &mut disk, BUSY, at - 1, at)));
        assert_eq!(positions(&mut disk), (vec![vec![998, 999], vec![5]], 1, false));
        assert!(disk.size(&disk.clone().list().unwrap()[0]).unwrap() < 2 * GROWTH_BYTES);
    }

    #[test]
    fn a_failed_write_is_reported_and_leaves_no_gap() {
        let (mut file, mut disk) = (OutcomeFile::default(), MemoryDisk::default());
        assert!(record(&mut file, &mut disk, BUSY, 0, 1));
        disk.fail_after(Some(0));
        assert!(!record(&mut file, &mut disk, BUSY, 0, 2));
        disk.fail_after(None);
        assert!(record(&mut file, &mut disk, BUSY, 0, 3));
        assert_eq!(positions(&mut disk), (vec![vec![1, 2, 3]], 1, false));
    }

    #[test]
    fn a_write_that_was_cut_short_is_no_damage_but_a_flipped_bit_is() {
        let (mut file, mut disk) = (OutcomeFile::default(), MemoryDisk::default());
        (1..=2).for_each(|at| assert!(record(&mut file, &mut disk, BUSY, 0, at)));
        let name = disk.list().unwrap().remove(0);
        disk.bytes_mut(&name).unwrap().pop();
        assert_eq!(positions(&mut disk), (vec![vec![1]], 1, false));
        disk.bytes_mut(&name).unwrap()[100] ^= 2;
        assert_eq!(positions(&mut disk), (vec![], 1, true));
    }

    #[test]
    fn records_keep_their_layout() {
        momonga_base::layout::check::<Vec<OutcomeRecord>>("outcome-file");
    }
}
