//! Which files make up a shard's tables, as of one of its snapshots.

use std::{collections::BTreeMap, sync::Arc};

use serde::{Deserialize, Serialize};

use crate::{
    file::{FileId, SortedFile},
    range::KeyRange,
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TableId(pub u8);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Manifest {
    /// Manifests of one edition hold the same records, though perhaps in other files. Zero is like no other.
    pub edition: u64,
    /// Changes when the outcomes of past entries do. Tables of different histories cannot be combined.
    pub history: u64,
    /// The outcomes of the entries below this position are the same on all members.
    pub sound_to: u64,
    pub(crate) tables: BTreeMap<TableId, Arc<StoredTable>>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct StoredTable {
    /// It has the changes of all entries below this position. The snapshot has the later ones.
    pub position: u64,
    /// Deletes below this position may have left no tombstone.
    pub tombstones_from: u64,
    /// About what one run of it would take.
    pub live_bytes: u64,
    /// For a table whose records expire: after how long.
    pub lifetime: Option<u64>,
    /// Oldest first.
    pub runs: Vec<Arc<Run>>,
}

/// Files whose keys do not overlap.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Run {
    /// The older runs have all changes below this position. Zero if they have none that counts.
    pub since: u64,
    /// It has no change from this position on that the snapshot lacks. No older run has a higher one.
    pub position: u64,
    /// In a table whose records expire: the time of its latest.
    pub written_at: u64,
    /// In the order of their keys.
    pub slices: Vec<Slice>,
    /// While it is the output of a merge: how many of the runs just before it are the input.
    pub merging: Option<usize>,
}

/// The part of a file that counts.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Slice {
    pub file: SortedFile,
    pub range: KeyRange,
}

impl Manifest {
    pub fn is_empty(&self) -> bool {
        self.tables.is_empty()
    }

    pub fn is_same_edition(&self, other: &Self) -> bool {
        self.edition == other.edition && self.edition != 0
    }

    pub fn file_bytes(&self) -> u64 {
        self.tables.values().map(|table| table.file_bytes()).sum()
    }

    pub fn live_bytes(&self) -> u64 {
        self.tables.values().map(|table| table.live_bytes).sum()
    }

    /// With the size of each.
    pub fn files(&self) -> impl Iterator<Item = (FileId, u64)> {
        self.tables.values().flat_map(|table| table.files()).map(|file| (*file.id, file.bytes))
    }

    pub fn has_file(&self, id: FileId) -> bool {
        self.files().any(|(file, _)| file == id)
    }

    /// All that another member must know before it asks for the records.
    #[must_use]
    pub fn outline(&self) -> Self {
        let outline = |table: &StoredTable| Arc::new(StoredTable { runs: Vec::new(), ..*table });
        Self { tables: self.tables.iter().map(|(id, table)| (*id, outline(table))).collect(), ..*self }
    }

    /// For tables that have had no change from `position` on, and that go on in another log from there.
    #[must_use]
    pub fn as_of(&self, position: u64) -> Self {
        let mut manifest = Self { sound_to: self.sound_to.min(position), ..self.clone() };
        for table in manifest.tables.values_mut().map(Arc::make_mut) {
            table.position = table.position.min(position);
            table.tombstones_from = table.tombstones_from.min(position);
            for run in table.runs.iter_mut().map(Arc::make_mut) {
                (run.since, run.position) = (run.since.min(position), run.position.min(position));
            }
        }
        manifest
    }

    pub fn remove_table(&mut self, id: TableId) {
        self.edition = 0;
        self.tables.remove(&id);
    }

    pub(crate) fn table_mut(&mut self, id: TableId) -> &mut StoredTable {
        Arc::make_mut(self.tables.entry(id).or_default())
    }
}

impl StoredTable {
    pub fn files(&self) -> impl Iterator<Item = &SortedFile> {
        self.runs.iter().flat_map(|run| &run.slices).map(|slice| &slice.file)
    }

    pub fn file_bytes(&self) -> u64 {
        self.files().map(|file| file.bytes).sum()
    }

    /// Also of those that have been overwritten or deleted.
    pub fn record_bytes(&self) -> u64 {
        self.files().map(|file| file.record_bytes).sum()
    }

    /// When the oldest run will have expired.
    pub fn next_expiry(&self) -> Option<u64> {
        Some(self.runs.first()?.written_at.saturating_add(self.lifetime?).saturating_add(1))
    }

    /// Adds a run as the newest.
    pub fn push(&mut self, mut run: Run) {
        if let Some(below) = self.runs.last() {
            (run.position, run.written_at) =
                (run.position.max(below.position), run.written_at.max(below.written_at));
        }
        self.runs.extend((!run.slices.is_empty()).then(|| Arc::new(run)));
    }

    /// Takes the range out of the runs from `first` on.
    pub fn cut(&mut self, first: usize, range: &KeyRange) {
        self.runs[first..].iter_mut().for_each(|run| Arc::make_mut(run).cut(range));
        self.abandon_merges();
    }

    /// What they have written so far stays, as ordinary runs.
    pub fn abandon_merges(&mut self) {
        self.runs
            .iter_mut()
            .filter(|run| run.merging.is_some())
            .for_each(|run| Arc::make_mut(run).merging = None);
        self.runs.retain(|run| !run.slices.is_empty());
    }
}

impl Run {
    pub fn file_bytes(&self) -> u64 {
        self.slices.iter().map(|slice| slice.file.bytes).sum()
    }

    pub fn file_for(&self, key: &[u8]) -> Option<&SortedFile> {
        let slice = self.slices.get(self.slices.partition_point(|slice| slice.range.ends_by(key)))?;
        slice.range.contains(key).then_some(&slice.file)
    }

    pub fn cut(&mut self, range: &KeyRange) {
        let rest = |Slice { file, range: whole }| {
            whole.without(range).map(move |range| Slice { file: file.clone(), range })
        };
        self.slices = self.slices.drain(..).flat_map(rest).collect();
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn it_keeps_its_layout() {
        momonga_base::layout::check::<super::Manifest>("manifest");
    }
}
