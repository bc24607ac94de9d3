//! The store's disk work, in steps that take a few milliseconds each.

use std::{fmt, io};

use bytes::Bytes;
use momonga_base::disk::Disk;

use crate::{
    block::{Block, BlockBuilder, Record},
    cursor::Cursor,
    file::{Damage, SortedFile},
    part::is_part,
    writer::FileWriter,
};

/// Whoever has asked for it is given the result. Dropping that gives the work up.
pub struct Job(Box<Work>);

enum Work {
    Write(FileFilling),
    Append { writer: FileWriter, records: Block, finishes: bool },
    Read { cursor: Cursor, since: Option<u64>, max_bytes: usize },
}

/// Writes what a cursor shows to one file.
pub(crate) struct FileFilling {
    pub cursor: Cursor,
    pub keeps_tombstones: bool,
    /// Begins at zero.
    pub latest_dropped: u64,
    pub writer: FileWriter,
    pub step_bytes: usize,
    pub file_bytes: u64,
}

pub enum JobResult {
    /// Perform this next.
    Unfinished(Job),
    Written(WrittenFile),
    Appended(Box<FileWriter>),
    Read {
        records: Bytes,
        rest: Option<Bytes>,
    },
}

/// It is durable.
pub struct WrittenFile {
    /// `None` if it had no record.
    pub(crate) file: Option<SortedFile>,
    /// The first key that it had no room for.
    pub(crate) rest: Option<Bytes>,
    /// The highest position among the tombstones that were left out.
    pub(crate) latest_dropped: u64,
}

#[derive(Debug, thiserror::Error)]
pub enum JobError {
    #[error(transparent)]
    Damaged(#[from] Damage),
    #[error(transparent)]
    Write(#[from] io::Error),
}

impl fmt::Debug for Job {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Job").field("writes", &self.writes()).finish_non_exhaustive()
    }
}

impl Job {
    pub(crate) fn fill(filling: FileFilling) -> Self {
        Self(Box::new(Work::Write(filling)))
    }

    pub(crate) fn append(writer: FileWriter, records: Block, finishes: bool) -> Self {
        Self(Box::new(Work::Append { writer, records, finishes }))
    }

    /// Reads the changes from a position on, or else all records that are no tombstones.
    pub(crate) fn read(cursor: Cursor, since: Option<u64>, max_bytes: usize) -> Self {
        Self(Box::new(Work::Read { cursor, since, max_bytes }))
    }

    pub fn writes(&self) -> bool {
        !matches!(*self.0, Work::Read { .. })
    }

    pub fn perform(self, disk: &mut dyn Disk) -> Result<JobResult, JobError> {
        match *self.0 {
            Work::Write(filling) => filling.step(disk),
            Work::Append { mut writer, records, finishes } => {
                records.records().for_each(|record| writer.push(record));
                if finishes {
                    return Ok(JobResult::Written(WrittenFile {
                        file: writer.finish(disk)?,
                        rest: None,
                        latest_dropped: 0,
                    }));
                }
                writer.write_out(disk)?;
                Ok(JobResult::Appended(Box::new(writer)))
            }
            Work::Read { mut cursor, since, max_bytes } => {
                let (mut block, mut records) = (BlockBuilder::default(), Vec::new());
                let rest = pass_on(&mut cursor, disk, max_bytes, |record| {
                    if since.map_or(record.value.is_some(), |since| record.position > since) {
                        block.push(record);
                    }
                })?;
                block.finish(&mut records);
                Ok(JobResult::Read { records: records.into(), rest })
            }
        }
    }
}

impl FileFilling {
    fn step(mut self, disk: &mut dyn Disk) -> Result<JobResult, JobError> {
        let rest = pass_on(&mut self.cursor, disk, self.step_bytes, |record| {
            match self.keeps_tombstones || record.value.is_some() {
                true => self.writer.push(record),
                false => self.latest_dropped = self.latest_dropped.max(record.position),
            }
        })?;
        if rest.as_deref().is_none_or(|rest| self.writer.bytes() >= self.file_bytes && !is_part(rest)) {
            return Ok(JobResult::Written(WrittenFile {
                file: self.writer.finish(disk)?,
                rest,
                latest_dropped: self.latest_dropped,
            }));
        }
        self.writer.write_out(disk)?;
        Ok(JobResult::Unfinished(Job::fill(self)))
    }
}

/// Gives `take` the next records, about `max_bytes` of them. Returns the key that the cursor then stands at.
fn pass_on(
    cursor: &mut Cursor,
    disk: &mut dyn Disk,
    max_bytes: usize,
    mut take: impl FnMut(Record),
) -> Result<Option<Bytes>, Damage> {
    /// So that tombstones and tiny records count too.
    const LEAST_RECORD_BYTES: usize = 32;
    if cursor.record().is_none() {
        cursor.advance(disk)?;
    }
    let mut bytes = 0;
    while let Some(record) = cursor.record() {
        if bytes >= max_bytes {
            return Ok(Some(Bytes::copy_from_slice(record.key)));
        }
        bytes += LEAST_RECORD_BYTES.max(record.key.len() + record.value_bytes());
        take(record);
        cursor.advance(disk)?;
    }
    Ok(None)
}
