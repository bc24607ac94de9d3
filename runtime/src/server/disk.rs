//! The data folder as a [`Disk`].

use std::{
    fs,
    fs::{File, OpenOptions},
    io,
    os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::{Arc, Weak},
    thread,
    time::{Duration, SystemTime},
};

use momonga_base::disk::Disk;
use rustix::io::Errno;

use crate::server::{
    spare,
    store_files::{ReadableFile, StoreFiles},
};

/// Every file may hold secrets or users' data.
const OWNER_ONLY: u32 = 0o600;
const BLOCK_BYTES: usize = 4096;
const RETRY_INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct FolderDisk {
    path: PathBuf,
    /// The file last written. It stays open, so that a sync reports the errors of those very writes.
    current: Option<(String, File)>,
    patience: Patience,
    /// Set if it reads nothing but files of the store.
    store_files: Option<StoreFiles>,
}

/// What to do when the system lacks something for the moment.
#[derive(Clone, Default)]
struct Patience {
    /// While this lives, a lack of file descriptors is waited out.
    running: Weak<()>,
    /// With this, so is a full disk, once the spare file at this path has been given up.
    spare: Option<Arc<Path>>,
}

impl FolderDisk {
    /// For writes that the peer cannot do without. They wait for as long as `running` lives.
    pub fn essential(path: &Path, running: Weak<()>) -> Self {
        let patience = Patience { running, spare: Some(path.join(spare::FILE).into()) };
        Self { path: path.to_owned(), current: None, patience, store_files: None }
    }

    /// For writes that fail at once on a full disk.
    pub fn dispensable(path: &Path, running: Weak<()>) -> Self {
        Self {
            path: path.to_owned(),
            current: None,
            patience: Patience { running, spare: None },
            store_files: None,
        }
    }

    /// For reading and writing the files of the store.
    pub fn for_store(path: &Path, running: Weak<()>, files: StoreFiles) -> Self {
        Self { store_files: Some(files), ..Self::dispensable(path, running) }
    }

    /// For a peer that is starting.
    pub fn new(path: &Path) -> Self {
        Self::essential(path, Weak::new())
    }

    /// A file's space comes back only once it is closed.
    pub fn close(&mut self, file: &str) {
        self.current.take_if(|(current, _)| current == file);
        self.store_files.iter().for_each(|files| files.close(file));
    }

    fn readable(&self, name: &str) -> io::Result<Arc<ReadableFile>> {
        let open = || self.at(name, ReadableFile::open);
        self.store_files.as_ref().map_or_else(open, |files| files.get(name, open))
    }

    fn writable(&mut self, name: &str) -> io::Result<&mut File> {
        let open = match self.current.take().filter(|(current, _)| current == name) {
            Some(open) => open,
            None => (name.to_owned(), self.at(name, |path| OpenOptions::new().write(true).open(path))?),
        };
        Ok(&mut self.current.insert(open).1)
    }

    /// Makes a call on a file's path, with patience. An error names the file.
    fn at<T>(&self, file: &str, mut call: impl FnMut(&Path) -> io::Result<T>) -> io::Result<T> {
        let path = self.path.join(file);
        self.patience.repeat(file, || call(&path)).map_err(|cause| name_file(&path, &cause))
    }
}

impl Disk for FolderDisk {
    fn list(&mut self) -> io::Result<Vec<String>> {
        self.at("", |path| {
            fs::read_dir(path)?.map(|it| Ok(it?.file_name().to_string_lossy().into_owned())).collect()
        })
    }

    fn size(&mut self, file: &str) -> io::Result<u64> {
        self.at(file, |path| Ok(fs::metadata(path)?.len()))
    }

    fn free_bytes(&mut self) -> Option<u64> {
        // File systems that keep no count report no blocks at all.
        let volume = rustix::fs::statvfs(&self.path).ok().filter(|volume| volume.f_blocks > 0)?;
        Some(volume.f_bavail.saturating_mul(volume.f_frsize))
    }

    fn file_id(&mut self, file: &str) -> io::Result<u64> {
        let metadata = self.at(file, |path| fs::metadata(path))?;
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
        let opened = self.readable(name)?;
        let mut bytes = vec![0; opened.length.saturating_sub(offset).min(length as u64) as usize];
        read_around_bad_blocks(&mut bytes, offset, |bytes, offset| opened.file.read_exact_at(bytes, offset))
            .map_err(|cause| name_file(&self.path.join(name), &cause))?;
        Ok(bytes)
    }

    #[cfg(target_os = "linux")]
    fn try_read(&mut self, name: &str, offset: u64, length: usize) -> Option<Vec<u8>> {
        let opened = self.readable(name).ok()?;
        let mut bytes = vec![0; opened.length.saturating_sub(offset).min(length as u64) as usize];
        let buffers = &mut [io::IoSliceMut::new(&mut bytes)];
        if rustix::io::preadv2(&opened.file, buffers, offset, rustix::io::ReadWriteFlags::NOWAIT)
            == Ok(length)
        {
            return Some(bytes);
        }
        _ = rustix::fs::fadvise(
            &opened.file,
            offset,
            (length as u64).try_into().ok(),
            rustix::fs::Advice::WillNeed,
        );
        None
    }

    fn create(&mut self, file: &str) -> io::Result<()> {
        let mut options = OpenOptions::new();
        options.write(true).create(true).truncate(true).mode(OWNER_ONLY);
        self.current = Some((file.to_owned(), self.at(file, |path| options.open(path))?));
        Ok(())
    }

    fn write(&mut self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (patience, file) = (self.patience.clone(), self.writable(name)?);
        let written = patience.write(name, bytes, |written, rest| file.write_at(rest, offset + written));
        written.map_err(|cause| name_file(&self.path.join(name), &cause))
    }

    /// A file that has been deleted syncs as well as any, and is gone with the process.
    fn sync(&mut self, name: &str) -> io::Result<()> {
        let file = self.writable(name)?;
        let synced = file.sync_data().and_then(|()| match link_count(file)? {
            0 => Err(io::Error::new(io::ErrorKind::NotFound, "it was deleted while the peer ran")),
            _ => Ok(()),
        });
        synced.map_err(|cause| name_file(&self.path.join(name), &cause))
    }

    fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        self.current = None;
        self.at(to, |to| fs::rename(self.path.join(from), to))
    }

    fn remove(&mut self, file: &str) -> io::Result<()> {
        self.current = None;
        self.at(file, |path| fs::remove_file(path))
            .or_else(|cause| if cause.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(cause) })
    }

    fn sync_folder(&mut self) -> io::Result<()> {
        self.at("", |path| File::open(path))?.sync_all().map_err(|cause| name_file(&self.path, &cause))
    }
}

/// Asks for nothing else where it can. Once a file's times have been read, Linux has the next write update them in the
/// file system's journal, which makes a lone client's writes an eighth slower.
fn link_count(file: &File) -> io::Result<u64> {
    #[cfg(target_os = "linux")]
    if let Ok(found) =
        rustix::fs::statx(file, "", rustix::fs::AtFlags::EMPTY_PATH, rustix::fs::StatxFlags::NLINK)
    {
        return Ok(found.stx_nlink.into());
    }
    Ok(file.metadata()?.nlink())
}

/// Also names its owner, if that may be the cause.
pub(super) fn name_file(path: &Path, cause: &io::Error) -> io::Error {
    let user = rustix::process::geteuid().as_raw();
    let owned = path.ancestors().find_map(|it| Some((it, it.metadata().ok()?.uid())));
    let owner =
        match owned.filter(|(_, owner)| cause.kind() == io::ErrorKind::PermissionDenied && *owner != user) {
            Some((owned, 0)) => format!("; {owned:?} belongs to root, and this process to user {user}"),
            Some((owned, owner)) => {
                format!("; {owned:?} belongs to user {owner}, and this process to user {user}")
            }
            None => String::new(),
        };
    io::Error::new(cause.kind(), format!("{path:?}: {cause}{owner}"))
}

pub(super) fn is_full(cause: &io::Error) -> bool {
    matches!(cause.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// Bad sectors, and any damage on a file system with checksums, show as errors. Such blocks come back
/// as bytes that fail our own checksums, and cannot be taken for a torn write.
fn read_around_bad_blocks(
    bytes: &mut [u8],
    offset: u64,
    read: impl Fn(&mut [u8], u64) -> io::Result<()>,
) -> io::Result<()> {
    let is_bad_block = |cause: &io::Error| Errno::from_io_error(cause) == Some(Errno::IO);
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

impl Patience {
    /// `write` is told how much has been written, and is given the rest.
    fn write(
        &self,
        name: &str,
        bytes: &[u8],
        mut write: impl FnMut(u64, &[u8]) -> io::Result<usize>,
    ) -> io::Result<()> {
        let mut done = 0;
        while done < bytes.len() {
            match self.repeat(name, || write(done as u64, &bytes[done..])) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(written) => done += written,
                Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
                Err(cause) => return Err(cause),
            }
        }
        Ok(())
    }

    /// Repeats a call that the system has refused outright. Never for a sync, which may have dropped the data.
    fn repeat<T>(&self, file: &str, mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        let mut has_waited = false;
        loop {
            let cause = match call() {
                Ok(result) if has_waited => {
                    tracing::info!(%file, "the peer can write again");
                    return Ok(result);
                }
                Ok(result) => return Ok(result),
                Err(cause) => cause,
            };
            let lack = match (self.spare.as_ref().filter(|_| is_full(&cause)), Errno::from_io_error(&cause)) {
                (Some(spare), _) if fs::remove_file(spare).is_ok() => continue,
                (Some(_), _) => "the disk is full; this peer acknowledges nothing until there is room",
                (_, Some(Errno::MFILE | Errno::NFILE)) => {
                    "too many files are open; this peer waits until some close"
                }
                _ => return Err(cause),
            };
            if self.running.strong_count() == 0 {
                return Err(cause);
            }
            if !std::mem::replace(&mut has_waited, true) {
                tracing::error!(%file, %cause, "{lack}");
            }
            thread::sleep(RETRY_INTERVAL);
        }
    }
}

#[cfg(test)]
mod tests {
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
            if (offset..offset + bytes.len() as u64).contains(&5000) { Err(Errno::IO.into()) } else { Ok(()) }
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
    fn a_full_disk_costs_the_spare_file_and_is_then_waited_out_until_the_peer_stops() {
        let (folder, running, mut file) =
            (tempfile::tempdir().unwrap(), Arc::new(()), NearlyFullFile::default());
        let mut disk = FolderDisk::essential(folder.path(), Arc::downgrade(&running));
        disk.create(spare::FILE).unwrap();
        disk.patience.write("log", b"abc", |offset, rest| file.write(offset, rest)).unwrap();
        assert!(disk.list().unwrap().is_empty());
        drop(running);
        let refusal =
            disk.patience.write("log", b"def", |offset, rest| file.write(offset, rest)).unwrap_err();
        assert_eq!((refusal.kind(), &file.bytes[..]), (io::ErrorKind::StorageFull, &b"abc"[..]));
    }

    #[test]
    fn a_lack_of_file_descriptors_is_waited_out() {
        let running = Arc::new(());
        let mut results = [Err(Errno::MFILE.into()), Err(Errno::NFILE.into()), Ok(7)].into_iter();
        let disk = FolderDisk::dispensable(Path::new(""), Arc::downgrade(&running));
        assert_eq!(disk.at("log", |_| results.next().unwrap()).unwrap(), 7);
    }

    #[test]
    fn a_file_that_has_been_deleted_does_not_sync() {
        let folder = tempfile::tempdir().unwrap();
        let mut disk = FolderDisk::new(folder.path());
        disk.create("log").and_then(|()| disk.sync("log")).unwrap();
        fs::remove_file(folder.path().join("log")).unwrap();
        assert!(disk.sync("log").unwrap_err().to_string().contains("was deleted"));
    }
}
