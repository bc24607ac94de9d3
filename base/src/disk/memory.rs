//! A disk in memory, for the simulator and for tests.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
};

use super::{Disk, SECTOR_BYTES};

/// A simulated disk that forgets what was not synced when its power is cut.
#[derive(Clone, Default)]
pub struct MemoryDisk {
    contents: BTreeMap<u64, Content>,
    names: BTreeMap<String, u64>,
    durable_names: BTreeMap<String, u64>,
    next_inode: u64,
    /// How often the files have been copied.
    generation: u64,
    steps_left: Option<u32>,
    fails_next_sync: bool,
    /// The most that its files may hold together. Past that it reports no room, and it is for the caller to heed that.
    pub capacity: Option<u64>,
}

#[derive(Clone, Default)]
struct Content {
    bytes: Vec<u8>,
    synced: usize,
    /// The synced bytes that later writes have replaced, sector by sector, with their offsets.
    overwritten: Vec<(usize, Vec<u8>)>,
    /// By offset: what the disk holds in the sectors that a failed sync has left out. No later sync stores those.
    stale_sectors: BTreeMap<usize, Vec<u8>>,
}

impl Content {
    fn sync(&mut self) {
        self.synced = self.bytes.len();
        self.overwritten.clear();
    }

    /// As on Linux: the pages stay in the cache, and count as written.
    fn fail_sync(&mut self) {
        let mut stored = self.bytes[..self.synced].to_vec();
        self.overwritten.iter().rev().for_each(|(offset, old)| put_back(&mut stored, *offset, old));
        stored.resize(self.bytes.len(), 0);
        let sectors = stored.chunks(SECTOR_BYTES).zip(self.bytes.chunks(SECTOR_BYTES));
        for (offset, (stored, _)) in (0..).step_by(SECTOR_BYTES).zip(sectors).filter(|(_, it)| it.0 != it.1) {
            self.stale_sectors.entry(offset).or_insert(stored.to_vec());
        }
        self.sync();
    }
}

fn put_back(bytes: &mut [u8], offset: usize, old: &[u8]) {
    bytes.iter_mut().skip(offset).zip(old).for_each(|(byte, old)| *byte = *old);
}

impl MemoryDisk {
    /// Lets only so many more writing calls succeed, to stop an operation half-way. `None` lifts the limit.
    pub fn fail_after(&mut self, steps: Option<u32>) {
        self.steps_left = steps;
    }

    /// The first sync in `work` fails. What it should have stored can still be read, until the power is cut.
    pub fn with_failing_sync(&mut self, work: impl FnOnce(&mut Self)) {
        self.fails_next_sync = true;
        work(self);
        self.fails_next_sync = false;
    }

    pub fn used_bytes(&self) -> u64 {
        self.names.values().filter_map(|inode| self.contents.get(inode)).map(|it| it.bytes.len() as u64).sum()
    }

    /// Drops unsynced work. `pick(n)` chooses in `0..=n` how much of each write reached the disk anyway.
    pub fn cut_power(&mut self, mut pick: impl FnMut(usize) -> usize) {
        if pick(1) == 0 {
            self.names = self.durable_names.clone();
        }
        self.settle_names();
        for content in self.contents.values_mut() {
            for (offset, old) in content.overwritten.drain(..).rev().filter(|_| pick(1) == 0) {
                put_back(&mut content.bytes, offset, &old);
            }
            for (offset, stored) in std::mem::take(&mut content.stale_sectors) {
                put_back(&mut content.bytes, offset, &stored);
            }
            let kept = content.synced + pick(content.bytes.len() - content.synced);
            content.bytes.truncate(kept);
            // The new length can be on disk while a block before the end is not.
            if kept > content.synced && pick(1) == 0 {
                let hole = content.synced + pick(kept - content.synced - 1);
                let sector = hole - hole % SECTOR_BYTES;
                content.bytes[sector.max(content.synced)..kept.min(sector + SECTOR_BYTES)].fill(0);
            }
            content.synced = kept;
        }
    }

    /// The files as `cp` would copy them. A clone is an image of the disk, which cannot be told from it.
    #[must_use]
    pub fn copy_files(&self) -> Self {
        let mut copy = Self { generation: self.generation + 1, ..self.clone() };
        copy.settle_names();
        for content in copy.contents.values_mut() {
            content.sync();
            content.stale_sectors.clear();
        }
        copy
    }

    pub fn bytes_mut(&mut self, file: &str) -> io::Result<&mut Vec<u8>> {
        Ok(&mut self.content(file)?.bytes)
    }

    fn content(&mut self, file: &str) -> io::Result<&mut Content> {
        let inode = self.names.get(file).ok_or(io::ErrorKind::NotFound)?;
        Ok(self.contents.entry(*inode).or_default())
    }

    fn step(&mut self) -> io::Result<()> {
        if let Some(steps) = &mut self.steps_left {
            *steps = steps.checked_sub(1).ok_or_else(|| io::Error::other("the simulated disk stopped"))?;
        }
        Ok(())
    }

    fn settle_names(&mut self) {
        self.durable_names = self.names.clone();
        let named = BTreeSet::from_iter(self.names.values());
        self.contents.retain(|inode, _| named.contains(inode));
    }
}

impl Disk for MemoryDisk {
    fn free_bytes(&mut self) -> Option<u64> {
        self.capacity.map(|capacity| capacity.saturating_sub(self.used_bytes()))
    }

    fn list(&mut self) -> io::Result<Vec<String>> {
        Ok(self.names.keys().cloned().collect())
    }

    fn size(&mut self, file: &str) -> io::Result<u64> {
        Ok(self.content(file)?.bytes.len() as u64)
    }

    fn file_id(&mut self, file: &str) -> io::Result<u64> {
        Ok(self.generation << 32 | self.names.get(file).ok_or(io::ErrorKind::NotFound)?)
    }

    fn read(&mut self, file: &str, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let rest = self.content(file)?.bytes.get(offset as usize..).unwrap_or_default();
        Ok(rest[..length.min(rest.len())].to_vec())
    }

    fn create(&mut self, file: &str) -> io::Result<()> {
        self.step()?;
        self.next_inode += 1;
        self.names.insert(file.to_owned(), self.next_inode);
        Ok(())
    }

    fn write(&mut self, file: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.step()?;
        let (content, mut at) = (self.content(file)?, offset as usize);
        let span = at..at + bytes.len();
        content.bytes.resize(content.bytes.len().max(span.end), 0);
        let written = span.start - span.start % SECTOR_BYTES..span.end;
        content.overwritten.extend(content.stale_sectors.extract_if(written, |_, _| true));
        while at < span.end.min(content.synced) {
            let next = (at + 1).next_multiple_of(SECTOR_BYTES).min(span.end).min(content.synced);
            content.overwritten.push((at, content.bytes[at..next].to_vec()));
            at = next;
        }
        content.bytes[span].copy_from_slice(bytes);
        Ok(())
    }

    fn sync(&mut self, file: &str) -> io::Result<()> {
        self.step()?;
        if std::mem::take(&mut self.fails_next_sync) {
            self.content(file)?.fail_sync();
            return Err(io::Error::other("the simulated disk has failed a sync"));
        }
        self.content(file).map(Content::sync)
    }

    fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        self.step()?;
        let inode = self.names.remove(from).ok_or(io::ErrorKind::NotFound)?;
        self.names.insert(to.to_owned(), inode);
        Ok(())
    }

    fn remove(&mut self, file: &str) -> io::Result<()> {
        self.step()?;
        self.names.remove(file);
        Ok(())
    }

    fn sync_folder(&mut self) -> io::Result<()> {
        self.step()?;
        self.settle_names();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_power_cut_keeps_only_what_was_synced() {
        let mut disk = MemoryDisk::default();
        disk.create("kept").unwrap();
        disk.append("kept", b"safe").unwrap();
        disk.sync("kept").unwrap();
        disk.sync_folder().unwrap();
        disk.append("kept", b" at risk").unwrap();
        disk.create("unlisted").unwrap();
        disk.cut_power(|_| 0);
        assert_eq!(disk.list().unwrap(), ["kept"]);
        assert_eq!(disk.read("kept", 0, 99).unwrap(), b"safe");
    }

    #[test]
    fn a_power_cut_undoes_any_sectors_of_an_unsynced_overwrite() {
        let mut disk = MemoryDisk::default();
        disk.create("file").and_then(|()| disk.append("file", &[0; 2 * SECTOR_BYTES])).unwrap();
        disk.sync("file").and_then(|()| disk.sync_folder()).unwrap();
        disk.write("file", SECTOR_BYTES as u64 - 1, &[1, 2]).unwrap();
        let mut picks = [0, 1, 0, 0].into_iter();
        disk.cut_power(|_| picks.next().unwrap());
        assert_eq!(disk.read("file", SECTOR_BYTES as u64 - 1, 2).unwrap(), [0, 2]);
    }
}
