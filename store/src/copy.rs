//! Copies another member's tables, and only those records that are lacking.
//!
//! Members flush and merge at different times, so they share no files. But each record has the position in the log at
//! which it was flushed. So a member whose keys are complete up to some position needs only the later records, which it
//! puts on top of its own. It keeps that position for each range of keys. This one mechanism serves a new member, one
//! that has been away, one with a damaged file, and a transfer that goes on from another source.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use fastrand::Rng;
use momonga_base::{SnapshotId, planted};
use serde::{Deserialize, Serialize};

use crate::{
    block::Block,
    cursor::Cursor,
    file::FileId,
    job::{Job, JobResult},
    manifest::{Manifest, Run, Slice, TableId},
    part::is_part,
    range::KeyRange,
    registry::FileRegistry,
    tuning::StoreTuning,
    writer::FileWriter,
};

/// "Send what has changed in this range from this position on."
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RecordRequest {
    table: TableId,
    range: KeyRange,
    since: u64,
}

/// The answer for the first keys of a request's range.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RecordBatch {
    request: RecordRequest,
    /// The first key that it does not cover.
    rest: Option<Bytes>,
    /// It has all records, since the source can no longer tell what has been deleted.
    is_whole: bool,
    written_at: u64,
    records: Bytes,
}

/// What has been copied so far. It is stored, so that it outlasts a restart.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PartialCopy {
    manifest: Manifest,
    /// For each table, ranges that together are all keys.
    pieces: BTreeMap<TableId, Vec<Piece>>,
    /// It has records from a snapshot at this position, and so cannot be completed from an earlier one.
    pub least_position: u64,
    /// It began with this member's own tables.
    pub rests_on_own: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Piece {
    range: KeyRange,
    /// It has all changes below this position. Zero if it has nothing that counts.
    complete_to: u64,
    source: Option<SnapshotId>,
}

/// Completes a [`PartialCopy`] for one snapshot.
pub struct TableCopier {
    snapshot: SnapshotId,
    outline: Manifest,
    open_file: Option<OpenFile>,
}

struct OpenFile {
    /// Its range ends where the records so far do.
    covered: RecordRequest,
    is_whole: bool,
    written_at: u64,
    /// `None` while a job has it.
    writer: Option<FileWriter>,
}

impl RecordRequest {
    /// Whether the member that asks has nothing of the range.
    pub fn is_for_all(&self) -> bool {
        self.since == 0
    }

    /// `None` if there is no such table.
    pub fn job(&self, manifest: &Manifest, tuning: StoreTuning) -> Option<Job> {
        let (runs, is_whole) = (&manifest.tables.get(&self.table)?.runs, self.needs_whole(manifest)?);
        let first = if is_whole { 0 } else { runs.partition_point(|run| run.position <= self.since) };
        let cursor = Cursor::new(&[], &runs[first..], self.range.clone());
        Some(Job::read(cursor, (!is_whole).then_some(self.since), tuning.step_bytes))
    }

    /// `manifest` is the one that the job was made for.
    pub fn answer(self, manifest: &Manifest, result: JobResult) -> Option<RecordBatch> {
        let JobResult::Read { records, rest } = result else { return None };
        let written_at = manifest.tables.get(&self.table)?.runs.last().map_or(0, |run| run.written_at);
        Some(RecordBatch { is_whole: self.needs_whole(manifest)?, request: self, rest, written_at, records })
    }

    fn needs_whole(&self, manifest: &Manifest) -> Option<bool> {
        let lacks_tombstones = self.since < manifest.tables.get(&self.table)?.tombstones_from;
        Some(self.is_for_all() || lacks_tombstones && !planted("copy-changes-without-their-deletes"))
    }
}

impl RecordBatch {
    pub fn bytes(&self) -> usize {
        self.records.len()
    }

    /// `None` unless it is a range of the request that has all its records.
    fn covered(&self) -> Option<KeyRange> {
        let end = self.rest.clone().or(self.request.range.end.clone());
        let covered = KeyRange { start: self.request.range.start.clone(), end };
        let block = Block(self.records.clone());
        let is_sound = block.is_well_formed() && block.records().all(|record| covered.contains(record.key));
        covered.intersection(&self.request.range).filter(|common| is_sound && *common == covered)
    }
}

impl PartialCopy {
    /// Begins with the tables of this member's snapshot at `position`.
    pub fn of_own(manifest: &Manifest, position: u64) -> Self {
        let mut copy = Self {
            manifest: manifest.clone(),
            least_position: position,
            rests_on_own: true,
            ..Self::default()
        };
        for (id, table) in &manifest.tables {
            copy.manifest.table_mut(*id).abandon_merges();
            let complete_to = table.position.min(manifest.sound_to);
            copy.pieces.insert(*id, vec![Piece { complete_to, ..Piece::default() }]);
        }
        copy
    }

    pub fn manifest(&self) -> &Manifest {
        &self.manifest
    }

    pub fn register(&mut self, registry: &mut FileRegistry) {
        registry.register(&mut self.manifest);
    }

    /// Does without a damaged file. Its keys go back to how the older runs have them.
    pub fn drop_file(&mut self, file: FileId) {
        let find = |manifest: &Manifest| {
            let runs = manifest
                .tables
                .iter()
                .flat_map(|(id, table)| table.runs.iter().enumerate().map(move |run| (id, run)));
            let mut slices =
                runs.flat_map(|(id, (index, run))| run.slices.iter().map(move |slice| (*id, index, slice)));
            slices
                .find(|(.., slice)| *slice.file.id == file)
                .map(|(id, index, slice)| (id, index, slice.range.clone()))
        };
        while let Some((id, index, range)) = find(&self.manifest) {
            let table = self.manifest.table_mut(id);
            let since = table.runs[index..].iter().map(|run| run.since).min().unwrap_or(0);
            table.cut(index, &range);
            self.change_pieces(id, &range, |piece| (piece.complete_to.min(since), None));
        }
    }

    /// `change` returns how far a piece is complete now, and its source.
    fn change_pieces(
        &mut self,
        id: TableId,
        range: &KeyRange,
        change: impl Fn(&Piece) -> (u64, Option<SnapshotId>),
    ) {
        let (pieces, mut changed) = (self.pieces.entry(id).or_default(), Vec::new());
        for piece in pieces.iter() {
            let (complete_to, source) = change(piece);
            changed.extend(piece.range.intersection(range).map(|range| Piece { range, complete_to, source }));
            changed.extend(piece.range.without(range).map(|range| Piece { range, ..*piece }));
        }
        changed.sort_by(|one, other| one.range.start.cmp(&other.range.start));
        changed.dedup_by(|next, piece| {
            let is_alike = (next.complete_to, next.source) == (piece.complete_to, piece.source);
            if is_alike {
                piece.range.end = next.range.end.take();
            }
            is_alike
        });
        *pieces = changed;
    }
}

impl TableCopier {
    /// `outline` is the [`Manifest::outline`] of the snapshot. What cannot be of use for that is dropped from the copy.
    pub fn new(snapshot: SnapshotId, outline: Manifest, copy: &mut PartialCopy) -> Self {
        if copy.manifest.history != outline.history || copy.least_position > snapshot.position {
            *copy = PartialCopy::default();
            copy.manifest.history = outline.history;
        }
        copy.manifest.tables.retain(|id, _| outline.tables.contains_key(id));
        copy.pieces.retain(|id, _| outline.tables.contains_key(id));
        outline
            .tables
            .keys()
            .for_each(|id| _ = copy.pieces.entry(*id).or_insert_with(|| vec![Piece::default()]));
        Self { snapshot, outline, open_file: None }
    }

    /// `None` once the copy is complete. What is lacking altogether comes first.
    pub fn next_request(&self, copy: &PartialCopy) -> Option<RecordRequest> {
        let lacking = self.outline.tables.iter().flat_map(|(id, table)| {
            let is_lacking =
                |it: &&Piece| it.complete_to < table.position && it.source != Some(self.snapshot);
            let request =
                |it: &Piece| RecordRequest { table: *id, range: it.range.clone(), since: it.complete_to };
            copy.pieces.get(id).into_iter().flatten().filter(is_lacking).map(request)
        });
        let Some(OpenFile { covered, .. }) = &self.open_file else {
            return lacking.min_by_key(|request| !request.is_for_all());
        };
        let rest = KeyRange::starting_at(covered.range.end.clone()?);
        let begun = { lacking }.find(|it| it.table == covered.table && it.range.contains(&rest.start))?;
        Some(RecordRequest { range: begun.range.intersection(&rest)?, ..begun })
    }

    /// The job that writes the records, or `None` if they are not the ones that come next.
    pub fn handle_batch(
        &mut self,
        copy: &PartialCopy,
        batch: RecordBatch,
        (tuning, registry, rng): (StoreTuning, &mut FileRegistry, &mut Rng),
    ) -> Option<Job> {
        self.next_request(copy).filter(|next| *next == batch.request)?;
        let (range, table_bytes) =
            (batch.covered()?, self.outline.tables.get(&batch.request.table)?.live_bytes);
        if self.open_file.take_if(|file| file.is_whole != batch.is_whole).is_some() {
            // The source has dropped tombstones meanwhile, so this file is begun again.
            return None;
        }
        let file = self.open_file.get_or_insert_with(|| OpenFile {
            covered: batch.request,
            is_whole: batch.is_whole,
            written_at: batch.written_at,
            writer: Some(FileWriter::new(registry.new_file(rng), tuning.block_bytes)),
        });
        file.covered.range.end = range.end;
        let writer = file.writer.take()?;
        let is_full = writer.bytes() + batch.records.len() as u64 >= tuning.file_bytes(table_bytes);
        let finishes = batch.rest.is_none_or(|rest| is_full && !is_part(&rest));
        Some(Job::append(writer, Block(batch.records), finishes))
    }

    /// Returns whether the copy has changed.
    pub fn handle_job(&mut self, copy: &mut PartialCopy, result: JobResult) -> bool {
        let file = match (result, &mut self.open_file) {
            (JobResult::Appended(writer), Some(open)) => {
                open.writer = Some(*writer);
                return false;
            }
            (JobResult::Written(written), _) => written.file,
            _ => return false,
        };
        let Some(OpenFile { covered, is_whole, written_at, .. }) = self.open_file.take() else {
            return false;
        };
        let RecordRequest { table: id, range, since } = covered;
        let Some(position) = self.outline.tables.get(&id).map(|table| table.position) else { return false };
        let table = copy.manifest.table_mut(id);
        if is_whole {
            table.cut(0, &range);
            table.tombstones_from = table.tombstones_from.max(position);
        }
        let slices = Vec::from_iter(file.map(|file| Slice { file, range: range.clone() }));
        let mut run =
            Run { since: if is_whole { 0 } else { since }, position, written_at, slices, merging: None };
        let is_continued = |top: &mut Arc<Run>| {
            (top.since, top.position, top.written_at) == (run.since, position, written_at)
                && top.slices.last().is_some_and(|last| last.range.ends_by(&range.start))
        };
        if let Some(top) = table.runs.pop_if(is_continued) {
            run.slices.splice(..0, top.slices.iter().cloned());
        }
        table.push(run);
        copy.least_position = self.snapshot.position;
        copy.change_pieces(id, &range, |_| (position.min(self.outline.sound_to), Some(self.snapshot)));
        true
    }

    /// Gives up the file that is being written.
    pub fn abandon_file(&mut self) {
        self.open_file = None;
    }

    /// The manifest of a complete copy.
    pub fn finish(&self, copy: &PartialCopy, edition: u64) -> Manifest {
        let mut manifest = Manifest { edition, tables: copy.manifest.tables.clone(), ..self.outline };
        for (id, source) in &self.outline.tables {
            let table = manifest.table_mut(*id);
            (table.position, table.live_bytes, table.lifetime) =
                (source.position, source.live_bytes, source.lifetime);
        }
        manifest
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn it_keeps_its_layout() {
        momonga_base::layout::check::<super::PartialCopy>("copy");
    }
}
