//! What a shard remembers of imports. See [`momonga_model::import`].

use std::collections::VecDeque;

use bytes::Bytes;
use momonga_model::{
    Error, ErrorCode,
    error::ErrorExt,
    import::{ImportMark, ProgressChange},
};
use serde::{Deserialize, Serialize};

// These are part of the format.
const MAX_IMPORTS: usize = 256;
const MAX_PROGRESS_BYTES: usize = 8 << 20;
/// An import that is begun anew has a new series.
const MAX_SERIES: usize = 4 * MAX_IMPORTS;

/// Each list has the one that was last used at its end.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Imports {
    progress: VecDeque<(u64, Bytes)>,
    marks: VecDeque<(u64, ImportMark)>,
}

impl Imports {
    pub fn progress(&self, import: u64) -> Bytes {
        self.progress.iter().find(|(id, _)| *id == import).map(|(_, it)| it.clone()).unwrap_or_default()
    }

    pub fn save(&mut self, ProgressChange { import, old, new }: &ProgressChange) -> Result<(), Error> {
        if ![old, new].contains(&&self.progress(*import)) {
            let detail = "the same rows are being imported by another command, or the service was deployed anew; \
                          let that command finish, and repeat this one";
            return Err(Error::new(ErrorCode::Conflict, detail));
        }
        self.progress.retain(|(id, _)| id != import);
        self.progress.push_back((*import, Bytes::copy_from_slice(new)));
        while self.progress.len() > MAX_IMPORTS
            || self.progress.iter().map(|(_, it)| it.len()).sum::<usize>() > MAX_PROGRESS_BYTES
        {
            self.progress.pop_front();
        }
        Ok(())
    }

    pub fn mark(&self, series: u64) -> ImportMark {
        self.marks.iter().rfind(|(id, _)| *id == series).map(|(_, mark)| mark.clone()).unwrap_or_default()
    }

    pub fn set_mark(&mut self, series: u64, mark: ImportMark) {
        self.marks.retain(|(id, _)| *id != series);
        self.marks.drain(..self.marks.len().saturating_sub(MAX_SERIES - 1));
        self.marks.push_back((series, mark));
    }
}
