//! Disk work as data. The node does no I/O: it asks for a [`DiskOperation`], which the server or the
//! simulator performs on a [`Disk`].

mod memory;

use std::io;

use bytes::Bytes;

use crate::{codec, frame};
pub use memory::MemoryDisk;

/// A flat folder of files. Nothing is durable until it is synced: contents by [`Disk::sync`], and
/// the creation, renaming or removal of a file by [`Disk::sync_folder`].
pub trait Disk {
    fn list(&mut self) -> io::Result<Vec<String>>;
    fn size(&mut self, file: &str) -> io::Result<u64>;
    /// A number that the file got when it was made. It survives a renaming, and a copy gets another.
    fn file_id(&mut self, file: &str) -> io::Result<u64>;
    /// Whether, since `file` was made, any other has been put back from a copy that kept its date.
    fn has_restored_files(&mut self, _since: &str) -> io::Result<bool> {
        Ok(false)
    }
    /// How much more can be written, if that is known.
    fn free_bytes(&mut self) -> Option<u64> {
        None
    }
    /// Returns fewer than `length` bytes only at the end of the file. What the disk cannot read comes back as garbage.
    fn read(&mut self, file: &str, offset: u64, length: usize) -> io::Result<Vec<u8>>;
    /// Like [`Self::read`], but `None` unless all is at hand. The disk then begins to fetch it, so that reads overlap.
    fn try_read(&mut self, _file: &str, _offset: u64, _length: usize) -> Option<Vec<u8>> {
        None
    }
    /// Creates an empty file, in place of any that has the name.
    fn create(&mut self, file: &str) -> io::Result<()>;
    /// `offset` is within the file, or at its end.
    fn write(&mut self, file: &str, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn append(&mut self, file: &str, bytes: &[u8]) -> io::Result<()> {
        let end = self.size(file)?;
        self.write(file, end, bytes)
    }
    fn sync(&mut self, file: &str) -> io::Result<()>;
    fn rename(&mut self, from: &str, to: &str) -> io::Result<()>;
    /// Succeeds if there is no such file.
    fn remove(&mut self, file: &str) -> io::Result<()>;
    fn sync_folder(&mut self) -> io::Result<()>;
}

/// A disk writes this much, aligned, whole or not at all.
pub const SECTOR_BYTES: usize = 512;

/// Ends the name of a file that is still being written. Such files are removed at start-up.
pub const DRAFT_SUFFIX: &str = ".draft";

#[derive(Clone, Debug)]
pub enum DiskOperation {
    /// Durably writes to `file`, which `create` first makes.
    Commit { file: String, create: bool, offset: u64, bytes: Bytes },
    /// Appends to the draft of `file`. `first` starts the draft; `last` durably makes it `file`.
    Draft { file: String, first: bool, last: bool, bytes: Bytes },
    /// Reads the frame at `offset`, whole but unverified. A missing file reads as an empty one.
    ReadFrame { file: String, offset: u64 },
    /// Durably removes `file`.
    Remove { file: String },
    /// Yields the encoded [`Disk::free_bytes`].
    ReadFreeBytes,
}

impl DiskOperation {
    pub fn file(&self) -> &str {
        match self {
            Self::Commit { file, .. }
            | Self::Draft { file, .. }
            | Self::ReadFrame { file, .. }
            | Self::Remove { file } => file,
            Self::ReadFreeBytes => ".",
        }
    }

    /// Returns the bytes that were read, if any.
    pub fn perform(&self, disk: &mut dyn Disk) -> io::Result<Bytes> {
        match self {
            Self::Commit { file, create, offset, bytes } => {
                if *create {
                    disk.create(file)?;
                }
                disk.write(file, *offset, bytes)?;
                disk.sync(file)?;
                if *create {
                    disk.sync_folder()?;
                }
            }
            Self::Draft { file, first, last, bytes } => {
                let draft = format!("{file}{DRAFT_SUFFIX}");
                if *first {
                    disk.create(&draft)?;
                }
                disk.append(&draft, bytes)?;
                // Synced chunk by chunk: one huge flush at the end would stall the log's syncs.
                disk.sync(&draft)?;
                if *last {
                    disk.rename(&draft, file)?;
                    // The file may have taken its place, so this must not pass for a write that a full disk has refused.
                    disk.sync_folder().map_err(io::Error::other)?;
                }
            }
            Self::ReadFrame { file, offset } => {
                let header = match disk.read(file, *offset, frame::HEADER_BYTES) {
                    Err(cause) if cause.kind() == io::ErrorKind::NotFound => Vec::new(),
                    read => read?,
                };
                return Ok(match frame::size(&header) {
                    Ok(size) => disk.read(file, *offset, size)?.into(),
                    Err(_) => header.into(),
                });
            }
            Self::ReadFreeBytes => return Ok(codec::encode(&disk.free_bytes()).into()),
            Self::Remove { file } => {
                disk.remove(file)?;
                disk.sync_folder()?;
            }
        }
        Ok(Bytes::new())
    }
}
