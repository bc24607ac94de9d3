//! Knows which of a peer's files are still in use.
//!
//! Snapshots, states in memory, forks and transfers may all need one file, on different threads. So each holds the
//! file's id in an `Arc`, and a file is unused once only the registry does.

use std::{collections::BTreeMap, sync::Arc};

use fastrand::Rng;

use crate::{
    file::FileId,
    manifest::{Manifest, StoredTable},
};

#[derive(Default)]
pub struct FileRegistry(BTreeMap<FileId, Arc<FileId>>);

impl FileRegistry {
    /// The file is kept for as long as the result lives.
    pub fn hold(&mut self, id: FileId) -> Arc<FileId> {
        self.0.entry(id).or_insert_with(|| Arc::new(id)).clone()
    }

    pub fn has(&self, id: FileId) -> bool {
        self.0.contains_key(&id)
    }

    /// Makes a manifest that has just been decoded hold its files.
    pub fn register(&mut self, manifest: &mut Manifest) {
        for StoredTable { runs, .. } in manifest.tables.values_mut().map(Arc::make_mut) {
            for slice in runs.iter_mut().flat_map(|run| &mut Arc::make_mut(run).slices) {
                slice.file.id = self.hold(*slice.file.id);
            }
        }
    }

    /// The files to remove.
    pub fn take_unused(&mut self) -> Vec<FileId> {
        self.0.extract_if(.., |_, held| Arc::strong_count(held) == 1).map(|(id, _)| id).collect()
    }

    pub(crate) fn new_file(&mut self, rng: &mut Rng) -> Arc<FileId> {
        self.hold(FileId(rng.u64(..)))
    }
}
