//! A peer's data folder: telling ours from a stranger's, making a new one, and locking it.

use std::{
    fs,
    fs::{DirBuilder, File, TryLockError},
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
        disk::FolderDisk,
        identity::{Identity, Secret},
    },
};

/// Its presence makes a folder a peer's. It is moved into place last.
const IDENTITY: &str = "identity";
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
        let folder = Self::lock(path)?;
        match read_identity(path)? {
            Some(identity) => Ok(Some((folder, identity))),
            None => folder.require_blank().map(|_| None),
        }
    }

    pub fn create(path: &Path, identity: &Identity, founding: Founding) -> Result<Self, PeerError> {
        DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(|cause| unusable(path, &cause))?;
        let folder = Self::lock(path)?;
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
        Ok(folder)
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
            let file = File::open(self.path.join(ADDRESS))?;
            file.lock().map(|()| file)
        };
        self.locks.push(publish().map_err(|cause| unusable(&self.path, &cause))?);
        Ok(())
    }

    fn lock(path: &Path) -> Result<Self, PeerError> {
        let folder = File::open(path).map_err(|cause| unusable(path, &cause))?;
        match folder.try_lock() {
            Ok(()) => Ok(Self { path: path.to_owned(), locks: vec![folder] }),
            Err(TryLockError::WouldBlock) => Err(PeerError(format!(
                "{path:?} is locked by a running peer; stop that peer, or use another folder"
            ))),
            Err(TryLockError::Error(cause)) => Err(unusable(path, &cause)),
        }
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
        Err(cause) => Err(unusable(path, &cause)),
    }
}

fn unusable(path: &Path, cause: &io::Error) -> PeerError {
    PeerError(format!("cannot use {path:?} as a data folder: {cause}; check the path and its permissions"))
}

/// Adds the folder and the next step.
pub(super) fn explain(path: &Path, fatal: &Fatal) -> PeerError {
    use momonga_consensus::wal;
    use momonga_migration::snapshot;
    let advice = match fatal {
        Fatal::UnknownActor { .. } => "start it with a program that has that kind",
        Fatal::BeyondHelp(_) => "its files are as they were; put back a sound copy of the folder",
        Fatal::Superseded(_) => "run only one of the two, and join with a new folder to add a peer",
        Fatal::Disk(_) | Fatal::Log(wal::Error::Io(_)) | Fatal::Snapshot(snapshot::Error::Io(_)) => {
            "free some space or repair the disk, then start the peer again"
        }
        _ => {
            "use the version that wrote it, or keep this folder aside and join with a new one, which the other members will fill"
        }
    };
    PeerError(format!("the peer in {path:?} cannot run: {fatal}; {advice}"))
}
