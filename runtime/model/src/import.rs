//! The steps of an import: many calls of one method, which can be repeated after a break of any length.
//!
//! Idempotency keys last only for minutes. So the importer numbers its rows, and each shard keeps the highest number
//! that it has taken. The first shard also keeps the importer's own record of its progress.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{
    error::{Error, ErrorExt},
    limits,
    shard_map::ChildShard,
    weight::OVERHEAD_BYTES,
};

pub const MAX_ROWS: usize = 4096;
/// For the keys and arguments of one step, unless it has only one row.
pub const MAX_ROW_BYTES: usize = 768 << 10;
const MAX_PROGRESS_BYTES: usize = 1 << 20;

/// Each can be repeated.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ImportStep {
    /// Yields the progress that was saved under this id, or nothing.
    Load(u64),
    Save(ProgressChange),
    /// Yields the JSON of an [`ImportOutcome`]. No later rows may be sent before it has.
    Run(ImportRows),
}

/// Fails unless the saved progress is one of the two.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ProgressChange {
    pub import: u64,
    pub old: Bytes,
    pub new: Bytes,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ImportRows {
    /// Random. The rows' numbers count within it.
    pub series: u64,
    pub method: String,
    /// Their numbers rise, from 1.
    pub rows: Vec<ImportRow>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ImportRow {
    pub number: u64,
    pub key: String,
    pub arguments: Bytes,
}

/// How far a shard is with a series.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ImportMark {
    /// It will never run a row up to this number again.
    pub taken: u64,
    /// This row has failed, and the later ones that came with it have not been run.
    pub failure: Option<(u64, Error)>,
}

/// A shard's answer to some rows.
#[derive(Serialize, Deserialize)]
pub enum RowsAnswer {
    Mark(ImportMark),
    /// It has taken none, since some are for this child.
    Moved(Arc<ChildShard>),
}

#[derive(Default, Serialize, Deserialize)]
pub struct ImportOutcome {
    /// The numbers of the rows that have not been applied, and never will be, in order.
    pub unapplied: Vec<u64>,
    /// Why the first of them has not.
    pub cause: Option<Error>,
}

impl ImportStep {
    pub fn check(&self) -> Result<(), Error> {
        match self {
            Self::Save(change) if change.old.len().max(change.new.len()) > MAX_PROGRESS_BYTES => {
                Err(limits::too_large("the import's record of its progress", MAX_PROGRESS_BYTES))
            }
            Self::Load(_) | Self::Save(_) => Ok(()),
            Self::Run(ImportRows { method, rows, .. }) => {
                let fits =
                    rows.len() == 1 || rows.iter().map(ImportRow::bytes).sum::<usize>() <= MAX_ROW_BYTES;
                if !fits || rows.len() > MAX_ROWS || !rows.is_sorted_by(|one, next| one.number < next.number)
                {
                    return Err(Error::bad_request("the import's rows are too many, or out of order"));
                }
                limits::check_name("method's name", method)?;
                rows.iter().try_for_each(|row| check_row(&row.key, &row.arguments))
            }
        }
    }
}

pub fn check_row(key: &str, arguments: &[u8]) -> Result<(), Error> {
    limits::check_name("key", key).and_then(|()| limits::check_arguments(arguments))
}

impl ImportRow {
    fn bytes(&self) -> usize {
        self.key.len() + self.arguments.len()
    }
}

impl ImportRows {
    pub fn weight(&self) -> usize {
        self.method.len() + self.rows.iter().map(|row| OVERHEAD_BYTES + row.bytes()).sum::<usize>()
    }
}
