//! The data folder as a [`Disk`].

use std::{
    fs,
    fs::{File, OpenOptions},
    io,
    os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::Weak,
    thread,
    time::{Duration, SystemTime},
};

use momonga_base::disk::Disk;

/// Every file may hold secrets or users' data.
const OWNER_ONLY: u32 = 0o600;
const BLOCK_BYTES: usize = 4096;
const ROOM_POLL: Duration = Duration::from_millis(100);

pub(super) struct FolderDisk {
    path: PathBuf,
    /// The file last written. It stays open, so that a sync reports the errors of those very writes.
    current: Option<(String, File)>,
    /// While this lives, a full disk is waited out.
    running: Weak<()>,
}

impl FolderDisk {
    pub fn new(path: &Path) -> Self {
        Self { path: path.to_owned(), current: None, running: Weak::new() }
    }

    pub fn waiting_for_room(path: &Path, running: Weak<()>) -> Self {
        Self { running, ..Self::new(path) }
    }

    fn writable(&mut self, name: &str) -> io::Result<&mut File> {
        let open = match self.current.take().filter(|(current, _)| current == name) {
            Some(open) => open,
            None => (name.to_owned(), OpenOptions::new().write(true).open(self.path.join(name))?),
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

    fn free_bytes(&mut self) -> Option<u64> {
        // File systems that keep no count report no blocks at all.
        let volume = rustix::fs::statvfs(&self.path).ok().filter(|volume| volume.f_blocks > 0)?;
        Some(volume.f_bavail.saturating_mul(volume.f_frsize))
    }

    fn file_id(&mut self, file: &str) -> io::Result<u64> {
        let metadata = fs::metadata(self.path.join(file))?;
        // Inode numbers are used again, and on some file systems do not outlast a mount. So they come second.
        let birth = metadata.created().ok().and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok());
        Ok(birth.filter(|birth| !birth.is_zero()).map_or(metadata.ino(), |birth| birth.as_nanos() as u64))
    }

    /// rsync leaves a file alone that has not changed since the backup, and dates the others back.
    fn has_restored_files(&mut self, since: &str) -> io::Result<bool> {
        let Ok(since) = fs::metadata(self.path.join(since))?.created() else { return Ok(false) };
        let is_restored = |file: fs::DirEntry| {
            let metadata = file.metadata().ok().filter(fs::Metadata::is_file)?;
            metadata
                .created()
                .ok()
                .filter(|born| *born > since)
                .zip(metadata.modified().ok())
                .map(|(born, modified)| modified < born)
        };
        Ok(fs::read_dir(&self.path)?.flatten().any(|file| is_restored(file) == Some(true)))
    }

    fn read(&mut self, name: &str, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let file = File::open(self.path.join(name))?;
        let mut bytes = vec![0; file.metadata()?.len().saturating_sub(offset).min(length as u64) as usize];
        read_around_bad_blocks(&mut bytes, offset, |bytes, offset| file.read_exact_at(bytes, offset))?;
        Ok(bytes)
    }

    fn create(&mut self, file: &str) -> io::Result<()> {
        let mut options = OpenOptions::new();
        options.write(true).create(true).truncate(true).mode(OWNER_ONLY);
        let created = with_room(&self.running, file, || options.open(self.path.join(file)))?;
        self.current = Some((file.to_owned(), created));
        Ok(())
    }

    fn write(&mut self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (running, file) = (self.running.clone(), self.writable(name)?);
        write_with_room(&running, name, bytes, |written, rest| file.write_at(rest, offset + written))
    }

    fn sync(&mut self, file: &str) -> io::Result<()> {
        self.writable(file)?.sync_data()
    }

    fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        self.current = None;
        with_room(&self.running, to, || fs::rename(self.path.join(from), self.path.join(to)))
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

/// Bad sectors, and any damage on a file system with checksums, show as errors. Such blocks come back
/// as bytes that fail our own checksums, and cannot be taken for a torn write.
fn read_around_bad_blocks(
    bytes: &mut [u8],
    offset: u64,
    read: impl Fn(&mut [u8], u64) -> io::Result<()>,
) -> io::Result<()> {
    let is_bad_block = |cause: &io::Error| cause.raw_os_error() == Some(rustix::io::Errno::IO.raw_os_error());
    match read(bytes, offset) {
        Err(cause) if is_bad_block(&cause) => {}
        result => return result,
    }
    for (block, offset) in bytes.chunks_mut(BLOCK_BYTES).zip((offset..).step_by(BLOCK_BYTES)) {
        match read(block, offset) {
            Err(cause) if is_bad_block(&cause) => block.fill(0xaa),
            result => result?,
        }
    }
    Ok(())
}

/// `write` is told how much has been written, and is given the rest.
fn write_with_room(
    running: &Weak<()>,
    name: &str,
    bytes: &[u8],
    mut write: impl FnMut(u64, &[u8]) -> io::Result<usize>,
) -> io::Result<()> {
    let mut done = 0;
    while done < bytes.len() {
        match with_room(running, name, || write(done as u64, &bytes[done..])) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(written) => done += written,
            Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
            Err(cause) => return Err(cause),
        }
    }
    Ok(())
}

/// Repeats a call that a full disk has refused outright. Never for a sync, which may have dropped the data.
fn with_room<T>(running: &Weak<()>, file: &str, mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let is_full =
        |cause: &io::Error| matches!(cause.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded);
    let mut has_waited = false;
    loop {
        match call() {
            Err(cause) if is_full(&cause) && running.strong_count() > 0 => {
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
    struct NearlyFullFile {
        bytes: Vec<u8>,
        is_full: bool,
    }

    impl NearlyFullFile {
        fn write(&mut self, offset: u64, bytes: &[u8]) -> io::Result<usize> {
            self.is_full = !self.is_full;
            if self.is_full {
                return Err(io::ErrorKind::StorageFull.into());
            }
            assert_eq!(offset, self.bytes.len() as u64);
            io::Write::write(&mut self.bytes, &bytes[..bytes.len().min(2)])
        }
    }

    #[test]
    fn an_unreadable_block_is_garbage_among_the_others() {
        let mut bytes = vec![0; 3 * BLOCK_BYTES];
        let read = |bytes: &mut [u8], offset| {
            bytes.fill(1);
            if (offset..offset + bytes.len() as u64).contains(&5000) {
                Err(rustix::io::Errno::IO.into())
            } else {
                Ok(())
            }
        };
        read_around_bad_blocks(&mut bytes, 0, read).unwrap();
        assert_eq!(bytes, [1, 0xaa, 1].map(|byte| [byte; BLOCK_BYTES]).concat());
    }

    #[test]
    fn a_file_that_is_older_than_its_birth_was_restored() {
        let folder = tempfile::tempdir().unwrap();
        let mut disk = FolderDisk::new(folder.path());
        disk.create("run").unwrap();
        let Ok(since) = fs::metadata(folder.path().join("run")).unwrap().created() else { return };
        let path = folder.path().join("log");
        while fs::metadata(&path).and_then(|log| log.created()).map_or(true, |born| born <= since) {
            disk.remove("log").and_then(|()| disk.create("log")).unwrap();
        }
        assert!(!disk.has_restored_files("run").unwrap());
        File::open(path).unwrap().set_modified(since).unwrap();
        assert!(disk.has_restored_files("run").unwrap());
    }

    #[test]
    fn a_full_disk_is_waited_out_until_the_peer_stops() {
        let (running, mut file) = (Arc::new(()), NearlyFullFile::default());
        let weak = Arc::downgrade(&running);
        write_with_room(&weak, "log", b"abc", |offset, rest| file.write(offset, rest)).unwrap();
        drop(running);
        let refusal =
            write_with_room(&weak, "log", b"def", |offset, rest| file.write(offset, rest)).unwrap_err();
        assert_eq!((refusal.kind(), &file.bytes[..]), (io::ErrorKind::StorageFull, &b"abc"[..]));
    }
}
