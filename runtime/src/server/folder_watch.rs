//! Notices files that disappear from the folder of a running peer.
//!
//! It runs on the one thread that removes files. So a file that it has seen, and is gone unannounced, was taken by
//! somebody else.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs, io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use momonga_base::disk::{Disk, DiskOperation};
use momonga_node::{Fatal, FileRole};

use crate::server::{folder::IDENTITY, spare};

const INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct FolderWatch {
    path: PathBuf,
    /// The log and the identity, each file with its inode and its length.
    essential: BTreeMap<String, (u64, u64)>,
    snapshots: BTreeSet<String>,
    last_look: Option<Instant>,
}

impl FolderWatch {
    pub fn new(path: &Path) -> Self {
        Self {
            path: path.to_owned(),
            essential: BTreeMap::new(),
            snapshots: BTreeSet::new(),
            last_look: None,
        }
    }

    /// To be told of each operation that this thread has performed.
    pub fn note(&mut self, operation: &DiskOperation) {
        match operation {
            DiskOperation::Remove { file } => {
                self.essential.remove(file);
                self.snapshots.remove(file);
            }
            DiskOperation::Draft { file, last: true, .. }
                if FileRole::of(file) == Some(FileRole::Snapshot) =>
            {
                self.snapshots.insert(file.clone());
            }
            _ => {}
        }
    }

    /// Returns the snapshots that are gone. Does nothing if it has looked a moment ago.
    pub fn look(&mut self, disk: &mut dyn Disk) -> Result<Vec<String>, Fatal> {
        if self.last_look.is_some_and(|last| last.elapsed() < INTERVAL) {
            return Ok(Vec::new());
        }
        self.last_look = Some(Instant::now());
        self.check(IDENTITY)?;
        let mut snapshots = BTreeSet::new();
        let mut logs = BTreeSet::from_iter(self.essential.keys().cloned());
        for file in disk.list()? {
            match FileRole::of(&file) {
                Some(FileRole::Log) => _ = logs.insert(file),
                Some(FileRole::Snapshot) => _ = snapshots.insert(file),
                None => {}
            }
        }
        logs.iter().try_for_each(|file| self.check(file))?;
        disk.free_bytes().into_iter().for_each(|free_bytes| spare::adjust(&self.path, free_bytes));
        let known = std::mem::replace(&mut self.snapshots, snapshots);
        Ok(known.difference(&self.snapshots).cloned().collect())
    }

    /// Fails unless it is the same file as before, and no shorter.
    fn check(&mut self, file: &str) -> Result<(), Fatal> {
        let (inode, length) = match fs::metadata(self.path.join(file)) {
            Ok(found) => (found.ino(), found.len()),
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
                return Err(Fatal::FileLost(file.to_owned()));
            }
            // A disk that fails shows in the next write.
            Err(_) => return Ok(()),
        };
        match self.essential.insert(file.to_owned(), (inode, length)) {
            Some(before) if before.0 != inode || before.1 > length => Err(Fatal::FileLost(file.to_owned())),
            _ => Ok(()),
        }
    }
}
