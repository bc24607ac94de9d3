//! One file of sorted records, and how its blocks are read.
//!
//! ```text
//! blocks of records, with the blocks of their index among them | the pages of the filter
//! ```
//! The index is a tree. Each of its records has the last key of a block below it, and that block's [`Extent`].
//!
//! Every block and page ends with a CRC-32 that also covers the format, the file's id and the offset. So it is verified
//! at each read, and is refused in any other place than its own.

use std::{fmt, sync::Arc};

use bytes::Bytes;
use momonga_base::{Format, codec, disk::Disk, planted};
use serde::{Deserialize, Serialize};

use crate::{
    block::{Block, Record},
    filter::{KeyHash, PAGE_BYTES},
};

const PREFIX: &str = "sorted-";
pub(crate) const CHECKSUM_BYTES: usize = 4;

/// Random, and never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct FileId(pub(crate) u64);

impl FileId {
    pub fn from_name(file: &str) -> Option<Self> {
        u64::from_str_radix(file.strip_prefix(PREFIX)?, 16).ok().map(Self).filter(|id| id.to_string() == file)
    }
}

/// The file's name.
impl fmt::Display for FileId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{PREFIX}{:016x}", self.0)
    }
}

/// A file that cannot be read as it was written.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{file} cannot be read at byte {offset}: {cause}")]
pub struct Damage {
    pub file: FileId,
    offset: u64,
    cause: String,
}

impl Damage {
    pub fn missing(file: FileId) -> Self {
        Self { file, offset: 0, cause: "it has been deleted, or cut short".to_owned() }
    }
}

/// Where a block or a page is. The length includes the checksum.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Extent {
    pub offset: u64,
    pub length: u32,
}

/// All that is needed to read a file. The manifest holds it, so nothing is read before the first lookup.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SortedFile {
    /// The file is kept while any clone of this lives.
    pub(crate) id: Arc<FileId>,
    pub(crate) bytes: u64,
    /// By [`record_bytes`].
    pub(crate) record_bytes: u64,
    pub(crate) root: Extent,
    /// The levels of the index.
    pub(crate) height: u8,
    pub(crate) filter_offset: u64,
    /// Without the checksums.
    pub(crate) filter_bytes: u64,
}

/// About what a record takes in a file.
pub(crate) fn record_bytes(key: &[u8], value_bytes: usize) -> u64 {
    (10 + key.len() + value_bytes) as u64
}

pub(crate) fn checksum(file: FileId, offset: u64, bytes: &[u8]) -> [u8; CHECKSUM_BYTES] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&[Format::SECOND.0]);
    hasher.update(&(u128::from(file.0) << 64 | u128::from(offset)).to_le_bytes());
    hasher.update(bytes);
    hasher.finalize().to_le_bytes()
}

impl SortedFile {
    /// Returns what is before the checksum.
    pub(crate) fn read(&self, disk: &mut dyn Disk, extent: Extent) -> Result<Bytes, Damage> {
        let bytes = disk.read(&self.id.to_string(), extent.offset, extent.length as usize);
        self.verify(extent, bytes.map_err(|cause| self.damage(extent.offset, cause))?)
    }

    /// Like [`Self::read`], but `None` if that would have to wait.
    pub(crate) fn try_read(&self, disk: &mut dyn Disk, extent: Extent) -> Option<Result<Bytes, Damage>> {
        Some(self.verify(extent, disk.try_read(&self.id.to_string(), extent.offset, extent.length as usize)?))
    }

    /// The block that a record of the index points to, or `None` behind the last record.
    pub(crate) fn child(&self, index: Block<&[u8]>, place: usize) -> Result<Option<Extent>, Damage> {
        let decode = |record: Record| codec::decode(record.value.unwrap_or_default());
        index.record(place).map(decode).transpose().map_err(|cause| self.damage(0, cause))
    }

    /// The page of the filter that has the key's line, and where in it that begins.
    pub(crate) fn filter_page(&self, hash: KeyHash) -> (Extent, usize) {
        let (line, page_bytes) = (hash.line(self.filter_bytes), PAGE_BYTES as u64);
        let page = line / page_bytes;
        let extent = Extent {
            offset: self.filter_offset + page * (page_bytes + CHECKSUM_BYTES as u64),
            length: (page_bytes.min(self.filter_bytes - page * page_bytes) + CHECKSUM_BYTES as u64) as u32,
        };
        (extent, (line % page_bytes) as usize)
    }

    fn verify(&self, Extent { offset, length }: Extent, mut bytes: Vec<u8>) -> Result<Bytes, Damage> {
        let is_sound = |(content, sum): (&[u8], &_)| {
            *sum == checksum(*self.id, offset, content) || planted("trust-a-damaged-block")
        };
        if bytes.len() != length as usize || !bytes.split_last_chunk().is_some_and(is_sound) {
            return Err(self.damage(offset, "a checksum does not match"));
        }
        bytes.truncate(bytes.len() - CHECKSUM_BYTES);
        Ok(bytes.into())
    }

    fn damage(&self, offset: u64, cause: impl ToString) -> Damage {
        Damage { file: *self.id, offset, cause: cause.to_string() }
    }
}
