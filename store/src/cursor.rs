//! Goes through some memtables and runs in the order of the keys or against it, and shows the newest record of each.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use momonga_base::disk::Disk;

use crate::{
    block::{Block, Record},
    file::{Damage, Extent, SortedFile},
    manifest::Run,
    memtable::{Memtable, Place},
    range::{KeyRange, compare},
};

pub(crate) type ReadBlock<'a> = &'a mut dyn FnMut(&SortedFile, Extent) -> Result<Bytes, Damage>;

/// It reads nothing before the first [`Self::advance`].
pub(crate) struct Cursor {
    /// Newest first.
    memtables: Vec<(Memtable, Place)>,
    /// For the records of the memtables.
    pub position: u64,
    /// Newest first.
    runs: Vec<RunCursor>,
    range: KeyRange,
    is_descending: bool,
    current: Current,
    /// The key that it has just left.
    passed: Vec<u8>,
}

#[derive(Clone, Copy)]
enum Current {
    Unread,
    Memtable(usize),
    Run(usize),
    End,
}

struct RunCursor {
    run: Arc<Run>,
    /// Out of bounds at the end.
    slice: usize,
    /// From the root of the slice's file down to a block of records, each with a place in it. Empty at the end.
    path: Vec<(Block, usize)>,
    /// Where that record's key is in its block. A merge compares it many times.
    key: Range<usize>,
}

impl Cursor {
    /// Both lists have the oldest first.
    pub fn new(memtables: &[&Memtable], runs: &[Arc<Run>], range: KeyRange) -> Self {
        let open = |run: &Arc<Run>| {
            let slice = run.slices.partition_point(|slice| slice.range.ends_by(&range.start));
            RunCursor { run: run.clone(), slice, path: Vec::new(), key: 0..0 }
        };
        let memtables =
            memtables.iter().rev().map(|it| (Memtable::clone(it), it.seek(&range.start))).collect();
        let runs = runs.iter().rev().map(open).collect();
        Self {
            memtables,
            position: 0,
            runs,
            range,
            is_descending: false,
            current: Current::Unread,
            passed: Vec::new(),
        }
    }

    /// Has it begin at the end of its range.
    pub fn descending(mut self) -> Self {
        for (memtable, place) in &mut self.memtables {
            *place = memtable.seek_before(self.range.end.as_deref());
        }
        for RunCursor { run, slice, .. } in &mut self.runs {
            *slice = run.slices.partition_point(|it| !self.range.ends_by(&it.range.start)).wrapping_sub(1);
        }
        Self { is_descending: true, ..self }
    }

    pub fn record(&self) -> Option<Record<'_>> {
        match self.current {
            Current::Memtable(index) => self.in_memtable(index).map(|(key, value)| Record {
                key,
                value: value.map(|it| &**it),
                position: self.position,
            }),
            Current::Run(index) => self.runs[index].record(),
            Current::Unread | Current::End => None,
        }
    }

    /// The record's value, without a copy.
    pub fn value(&self) -> Option<Bytes> {
        match self.current {
            Current::Memtable(index) => self.in_memtable(index)?.1.cloned(),
            Current::Run(index) => {
                self.runs[index].path.last().and_then(|(block, place)| block.value(*place))
            }
            Current::Unread | Current::End => None,
        }
    }

    /// Goes to the first record, or to the next. After a failure it is at the end.
    pub fn advance(&mut self, disk: &mut dyn Disk) -> Result<(), Damage> {
        self.advance_through(&mut |file, extent| file.read(disk, extent))
    }

    pub fn advance_through(&mut self, read: ReadBlock) -> Result<(), Damage> {
        match self.is_descending {
            false => self.advance_with(|run, range| {
                if run.path.is_empty() { run.open(read, range) } else { run.advance(read, range) }
            }),
            true => self.advance_with(|run, range| run.retreat(read, range)),
        }
    }

    /// For one that has no runs.
    pub fn advance_in_memory(&mut self) {
        _ = self.advance_with(|_, _| Ok(()));
    }

    fn advance_with(
        &mut self,
        mut advance_run: impl FnMut(&mut RunCursor, &KeyRange) -> Result<(), Damage>,
    ) -> Result<(), Damage> {
        let mut passed = std::mem::take(&mut self.passed);
        passed.clear();
        passed.extend_from_slice(self.record().map_or(&[], |record| record.key));
        match std::mem::replace(&mut self.current, Current::End) {
            Current::End => return Ok(()),
            Current::Unread => self.runs.iter_mut().try_for_each(|run| advance_run(run, &self.range))?,
            Current::Memtable(_) | Current::Run(_) => {
                let is_passed = |key: &[u8]| compare(key, &passed).is_eq();
                for (memtable, place) in &mut self.memtables {
                    if memtable.at(*place).is_some_and(|(key, _)| is_passed(key)) {
                        *place = if self.is_descending {
                            memtable.before(*place)
                        } else {
                            memtable.behind(*place)
                        };
                    }
                }
                for run in self.runs.iter_mut().filter(|run| run.key().is_some_and(is_passed)) {
                    advance_run(run, &self.range)?;
                }
            }
        }
        let in_memory = (0..self.memtables.len())
            .filter_map(|index| Some((self.in_memtable(index)?.0, Current::Memtable(index))));
        let stored =
            self.runs.iter().enumerate().filter_map(|(index, run)| Some((run.key()?, Current::Run(index))));
        // Of equal keys this takes the first, which is the newest.
        let all = in_memory.chain(stored);
        let next = match self.is_descending {
            false => all.min_by(|one, other| compare(one.0, other.0)).filter(|it| !self.range.ends_by(it.0)),
            true => all.min_by(|one, other| compare(other.0, one.0)).filter(|it| self.range.contains(it.0)),
        };
        self.current = next.map_or(Current::End, |(_, it)| it);
        self.passed = passed;
        Ok(())
    }

    fn in_memtable(&self, index: usize) -> Option<(&[u8], Option<&Bytes>)> {
        let (memtable, place) = &self.memtables[index];
        memtable.at(*place)
    }
}

impl RunCursor {
    fn key(&self) -> Option<&[u8]> {
        self.path.last()?.0.0.get(self.key.clone())
    }

    fn record(&self) -> Option<Record<'_>> {
        self.path.last().and_then(|(block, place)| block.record(*place))
    }

    /// Goes to the first record in the range, in this slice or a later one.
    fn open(&mut self, read: ReadBlock, range: &KeyRange) -> Result<(), Damage> {
        let run = self.run.clone();
        while let Some(slice) = run.slices.get(self.slice).filter(|slice| !range.ends_by(&slice.range.start))
        {
            let (start, root) =
                ((&range.start).max(&slice.range.start), Block(read(&slice.file, slice.file.root)?));
            self.path = vec![(root.clone(), root.seek(start))];
            if self.descend(read, start)? {
                return Ok(());
            }
            self.slice += 1;
        }
        self.path.clear();
        Ok(())
    }

    fn advance(&mut self, read: ReadBlock, range: &KeyRange) -> Result<(), Damage> {
        while let Some((block, place)) = self.path.last_mut() {
            *place += 1;
            if *place < block.count() {
                break;
            }
            self.path.pop();
        }
        if self.descend(read, &[])? {
            return Ok(());
        }
        self.slice += 1;
        self.open(read, range)
    }

    /// Completes the path, towards `key`. Returns whether that has led to a record of the slice.
    fn descend(&mut self, read: ReadBlock, key: &[u8]) -> Result<bool, Damage> {
        let slice = &self.run.slices[self.slice];
        while self.path.len() <= usize::from(slice.file.height) {
            let Some((index, place)) = self.path.last() else { return Ok(false) };
            let Some(child) = slice.file.child(index.borrowed(), *place)? else { return Ok(false) };
            let block = Block(read(&slice.file, child)?);
            let place = if key.is_empty() { 0 } else { block.seek(key) };
            self.path.push((block, place));
        }
        let Some(found) = self.path.last().and_then(|(block, place)| block.key_range(*place)) else {
            return Ok(false);
        };
        self.key = found;
        Ok(self.key().is_some_and(|key| !slice.range.ends_by(key)))
    }

    /// Goes to the record before, or at first to the last one before the end of the range.
    fn retreat(&mut self, read: ReadBlock, range: &KeyRange) -> Result<(), Damage> {
        let run = self.run.clone();
        while let Some(slice) = run.slices.get(self.slice).filter(|it| !it.range.ends_by(&range.start)) {
            if self.path.is_empty() {
                let end = range.end.iter().chain(&slice.range.end).min();
                self.descend_behind(read, end.map(|end| &**end))?;
            }
            while self.step_back() {
                if self.path.len() <= usize::from(slice.file.height) {
                    self.descend_behind(read, None)?;
                    continue;
                }
                let found = self.path.last().and_then(|(block, place)| block.key_range(*place));
                self.key = found.unwrap_or_default();
                if self.key().is_some_and(|key| *key >= *slice.range.start) {
                    return Ok(());
                }
                self.path.clear();
            }
            self.slice = self.slice.wrapping_sub(1);
        }
        self.path.clear();
        Ok(())
    }

    /// Returns whether any block of the path has had a place before its present one.
    fn step_back(&mut self) -> bool {
        while self.path.pop_if(|(_, place)| *place == 0).is_some() {}
        self.path.last_mut().map(|(_, place)| *place -= 1).is_some()
    }

    /// Extends the path to the place just behind the last record before `end`. It may stop at the end of an index.
    fn descend_behind(&mut self, read: ReadBlock, end: Option<&[u8]>) -> Result<(), Damage> {
        let file = &self.run.slices[self.slice].file;
        while self.path.len() <= usize::from(file.height) {
            let next = match self.path.last() {
                Some((index, place)) => file.child(index.borrowed(), *place)?,
                None => Some(file.root),
            };
            let Some(extent) = next else { break };
            let block = Block(read(file, extent)?);
            let place = end.map_or(block.count(), |end| block.seek(end));
            self.path.push((block, place));
        }
        Ok(())
    }
}
