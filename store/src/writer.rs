//! Writes one [`SortedFile`], a few blocks at a time.

use std::{io, sync::Arc};

use momonga_base::{codec, disk::Disk};

use crate::{
    block::{BlockBuilder, Record},
    file::{self, Extent, FileId, SortedFile},
    filter::{self, KeyHash, PAGE_BYTES},
};

pub struct FileWriter {
    id: Arc<FileId>,
    block_bytes: usize,
    /// The open block of records, and above it the open block of each level of the index.
    levels: Vec<BlockBuilder>,
    last_key: Vec<u8>,
    hashes: Vec<KeyHash>,
    record_bytes: u64,
    written_bytes: u64,
    unwritten: Vec<u8>,
}

impl FileWriter {
    pub(crate) fn new(id: Arc<FileId>, block_bytes: usize) -> Self {
        let (last_key, hashes, unwritten) = Default::default();
        Self {
            id,
            block_bytes,
            levels: vec![BlockBuilder::default()],
            last_key,
            hashes,
            record_bytes: 0,
            written_bytes: 0,
            unwritten,
        }
    }

    /// Each key must come behind the one before.
    pub(crate) fn push(&mut self, record: Record) {
        self.last_key.clear();
        self.last_key.extend_from_slice(record.key);
        self.hashes.push(KeyHash::of(record.key));
        self.record_bytes += file::record_bytes(record.key, record.value_bytes());
        self.levels[0].push(record);
        let mut level = 0;
        // With one record to a block, an index of long keys would never narrow to a root.
        while self.levels[level].bytes() >= self.block_bytes && (level == 0 || self.levels[level].count() > 1)
        {
            self.close_level(level);
            level += 1;
        }
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.written_bytes + self.unwritten.len() as u64
    }

    /// Writes and syncs the blocks that are full.
    pub(crate) fn write_out(&mut self, disk: &mut dyn Disk) -> io::Result<()> {
        if self.unwritten.is_empty() {
            return Ok(());
        }
        let name = self.id.to_string();
        if self.written_bytes == 0 {
            disk.create(&name)?;
        }
        disk.write(&name, self.written_bytes, &self.unwritten)?;
        self.written_bytes = self.bytes();
        self.unwritten.clear();
        disk.sync(&name)
    }

    /// Makes the file durable. Without any record there is none.
    pub(crate) fn finish(mut self, disk: &mut dyn Disk) -> io::Result<Option<SortedFile>> {
        if self.hashes.is_empty() {
            return Ok(None);
        }
        let mut height = 0;
        while height + 1 < self.levels.len() {
            if self.levels[height].count() > 0 {
                self.close_level(height);
            }
            height += 1;
        }
        let root = self.seal_level(height);
        let (filter_offset, filter) = (self.bytes(), filter::build(&self.hashes));
        for page in filter.chunks(PAGE_BYTES) {
            self.unwritten.extend_from_slice(page);
            self.seal(self.unwritten.len() - page.len());
        }
        self.write_out(disk)?;
        disk.sync_folder()?;
        let (bytes, filter_bytes) = (self.written_bytes, filter.len() as u64);
        Ok(Some(SortedFile {
            id: self.id,
            bytes,
            record_bytes: self.record_bytes,
            root,
            height: height as u8,
            filter_offset,
            filter_bytes,
        }))
    }

    /// Ends a level's block, and enters it in the level above.
    fn close_level(&mut self, level: usize) {
        let extent = codec::encode(&self.seal_level(level));
        self.levels.resize_with(self.levels.len().max(level + 2), BlockBuilder::default);
        self.levels[level + 1].push(Record { key: &self.last_key, value: Some(&extent), position: 0 });
    }

    fn seal_level(&mut self, level: usize) -> Extent {
        let start = self.unwritten.len();
        self.levels[level].finish(&mut self.unwritten);
        self.seal(start)
    }

    /// Adds the checksum of what is unwritten from `start` on.
    fn seal(&mut self, start: usize) -> Extent {
        let offset = self.written_bytes + start as u64;
        self.unwritten.extend(file::checksum(*self.id, offset, &self.unwritten[start..]));
        Extent { offset, length: (self.unwritten.len() - start) as u32 }
    }
}
