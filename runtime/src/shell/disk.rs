//! The data folder as a [`Disk`].

use std::{
    fs::{self, File, OpenOptions},
    io::{self, Read, Seek, SeekFrom, Write},
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::Weak,
    thread,
    time::{Duration, SystemTime},
};

use momonga_base::disk::Disk;

/// Every file may hold secrets or users' data.
const OWNER_ONLY: u32 = 0o600;
const ROOM_POLL: Duration = Duration::from_millis(100);

pub(super) struct FolderDisk {
    path: PathBuf,
    /// The file last written. It stays open, so that a sync reports the errors of those very writes.
    current: Option<(String, File)>,
    /// While this lives, a full disk is waited out.
    patience: Weak<()>,
}

impl FolderDisk {
    pub fn new(path: &Path) -> Self {
        Self { path: path.to_owned(), current: None, patience: Weak::new() }
    }

    pub fn patient(path: &Path, patience: Weak<()>) -> Self {
        Self { patience, ..Self::new(path) }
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

    fn birthmark(&mut self, file: &str) -> io::Result<u64> {
        let metadata = fs::metadata(self.path.join(file))?;
        // Inode numbers are used again, and on some file systems do not outlast a mount. So they come second.
        let birth = metadata.created().ok().and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok());
        Ok(birth.filter(|birth| !birth.is_zero()).map_or(metadata.ino(), |birth| birth.as_nanos() as u64))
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
        let mut options = OpenOptions::new();
        options.write(true).create(true).truncate(true).mode(OWNER_ONLY);
        let created = with_room(&self.patience, file, || options.open(self.path.join(file)))?;
        self.current = Some((file.to_owned(), created));
        Ok(())
    }

    fn append(&mut self, file: &str, bytes: &[u8]) -> io::Result<()> {
        let patience = self.patience.clone();
        write_patiently(&patience, file, self.writable(file)?, bytes)
    }

    fn sync(&mut self, file: &str) -> io::Result<()> {
        self.writable(file)?.sync_data()
    }

    fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        self.current = None;
        with_room(&self.patience, to, || fs::rename(self.path.join(from), self.path.join(to)))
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

fn write_patiently(
    patience: &Weak<()>,
    name: &str,
    file: &mut impl Write,
    mut bytes: &[u8],
) -> io::Result<()> {
    while !bytes.is_empty() {
        match with_room(patience, name, || file.write(bytes)) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(written) => bytes = &bytes[written..],
            Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
            Err(cause) => return Err(cause),
        }
    }
    Ok(())
}

/// Repeats a call that a full disk has refused outright. Never for a sync, which may have dropped the data.
fn with_room<T>(patience: &Weak<()>, file: &str, mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let is_full =
        |cause: &io::Error| matches!(cause.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded);
    let mut has_waited = false;
    loop {
        match call() {
            Err(cause) if is_full(&cause) && patience.strong_count() > 0 => {
                if !std::mem::replace(&mut has_waited, true) {
                    tracing::error!(%file, %cause, "the disk is full; this peer acknowledges nothing until there is room");
                }
                thread::sleep(ROOM_POLL);
            }
            result => {
                if has_waited && result.is_ok() {
                    tracing::info!("the disk has room again");
                }
                return result;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    /// Takes two bytes at every other call.
    #[derive(Default)]
    struct Cramped {
        bytes: Vec<u8>,
        is_full: bool,
    }

    impl Write for Cramped {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.is_full = !self.is_full;
            if self.is_full {
                Err(io::ErrorKind::StorageFull.into())
            } else {
                self.bytes.write(&bytes[..bytes.len().min(2)])
            }
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    #[test]
    fn a_full_disk_is_waited_out_until_the_peer_stops() {
        let (running, mut file) = (Arc::new(()), Cramped::default());
        let patience = Arc::downgrade(&running);
        write_patiently(&patience, "log", &mut file, b"abc").unwrap();
        drop(running);
        let refusal = write_patiently(&patience, "log", &mut file, b"def").unwrap_err();
        assert_eq!((refusal.kind(), &file.bytes[..]), (io::ErrorKind::StorageFull, &b"abc"[..]));
    }
}
