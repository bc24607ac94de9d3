//! Merges runs, so that lookups have few to try, and overwritten or deleted records give their space back.
//!
//! Runs of about one size are merged four at a time, so a record is written again once for each fourfold growth of its
//! table. A merge goes file by file, and each file takes the place of its input at once. So it needs little room, goes
//! on after a restart, and lets a more urgent merge come between.

use std::sync::Arc;

use fastrand::Rng;

use crate::{
    cursor::Cursor,
    job::{FileFilling, Job, WrittenFile},
    manifest::{Manifest, Run, Slice, StoredTable, TableId},
    range::KeyRange,
    registry::FileRegistry,
    tuning::StoreTuning,
    writer::FileWriter,
};

/// A run is merged with the newer ones once those are so many times its size.
const GROWTH: u64 = 3;
/// All runs are merged once they waste as much as one would take, or on a disk that is nearly full, this share of that.
const LEAST_WASTE_SHARE: u64 = 32;
/// Records that expire are merged only with those from the same part of a lifetime, so that whole runs expire.
const PARTS_PER_LIFETIME: u64 = 4;

#[derive(Clone, Copy, Default)]
pub struct MergePolicy {
    /// No merge begins that would drop any.
    pub keeps_tombstones: bool,
    pub is_short_of_room: bool,
}

/// The writing of one file of a merge.
pub struct Merge {
    table: TableId,
    /// Where the input begins among the table's runs.
    first: usize,
    input: Vec<Arc<Run>>,
    /// What earlier files have made of the output.
    output: Option<Arc<Run>>,
    file_bytes: u64,
    /// Of the table.
    live_bytes: u64,
}

impl Merge {
    /// The most urgent one.
    pub fn plan(manifest: &Manifest, tuning: StoreTuning, policy: MergePolicy) -> Option<Self> {
        let plan = |(id, table): (&TableId, &Arc<StoredTable>)| {
            let (first, end) = choose_input(table, policy)?;
            let output = table.runs.get(end).filter(|run| run.merging.is_some()).cloned();
            let (input, file_bytes) =
                (table.runs[first..end].to_vec(), tuning.file_bytes(table.file_bytes()));
            Some(Self { table: *id, first, input, output, file_bytes, live_bytes: table.live_bytes })
        };
        manifest.tables.iter().filter_map(plan).min_by_key(Self::input_bytes)
    }

    /// About the most by which merges of these tables can make their files grow for a while.
    pub fn room_needed(manifest: &Manifest, tuning: StoreTuning) -> u64 {
        let needed = |table: &Arc<StoredTable>| {
            (tuning.file_bytes(table.file_bytes()) * (table.runs.len() as u64 + 1)).min(table.live_bytes)
        };
        manifest.tables.values().map(needed).max().unwrap_or(0)
    }

    /// About the most that it writes.
    pub fn bytes(&self) -> u64 {
        let kept_bytes = if self.first == 0 { self.live_bytes } else { u64::MAX };
        self.file_bytes.min(self.input_bytes()).min(kept_bytes)
    }

    pub fn job(&self, tuning: StoreTuning, registry: &mut FileRegistry, rng: &mut Rng) -> Job {
        Job::fill(FileFilling {
            cursor: Cursor::new(&[], &self.input, KeyRange::default()),
            keeps_tombstones: self.first > 0,
            latest_dropped: 0,
            writer: FileWriter::new(registry.new_file(rng), tuning.block_bytes),
            step_bytes: tuning.step_bytes,
            file_bytes: self.file_bytes,
        })
    }

    /// The manifest with the file in place of its input, or `None` if that has changed meanwhile.
    pub fn finish(
        self,
        manifest: &Manifest,
        WrittenFile { file, rest, latest_dropped }: WrittenFile,
    ) -> Option<Manifest> {
        let replaced = self.first..self.first + self.input.len() + usize::from(self.output.is_some());
        let found = manifest.tables.get(&self.table)?.runs.get(replaced.clone())?;
        if !found
            .iter()
            .zip(self.input.iter().chain(&self.output))
            .all(|(found, run)| Arc::ptr_eq(found, run))
        {
            return None;
        }
        let (oldest, newest) = (self.input.iter().map(|run| run.since).min()?, self.input.last()?);
        let mut output = match self.output {
            Some(output) => Arc::unwrap_or_clone(output),
            None => Run { since: oldest, slices: Vec::new(), ..**newest },
        };
        let start = output.slices.last().and_then(|slice| slice.range.end.clone()).unwrap_or_default();
        let range = KeyRange { start, end: rest };
        output.slices.extend(file.map(|file| Slice { file, range: range.clone() }));

        let mut runs = self.input;
        runs.iter_mut().for_each(|run| Arc::make_mut(run).cut(&range));
        runs.retain(|run| !run.slices.is_empty());
        output.merging = Some(runs.len()).filter(|count| *count > 0);
        let mut manifest = manifest.clone();
        let table = manifest.table_mut(self.table);
        table.tombstones_from = table.tombstones_from.max(latest_dropped);
        runs.extend((!output.slices.is_empty()).then(|| Arc::new(output)));
        table.runs.splice(replaced, runs);
        Some(manifest)
    }

    fn input_bytes(&self) -> u64 {
        self.input.iter().map(|run| run.file_bytes()).sum()
    }
}

/// Where the input begins and ends among the runs.
fn choose_input(table: &StoredTable, policy: MergePolicy) -> Option<(usize, usize)> {
    let (runs, end) = (&table.runs, table.runs.len());
    let under_way =
        (0..end).rev().find_map(|output| Some((output.checked_sub(runs[output].merging?)?, output)));
    let least = under_way.map_or(usize::from(policy.keeps_tombstones), |(_, output)| output + 1);
    let most_waste = table.live_bytes / if policy.is_short_of_room { LEAST_WASTE_SHARE } else { 1 };
    let is_bloated = table.lifetime.is_none() && table.record_bytes() > table.live_bytes + most_waste;
    if least == 0 && end > 1 && is_bloated {
        return Some((0, end));
    }
    let part = |run: &Run| table.lifetime.map(|it| run.written_at / (it / PARTS_PER_LIFETIME).max(1));
    let (mut first, mut newer_bytes) = (None, 0);
    for index in (least..end).rev().take_while(|index| part(&runs[*index]) == part(&runs[end - 1])) {
        let bytes = runs[index].file_bytes();
        // Runs that were flushed alike differ a little in size.
        first = Some(index).filter(|_| newer_bytes >= GROWTH * (bytes - bytes / 8)).or(first);
        newer_bytes += bytes;
    }
    // No more runs will come to a part that is over.
    let mut start = least;
    let mut parts = runs[least.min(end)..].chunk_by(|one, next| part(one) == part(next)).map(|runs| {
        start += runs.len();
        (start - runs.len(), start)
    });
    first
        .map(|first| (first, end))
        .or(under_way)
        .or_else(|| parts.find(|part| part.1 < end && part.1 - part.0 > 1))
}
