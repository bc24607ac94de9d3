//! What this peer's earlier runs have acknowledged before the log confirmed it, and whether that record is whole.
//!
//! The executors note such outcomes in files that are never synced. Each start gathers those into one that is. They are
//! whole if the run stopped in good order, or if the machine has kept its page cache since.

use std::collections::BTreeMap;

use momonga_base::{
    Format, VirtualPeerId,
    disk::{Disk, DiskOperation},
    frame,
};
use momonga_executor::{Acknowledged, read_outcome_files};
use momonga_model::program::Build;
use serde::{Deserialize, Serialize};

use super::files;
use crate::event::Fatal;

const FILE: &str = "outcomes";
/// A shard whose last calls were acknowledged by an even earlier run needs that run's program.
const MAX_COMPLETE_RUNS: usize = 32;

pub type AcknowledgedByShard = BTreeMap<VirtualPeerId, Acknowledged>;

/// One run of this peer, and what it knows of those before it.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct RunHistory {
    pub incarnation: u64,
    pub build: Build,
    pub boot: Option<u64>,
    /// The run acknowledges no more without the log, so the executors' files add nothing.
    pub is_closed: bool,
    /// The earlier runs whose record is whole.
    pub complete_runs: Vec<u64>,
    /// The run before this one had another build.
    pub follows_other_build: bool,
}

impl RunHistory {
    /// Only a folder of format 2 has the file.
    pub fn is_on(disk: &mut dyn Disk) -> Result<bool, Fatal> {
        Ok(disk.list()?.iter().any(|file| file == FILE))
    }

    /// Gathers what the earlier runs have left of the shards that `is_here`, and stores it as this run's.
    ///
    /// `is_intact`: the folder is no copy, and its log is undamaged.
    pub fn take_over(
        &mut self,
        disk: &mut dyn Disk,
        is_intact: bool,
        is_here: impl Fn(VirtualPeerId) -> bool,
    ) -> Result<AcknowledgedByShard, Fatal> {
        let stored = if Self::is_on(disk)? { files::read(disk, FILE)? } else { None };
        let (last, mut shards): (Self, AcknowledgedByShard) = stored.unwrap_or_default();
        let mut unused = AcknowledgedByShard::new();
        let found = read_outcome_files(disk, if last.is_closed { &mut unused } else { &mut shards })?;
        shards.retain(|id, acknowledged| is_here(*id) && !acknowledged.digests.is_empty());

        let has_kept_cache = is_intact && last.boot.is_some() && last.boot == self.boot;
        self.complete_runs = last.complete_runs;
        self.complete_runs
            .extend((last.is_closed || has_kept_cache && !found.is_damaged).then_some(last.incarnation));
        self.complete_runs.drain(..self.complete_runs.len().saturating_sub(MAX_COMPLETE_RUNS));
        self.follows_other_build = last.build != self.build;

        self.save(&shards).perform(disk)?;
        found.files.iter().try_for_each(|file| disk.remove(file))?;
        Ok(shards)
    }

    pub fn save(&self, shards: &AcknowledgedByShard) -> DiskOperation {
        let bytes = frame::encode_in(Format::SECOND, &(self, shards)).into();
        DiskOperation::Draft { file: FILE.to_owned(), first: true, last: true, bytes }
    }
}

#[cfg(test)]
mod tests {
    use momonga_base::disk::MemoryDisk;

    use super::*;

    fn start(disk: &mut MemoryDisk, incarnation: u64, boot: Option<u64>, is_intact: bool) -> RunHistory {
        let mut history = RunHistory { incarnation, boot, ..RunHistory::default() };
        history.take_over(disk, is_intact, |_| true).unwrap();
        history
    }

    #[test]
    fn a_run_is_complete_only_if_it_has_closed_or_the_page_cache_has_lasted() {
        let disk = &mut MemoryDisk::default();
        start(disk, 1, Some(7), true);
        assert_eq!(start(disk, 2, Some(7), true).complete_runs, [1]);
        let third = start(disk, 3, Some(8), true);
        assert_eq!(third.complete_runs, [1], "the machine has rebooted");
        RunHistory { is_closed: true, ..third }.save(&BTreeMap::new()).perform(disk).unwrap();
        assert_eq!(start(disk, 4, Some(9), true).complete_runs, [1, 3]);
        assert_eq!(start(disk, 5, Some(9), false).complete_runs, [1, 3], "the folder is a copy");
        start(disk, 6, None, true);
        assert_eq!(start(disk, 7, None, true).complete_runs, [1, 3], "the system does not tell");
    }

    #[test]
    fn the_file_keeps_its_layout() {
        momonga_base::layout::check::<(RunHistory, AcknowledgedByShard)>("outcomes");
    }
}
