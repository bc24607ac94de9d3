//! The data folder as a [`Disk`].

use std::{
    fs::{self, File, OpenOptions},
    io::{self, Read, Seek, SeekFrom, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use momonga_base::disk::Disk;

/// Every file may hold secrets or users' data.
const OWNER_ONLY: u32 = 0o600;

pub(super) struct FolderDisk {
    path: PathBuf,
    /// The file last written. It stays open, so that a sync reports the errors of those very writes.
    current: Option<(String, File)>,
}

impl FolderDisk {
    pub fn new(path: &Path) -> Self {
        Self { path: path.to_owned(), current: None }
    }

    fn writable(&mut self, name: &str) -> io::Result<&mut File> {
        let open = match self.current.take().filter(|(current, _)| current == name) {
            Some(open) => open,
            None => (name.to_owned(), OpenOptions::new().append(true).open(self.path.join(name))?),
        };
        Ok(&mut self.current.insert(open).1)
    }
}

impl Disk for FolderDisk {
    fn list(&mut self) -> io::Result<Vec<String>> {
        fs::read_dir(&self.path)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    fn size(&mut self, file: &str) -> io::Result<u64> {
        Ok(fs::metadata(self.path.join(file))?.len())
    }

    fn read(&mut self, file: &str, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let mut file = File::open(self.path.join(file))?;
        let available = file.metadata()?.len().saturating_sub(offset).min(length as u64);
        let mut bytes = vec![0; available as usize];
        if available > 0 {
            file.seek(SeekFrom::Start(offset))?;
            file.read_exact(&mut bytes)?;
        }
        Ok(bytes)
    }

    fn create(&mut self, file: &str) -> io::Result<()> {
        let created = OpenOptions::new()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(OWNER_ONLY)
            .open(self.path.join(file))?;
        self.current = Some((file.to_owned(), created));
        Ok(())
    }

    fn append(&mut self, file: &str, bytes: &[u8]) -> io::Result<()> {
        self.writable(file)?.write_all(bytes)
    }

    fn sync(&mut self, file: &str) -> io::Result<()> {
        self.writable(file)?.sync_data()
    }

    fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        self.current = None;
        fs::rename(self.path.join(from), self.path.join(to))
    }

    fn remove(&mut self, file: &str) -> io::Result<()> {
        self.current = None;
        fs::remove_file(self.path.join(file))
            .or_else(|cause| if cause.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(cause) })
    }

    fn sync_folder(&mut self) -> io::Result<()> {
        File::open(&self.path)?.sync_all()
    }
}
