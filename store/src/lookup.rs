//! The search for one key in a table's files. It goes a block at a time, so that many searches can take turns.

use std::sync::Arc;

use bytes::Bytes;

use crate::{
    block::Block,
    file::{Damage, Extent, SortedFile},
    filter::KeyHash,
    manifest::{Run, StoredTable},
    preload::preload,
};

pub(crate) struct Lookup<'a> {
    pub key: &'a [u8],
    hash: KeyHash,
    /// Those that are yet to be tried, oldest first.
    runs: &'a [Arc<Run>],
    /// The block that it needs next. `None` once it has ended.
    wanted: Option<(&'a SortedFile, Extent, Stage)>,
    pub value: Option<Bytes>,
}

#[derive(Clone, Copy)]
enum Stage {
    /// With the place of the key's line in the page.
    Filter(usize),
    /// With the levels of the index below the block.
    Index(u8),
    Records,
}

impl Stage {
    fn at_height(height: u8) -> Self {
        height.checked_sub(1).map_or(Self::Records, Self::Index)
    }
}

impl<'a> Lookup<'a> {
    pub fn new(table: &'a StoredTable, key: &'a [u8]) -> Self {
        let mut lookup = Self { key, hash: KeyHash::of(key), runs: &table.runs, wanted: None, value: None };
        lookup.try_next_run();
        lookup
    }

    pub fn wanted(&self) -> Option<(&'a SortedFile, Extent)> {
        self.wanted.map(|(file, extent, _)| (file, extent))
    }

    /// Has the processor fetch what [`Self::advance`] will look at.
    pub fn preload(&self, block: &[u8]) {
        match self.wanted {
            // A page need not begin with a line of the processor's cache.
            Some((.., Stage::Filter(line))) => preload([line, line + 63].map(|at| block.get(at).copied())),
            _ => preload(block.iter().step_by(64).copied()),
        }
    }

    /// Takes the block that it has wanted.
    pub fn advance(&mut self, bytes: &Bytes) -> Result<(), Damage> {
        let Some((file, _, stage)) = self.wanted.take() else { return Ok(()) };
        let block = Block(&bytes[..]);
        self.wanted = match stage {
            Stage::Filter(line) => (self.hash.is_in(bytes.get(line..).unwrap_or_default()))
                .then(|| (file, file.root, Stage::at_height(file.height))),
            Stage::Index(below) => {
                file.child(block, block.seek(self.key))?.map(|child| (file, child, Stage::at_height(below)))
            }
            Stage::Records => match block.record(block.seek(self.key)).filter(|it| it.key == self.key) {
                Some(record) => {
                    self.value = record.value.map(|value| bytes.slice_ref(value));
                    return Ok(());
                }
                None => None,
            },
        };
        if self.wanted.is_none() {
            self.try_next_run();
        }
        Ok(())
    }

    fn try_next_run(&mut self) {
        let file = std::iter::from_fn(|| self.runs.split_off_last()).find_map(|run| run.file_for(self.key));
        self.wanted = file.map(|file| {
            let (page, line) = file.filter_page(self.hash);
            (file, page, Stage::Filter(line))
        });
    }
}
