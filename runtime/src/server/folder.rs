//! A peer's data folder: telling ours from a stranger's, making a new one, and locking it.

use std::{
    fs,
    fs::{DirBuilder, File, OpenOptions, TryLockError},
    io,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use momonga_base::{disk::Disk, frame};
use momonga_node::{Fatal, Founding};

use crate::{
    net::error::PeerError,
    server::{
        disk::{self, FolderDisk, name_file},
        identity::{Identity, Secret},
    },
};

/// Its presence makes a folder a peer's. It is moved into place last.
pub(super) const IDENTITY: &str = "identity";
/// Without [`IDENTITY`], this marks a folder whose making was interrupted. Nothing has run in it.
const NEW_IDENTITY: &str = "identity.new";
/// The running peer's address, locked while it runs.
const ADDRESS: &str = "address";
/// What a freshly formatted volume has.
const LOST_AND_FOUND: &str = "lost+found";
const PEEK_TIMEOUT: Duration = Duration::from_secs(3);

pub(super) struct Folder {
    pub path: PathBuf,
    /// The system lets go of these when the process ends, however it ends.
    locks: Vec<File>,
}

impl Folder {
    /// Locks a peer's folder. `None` if there is no folder yet, or an empty one.
    pub fn open(path: &Path) -> Result<Option<(Self, Identity)>, PeerError> {
        if !path.try_exists().map_err(|cause| unusable(path, &cause))? {
            return Ok(None);
        }
        let mut folder = Self::lock(path)?;
        match read_identity(path)? {
            Some(identity) => folder.lock_identity().map(|()| Some((folder, identity))),
            None => folder.require_blank().map(|_| None),
        }
    }

    pub fn create(path: &Path, identity: &Identity, founding: Founding) -> Result<Self, PeerError> {
        DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(|cause| unusable(path, &cause))?;
        let mut folder = Self::lock(path)?;
        let left_overs = folder.require_blank()?;
        let fill = || -> Result<(), Fatal> {
            let mut disk = FolderDisk::new(path);
            left_overs.iter().filter(|file| *file != NEW_IDENTITY).try_for_each(|file| disk.remove(file))?;
            disk.create(NEW_IDENTITY)?;
            disk.append(NEW_IDENTITY, &frame::encode(identity))?;
            disk.sync(NEW_IDENTITY)?;
            disk.sync_folder()?;
            momonga_node::prepare(&mut disk, founding)?;
            disk.rename(NEW_IDENTITY, IDENTITY)?;
            // The folders above may be new too. One that cannot be opened was not made by us.
            let above = fs::canonicalize(path)?;
            above.ancestors().filter_map(|folder| File::open(folder).ok()).try_for_each(sync_if_supported)?;
            Ok(())
        };
        fill().map_err(|fatal| explain(path, &fatal))?;
        folder.lock_identity().map(|()| folder)
    }

    /// Where this peer last ran, if it may be running there still, from the original of this folder.
    pub fn address_of_original(&self, own: &str) -> Option<Arc<str>> {
        read_address(&self.path)
            .filter(|last| **last != *own || momonga_node::is_copied_folder(&mut FolderDisk::new(&self.path)))
    }

    pub fn publish_address(&mut self, address: &str) -> Result<(), PeerError> {
        let mut disk = FolderDisk::new(&self.path);
        let mut publish = || {
            disk.create(ADDRESS)?;
            disk.append(ADDRESS, &frame::encode(&address))?;
            let file = OpenOptions::new().write(true).open(self.path.join(ADDRESS))?;
            file.lock().map(|()| file)
        };
        self.locks.push(publish().map_err(|cause| unusable(&self.path, &cause))?);
        Ok(())
    }

    /// This lock is the one that release 0.1.0 takes. On NFS it fails, or holds only on this machine.
    fn lock(path: &Path) -> Result<Self, PeerError> {
        let folder = File::open(path).map_err(|cause| unusable(path, &name_file(path, &cause)))?;
        match folder.try_lock() {
            Err(TryLockError::WouldBlock) => Err(locked(path)),
            Ok(()) | Err(TryLockError::Error(_)) => Ok(Self { path: path.to_owned(), locks: vec![folder] }),
        }
    }

    /// NFS passes a lock on to its server only for a plain file, and an exclusive one only if that is open for writing.
    fn lock_identity(&mut self) -> Result<(), PeerError> {
        let (folder, path) = (&self.path, self.path.join(IDENTITY));
        let file = OpenOptions::new().write(true).open(&path).or_else(|_| File::open(&path));
        let file = file.map_err(|cause| unusable(folder, &name_file(&path, &cause)))?;
        match file.try_lock() {
            Ok(()) => self.locks.push(file),
            Err(TryLockError::WouldBlock) => return Err(locked(folder)),
            Err(TryLockError::Error(cause)) => {
                return Err(PeerError(format!(
                    "the file system of {folder:?} cannot lock files ({cause}), so two peers could run in it; use a local disk, or on NFS, turn locking on"
                )));
            }
        }
        Ok(())
    }

    /// Fails if there is anything that a new peer must not overwrite. Returns what it may.
    fn require_blank(&self) -> Result<Vec<String>, PeerError> {
        let path = &self.path;
        let mut files = FolderDisk::new(path).list().map_err(|cause| unusable(path, &cause))?;
        files.retain(|file| file != LOST_AND_FOUND);
        files.sort();
        let interrupted = files.iter().any(|file| file == NEW_IDENTITY);
        match files
            .iter()
            .find(|file| !interrupted || *file != NEW_IDENTITY && !momonga_node::is_prepared_file(file))
        {
            None => Ok(files),
            Some(file) => Err(PeerError(format!(
                "{path:?} is not a peer's folder, and is not empty (it has {file:?}); use a new or empty folder"
            ))),
        }
    }
}

/// Read-only and virtual file systems, which a data folder may be mounted under, have no sync.
fn sync_if_supported(folder: File) -> io::Result<()> {
    use io::ErrorKind::{InvalidInput, ReadOnlyFilesystem};
    folder.sync_all().or_else(|cause| {
        if matches!(cause.kind(), InvalidInput | ReadOnlyFilesystem) { Ok(()) } else { Err(cause) }
    })
}

/// The identity and address of the peer that runs in a folder, without disturbing it.
pub(super) fn peek(path: &Path) -> Result<(Identity, Arc<str>), PeerError> {
    let deadline = Instant::now() + PEEK_TIMEOUT;
    loop {
        let is_locked = |file: &File| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock));
        let running = File::open(path.join(ADDRESS)).is_ok_and(|file| is_locked(&file));
        let address = read_address(path).filter(|_| running);
        match (read_identity(path)?, address) {
            (Some(identity), Some(address)) => return Ok((identity, address)),
            _ if Instant::now() < deadline => thread::sleep(Duration::from_millis(20)),
            (Some(_), None) => {
                return Err(PeerError(format!(
                    "no peer is running in {path:?}; run it with `momonga start` first"
                )));
            }
            (None, _) => {
                return Err(PeerError(format!(
                    "{path:?} holds no peer; give the --data folder of a running one"
                )));
            }
        }
    }
}

pub(super) fn read_secret(path: &Path) -> Result<Secret, PeerError> {
    let missing = || PeerError(format!("{path:?} holds no peer; give the --data folder of one"));
    Ok(read_identity(path)?.ok_or_else(missing)?.secret)
}

fn read_address(path: &Path) -> Option<Arc<str>> {
    frame::decode(&fs::read(path.join(ADDRESS)).ok()?).ok()
}

fn read_identity(path: &Path) -> Result<Option<Identity>, PeerError> {
    match fs::read(path.join(IDENTITY)) {
        Ok(bytes) => frame::decode(&bytes).map(Some).map_err(|flaw| {
            PeerError(format!(
                "{path:?} has a file `{IDENTITY}` that this program cannot read: {flaw}; use the version that wrote it, or a new folder"
            ))
        }),
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(cause) => Err(unusable(path, &name_file(&path.join(IDENTITY), &cause))),
    }
}

fn locked(path: &Path) -> PeerError {
    PeerError(format!("{path:?} is locked by a running peer; stop that peer, or use another folder"))
}

fn unusable(path: &Path, cause: &io::Error) -> PeerError {
    let advice = if cause.kind() == io::ErrorKind::NotADirectory { "check the path" } else { advise(cause) };
    PeerError(format!("cannot use {path:?} as a data folder: {cause}; {advice}"))
}

const AFTER_LOSS: &str =
    "if the folder was moved, move it back; else join with a new folder, which the other members will fill";

fn advise(cause: &io::Error) -> &'static str {
    match cause.kind() {
        _ if disk::is_full(cause) => "free some space, then start the peer again",
        io::ErrorKind::PermissionDenied => {
            "give the folder and all its files to the user who runs the peer, as with `chown -R`"
        }
        io::ErrorKind::ReadOnlyFilesystem => {
            "mount it for writing, or if errors have made it read-only, repair the disk"
        }
        io::ErrorKind::NotFound => AFTER_LOSS,
        io::ErrorKind::FileTooLarge => "raise the limit on the size of files, as with `ulimit -f`",
        _ => "check the disk and the system's log, then start the peer again",
    }
}

/// Adds the folder and the next step.
pub(super) fn explain(path: &Path, fatal: &Fatal) -> PeerError {
    use momonga_consensus::wal;
    use momonga_migration::snapshot;
    let advice = match fatal {
        Fatal::UnknownActor { .. } => "start it with a program that has that kind",
        Fatal::BeyondHelp(_) => "its files are as they were; put back a sound copy of the folder",
        Fatal::Superseded(_) => "run only one of the two, and join with a new folder to add a peer",
        Fatal::FileLost(_) => AFTER_LOSS,
        Fatal::Disk(cause)
        | Fatal::Log(wal::Error::Io(cause))
        | Fatal::Snapshot(snapshot::Error::Io(cause)) => advise(cause),
        _ => {
            "use the version that wrote it, or keep this folder aside and join with a new one, which the other members will fill"
        }
    };
    PeerError(format!("the peer in {path:?} cannot run: {fatal}; {advice}"))
}
