//! Runs the rows of an import, each once however often they are logged.

use momonga_base::planted;
use momonga_model::{
    Error, ErrorCode,
    code::Code,
    error::ErrorExt,
    import::{ImportMark, ImportRow, ImportRows, RowsAnswer},
    shard_map::ShardKey,
};

use crate::{
    actors::PREFETCHED_CALLS,
    output::ApplyOutput,
    sessions::CachedReply,
    shard::{Shard, turn::TurnRequest},
};

impl Shard {
    /// It stops at a row that fails, and under overload. Only in the second case will it take the rest later.
    pub(super) fn import(
        &mut self,
        code: &Code,
        import: &ImportRows,
        out: &mut ApplyOutput,
    ) -> Result<RowsAnswer, Error> {
        self.check_upgraded()?;
        let ImportRows { series, method, rows } = import;
        if let Some(child) = rows.iter().find_map(|row| self.moved(ShardKey::Actor(&row.key))) {
            return Ok(RowsAnswer::Moved(child));
        }
        let mut mark = self.imports.as_ref().map(|imports| imports.mark(*series)).unwrap_or_default();
        let new =
            &rows[rows.partition_point(|row| row.number <= mark.taken && !planted("import-rows-twice"))..];
        for (place, row) in new.iter().enumerate() {
            if place % PREFETCHED_CALLS == 0 {
                self.prefetch(new[place..].iter().take(PREFETCHED_CALLS).map(|row| &*row.key));
            }
            match self.import_row(code, method, row, out) {
                Ok(()) => mark = ImportMark { taken: row.number, failure: None },
                Err(error) if error.code() == ErrorCode::Overloaded => break,
                Err(error) => {
                    mark =
                        ImportMark { taken: new[new.len() - 1].number, failure: Some((row.number, error)) };
                    break;
                }
            }
        }
        self.imports.get_or_insert_default().set_mark(*series, mark.clone());
        Ok(RowsAnswer::Mark(mark))
    }

    fn import_row(
        &mut self,
        code: &Code,
        method: &str,
        row: &ImportRow,
        out: &mut ApplyOutput,
    ) -> Result<(), Error> {
        self.check_fuel()?;
        let (key, arguments) = (&*row.key, &*row.arguments);
        let found = self.find_method(code, key, method, false, out)?;
        if !found.writes {
            return Err(Error::bad_request(format!(
                "the method {method:?} only reads; name one that writes"
            )));
        }
        self.check_backlog(found)?;
        let request = TurnRequest { key, method, arguments, outcome: None, from_itself: false, depth: 0 };
        match self.run(code, request, false, out) {
            CachedReply::Reply(Err(error)) if error.applied() == momonga_model::Applied::No => Err(error),
            _ => Ok(()),
        }
    }
}
