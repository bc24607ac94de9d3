//! Estimates the key that halves a table, from the upper levels of its files' indexes.

use bytes::Bytes;

use crate::{
    block::Block,
    file::{Damage, SortedFile, record_bytes},
    memtable::Memtable,
    range::KeyRange,
    table::Table,
};

/// An index block with fewer records than this says too little, and its children are read too.
const LEAST_SAMPLES: usize = 16;
const MEMTABLE_SAMPLES: u64 = 256;

/// A key, and the bytes of the records that it is the last of.
type Sample = (Bytes, u64);

impl Table {
    /// Records that have been overwritten or deleted count until they are merged away. So the key need not exist.
    pub fn middle_key(&self, range: &KeyRange) -> Option<Bytes> {
        let mut samples = self.sample_memtable();
        for slice in self.stored.iter().flat_map(|stored| &stored.runs).flat_map(|run| &run.slices) {
            let found = self.reader.note(self.sample_file(&slice.file))?;
            samples.extend(found.into_iter().filter(|(key, _)| slice.range.contains(key)));
        }
        samples.retain(|(key, _)| range.contains(key));
        samples.sort();
        let mut left = samples.iter().map(|(_, bytes)| bytes).sum::<u64>() / 2;
        samples.into_iter().find_map(|(key, bytes)| match left.checked_sub(bytes) {
            Some(rest) => {
                left = rest;
                None
            }
            None => Some(key),
        })
    }

    fn sample_memtable(&self) -> Vec<Sample> {
        let (mut samples, mut bytes) = (Vec::new(), 0);
        for (key, value) in self.memtables().into_iter().flat_map(Memtable::iter) {
            bytes += value.as_ref().map_or(0, |value| record_bytes(key, value.len()));
            if bytes > self.memtable_bytes() as u64 / MEMTABLE_SAMPLES {
                samples.push((Bytes::copy_from_slice(key), std::mem::take(&mut bytes)));
            }
        }
        samples
    }

    fn sample_file(&self, file: &SortedFile) -> Result<Vec<Sample>, Damage> {
        let root = Block(self.reader.read(file, file.root)?);
        let mut blocks = Vec::new();
        if file.height > 0 && root.count() < LEAST_SAMPLES {
            while let Some(child) = file.child(root.borrowed(), blocks.len())? {
                blocks.push(Block(self.reader.read(file, child)?));
            }
        } else {
            blocks.push(root);
        }
        let share = file.record_bytes / blocks.iter().map(Block::count).sum::<usize>().max(1) as u64;
        Ok(blocks.iter().flat_map(Block::records).map(|it| (Bytes::copy_from_slice(it.key), share)).collect())
    }
}
