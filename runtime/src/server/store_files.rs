//! Keeps the files of the store open, since a lookup that had to open one would take twice as long.

use std::{
    collections::HashMap,
    fs::File,
    io,
    path::Path,
    sync::{Arc, Mutex},
};

use momonga_model::sync::lock;

/// Enough for 16 GiB. Beyond that, some lookups do open their file.
const MAX_FILES: usize = 256;

/// All threads of a peer share one, so that the one that removes a file can close it, which gives its space back.
#[derive(Clone, Default)]
pub(super) struct StoreFiles(Arc<Mutex<HashMap<String, Arc<ReadableFile>>>>);

pub(super) struct ReadableFile {
    pub file: File,
    pub length: u64,
}

impl ReadableFile {
    pub fn open(path: &Path) -> io::Result<Arc<Self>> {
        let file = File::open(path)?;
        Ok(Arc::new(Self { length: file.metadata()?.len(), file }))
    }
}

impl StoreFiles {
    /// Only for a file that no longer changes.
    pub fn get(
        &self,
        name: &str,
        open: impl FnOnce() -> io::Result<Arc<ReadableFile>>,
    ) -> io::Result<Arc<ReadableFile>> {
        if let Some(file) = lock(&self.0).get(name) {
            return Ok(file.clone());
        }
        let (file, mut files) = (open()?, lock(&self.0));
        if files.len() >= MAX_FILES {
            // Any will do, and the order of a hash map is random.
            files.extract_if(|_, _| true).next();
        }
        files.insert(name.to_owned(), file.clone());
        Ok(file)
    }

    pub fn close(&self, name: &str) {
        lock(&self.0).remove(name);
    }
}
