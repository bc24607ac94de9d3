//! A file that a command writes. An earlier one of that name stays until the new one is whole, and on the disk.

use std::{
    fmt::Display,
    fs::File,
    path::{Path, PathBuf},
};

use tempfile::NamedTempFile;

pub(crate) struct WholeFile<'a> {
    given: &'a Path,
    /// The new file takes the place of what a link points at, and not of the link, which may be `/dev/stdout`.
    target: PathBuf,
}

impl<'a> WholeFile<'a> {
    pub fn at(given: &'a Path) -> Result<Self, String> {
        let file = Self { given, target: given.canonicalize().unwrap_or_else(|_| given.to_owned()) };
        if given.metadata().is_ok_and(|it| !it.is_file()) {
            return Err(file.unwritable(&"it is no plain file"));
        }
        Ok(file)
    }

    /// It is deleted when it is dropped.
    pub fn draft(&self, prefix: &str) -> Result<NamedTempFile, String> {
        NamedTempFile::with_prefix_in(prefix, self.folder()).map_err(|cause| self.unwritable(&cause))
    }

    pub fn keep(&self, draft: NamedTempFile) -> Result<(), String> {
        let keep = || {
            draft.as_file().sync_all()?;
            draft.persist(&self.target)?;
            File::open(self.folder())?.sync_all()
        };
        keep().map_err(|cause| self.unwritable(&cause))
    }

    pub fn unwritable(&self, cause: &dyn Display) -> String {
        format!("{:?} cannot be written ({cause}); choose another --file", self.given)
    }

    fn folder(&self) -> &Path {
        self.target.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."))
    }
}
