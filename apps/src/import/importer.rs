//! Sends rows to a service so that none runs twice, whenever the import is broken off and repeated.
//!
//! The service keeps a [`Progress`] for each import, under a digest of the method and the first row. Before a chunk is
//! sent, that record says which rows are in it. So a repeat skips the rows before the chunk, and sends the same chunk
//! under the same numbers. Each shard knows how many of those it has run.

use std::{
    collections::VecDeque,
    io::{self, BufRead, BufReader, BufWriter, Seek, Write},
};

use bytes::Bytes;
use momonga::{
    __private::{
        import::{ImportOutcome, ImportRow, ImportRows, ImportStep, ProgressChange},
        take_import_step,
    },
    Client, Error, ErrorCode,
};
use serde::{Deserialize, Serialize};
use tempfile::SpooledTempFile;

use super::rows::{InputRow, RowReceiver, digest_of, has_room};
use crate::{Failure, output::explain};

const SPOOL_MEMORY_BYTES: usize = 1 << 20;
const GO_ON: &str = "repeat the command, which goes on where this one has stopped";

pub(crate) struct Importer<'a> {
    pub client: &'a Client,
    pub service: &'a str,
    pub method: &'a str,
    /// Random. It is used if this is a new import.
    pub series: u64,
    /// Whether it is a new import even if the same rows have been imported.
    pub again: bool,
}

#[derive(Default)]
pub(crate) struct Imported {
    pub applied: u64,
    pub skipped: u64,
}

/// It is stored as JSON, which later releases must go on reading.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Progress {
    series: u64,
    /// How many numbers of the series have been used up.
    numbered: u64,
    /// These rows have been run.
    done: Prefix,
    /// The rows from there up to here may have been.
    sent: Option<Prefix>,
    /// The digests of later rows that other shards had run when a row failed. Its owner may since have moved them.
    ahead: Vec<u64>,
    is_finished: bool,
}

/// The first so many rows of an input.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
struct Prefix {
    rows: u64,
    digest: u64,
}

impl Prefix {
    fn and(self, row: &InputRow) -> Self {
        Self {
            rows: self.rows + 1,
            digest: digest_of([&self.digest.to_le_bytes(), &row.digest.to_le_bytes()]),
        }
    }
}

/// The rows that are left.
struct Input {
    receiver: RowReceiver,
    /// Rows that were skipped in vain come first, and then those that had been taken from the receiver.
    spool: Option<(io::Lines<BufReader<SpooledTempFile>>, VecDeque<InputRow>)>,
    next: VecDeque<InputRow>,
}

struct Run<'a> {
    importer: Importer<'a>,
    id: u64,
    progress: Progress,
    /// The record that the service has.
    saved: Bytes,
    imported: Imported,
}

impl Importer<'_> {
    /// `show` is told how many rows are through.
    pub async fn run(self, receiver: RowReceiver, mut show: impl FnMut(u64)) -> Result<Imported, Failure> {
        let mut input = Input { receiver, spool: None, next: VecDeque::new() };
        let Some(first) = input.peek().await? else {
            self.step(ImportStep::Load(0)).await?;
            return Ok(Imported::default());
        };
        let id = digest_of([self.method.as_bytes(), &first.digest.to_le_bytes()]);
        let saved = self.step(ImportStep::Load(id)).await?;
        let earlier = Some(&saved).filter(|saved| !saved.is_empty() && !self.again);
        let earlier = earlier.map(|saved| serde_json::from_slice(saved)).transpose()?;
        let progress = Progress { series: self.series, ..Progress::default() };
        let mut run = Run { importer: self, id, progress, saved, imported: Imported::default() };
        if let Some(earlier) = earlier {
            run.resume(earlier, &mut input, &mut show).await?;
        }
        loop {
            // The first row names the import. If it fails and is corrected, no other may have run.
            match input.chunk(run.progress.done.rows == 0).await {
                Ok(chunk) if chunk.is_empty() => break,
                Ok(chunk) => run.send(&chunk).await?,
                Err(cause) => return Err(run.stop(&cause.to_string()).await),
            }
            show(run.progress.done.rows);
        }
        run.progress.is_finished = true;
        run.save().await?;
        Ok(run.imported)
    }

    async fn step(&self, step: ImportStep) -> Result<Bytes, Error> {
        take_import_step(self.client, self.service, step).await
    }
}

impl Run<'_> {
    /// Goes on with an earlier import if the input begins with its rows.
    async fn resume(
        &mut self,
        earlier: Progress,
        input: &mut Input,
        show: &mut impl FnMut(u64),
    ) -> Result<(), Failure> {
        let (mut spool, mut passed) =
            (BufWriter::new(SpooledTempFile::new(SPOOL_MEMORY_BYTES)), Prefix::default());
        while passed.rows < earlier.done.rows
            && let Some(row) = input.take().await?
        {
            passed = passed.and(&row);
            show(passed.rows);
            if earlier.is_finished {
                serde_json::to_writer(&mut spool, &row)
                    .map_err(io::Error::from)
                    .and_then(|()| writeln!(spool))
                    .map_err(unkept)?;
            }
        }
        // A shorter input may be the same one, cut off.
        if passed != earlier.done && passed.rows == earlier.done.rows && earlier.is_finished {
            return Ok(input.take_back(spool).map_err(unkept)?);
        }
        let (is_same, mut chunk) = (passed == earlier.done, Vec::new());
        let end = earlier.sent.unwrap_or(earlier.done);
        while passed.rows < end.rows
            && let Some(row) = input.take().await?
        {
            passed = passed.and(&row);
            chunk.push(row);
        }
        if !is_same || passed != end {
            return Err(format!(
                "an earlier import began with the same row, and ran {} rows or more; this input differs or ends within its \
                 first {}, so nothing was imported; give it the same rows there, or use --again to run all its rows anyway",
                earlier.done.rows, end.rows
            )
            .into());
        }
        (self.imported.skipped, self.progress) = (earlier.done.rows, earlier);
        if chunk.is_empty() { Ok(()) } else { self.send(&chunk).await }
    }

    async fn send(&mut self, chunk: &[InputRow]) -> Result<(), Failure> {
        let end = chunk.iter().fold(self.progress.done, Prefix::and);
        (self.progress.sent, self.progress.is_finished) = (Some(end), false);
        self.save().await?;

        let (first, mut ahead, mut rows) =
            (self.progress.numbered + 1, self.progress.ahead.clone(), Vec::new());
        for (number, InputRow { key, arguments, digest, .. }) in (first..).zip(chunk) {
            match ahead.iter().position(|run| run == digest) {
                Some(place) => _ = ahead.swap_remove(place),
                None => {
                    rows.push(ImportRow { number, key: key.clone(), arguments: arguments.clone().into() })
                }
            }
        }
        let (count, series, method) = (rows.len(), self.progress.series, self.importer.method.to_owned());
        let outcome = self
            .importer
            .step(ImportStep::Run(ImportRows { series, method, rows }))
            .await
            .map_err(broken_off)?;
        let ImportOutcome { unapplied, cause } = serde_json::from_slice(&outcome)?;
        self.imported.applied += count.saturating_sub(unapplied.len()) as u64;
        self.imported.skipped += (chunk.len() - count) as u64;

        let failed =
            unapplied.first().map(|number| (number.saturating_sub(first) as usize).min(chunk.len() - 1));
        let (before, rest) = chunk.split_at(failed.unwrap_or(chunk.len()));
        let later = (first + before.len() as u64..).zip(rest);
        ahead.extend(
            later.filter(|(number, _)| unapplied.binary_search(number).is_err()).map(|(_, row)| row.digest),
        );
        let done = if rest.is_empty() { end } else { before.iter().fold(self.progress.done, Prefix::and) };
        let numbered = self.progress.numbered + chunk.len() as u64;
        self.progress = Progress { series, numbered, done, sent: None, ahead, is_finished: false };
        match rest.first().zip(cause) {
            Some((row, cause)) => Err(self.stop(&format!("line {}: {}", row.line, describe(cause))).await),
            None => Ok(()),
        }
    }

    /// For a bad row.
    async fn stop(&mut self, cause: &str) -> Failure {
        // Some rows may follow that an import which had finished has not seen.
        self.progress.is_finished = false;
        match self.save().await {
            Ok(()) => {
                format!("{cause}. The rows before it are imported. Correct or remove that one, and {GO_ON}")
                    .into()
            }
            Err(failure) => format!("{cause}. Before you correct that: {failure}").into(),
        }
    }

    async fn save(&mut self) -> Result<(), Failure> {
        let new = Bytes::from(serde_json::to_vec(&self.progress)?);
        let change = ProgressChange { import: self.id, old: self.saved.clone(), new: new.clone() };
        self.importer.step(ImportStep::Save(change)).await.map_err(broken_off)?;
        self.saved = new;
        Ok(())
    }
}

fn describe(cause: Error) -> String {
    let is_number_for_text =
        cause.code() == ErrorCode::BadArguments && cause.to_string().contains("expected a string");
    let hint = if is_number_for_text { " (in CSV, a column named like zip:text is always text)" } else { "" };
    explain(&cause.into()) + hint
}

fn broken_off(cause: Error) -> Failure {
    format!("the import was broken off: {cause}; {GO_ON}").into()
}

fn unkept(cause: io::Error) -> String {
    format!("the rows that may have been imported cannot be kept in a temporary file ({cause}); set TMPDIR")
}

impl Input {
    async fn peek(&mut self) -> Result<Option<&InputRow>, Failure> {
        if self.next.is_empty() && !self.read_spool()? {
            self.next = self.receiver.receive().await?.into();
        }
        Ok(self.next.front())
    }

    async fn take(&mut self) -> Result<Option<InputRow>, Failure> {
        self.peek().await?;
        Ok(self.next.pop_front())
    }

    /// The rows that are at hand, as far as one step can take them.
    async fn chunk(&mut self, is_single: bool) -> Result<Vec<InputRow>, Failure> {
        self.peek().await?;
        let (mut chunk, mut bytes) = (Vec::new(), 0);
        while let Some(row) = self.next.pop_front_if(|row| has_room(chunk.len(), bytes, row)) {
            bytes += row.bytes();
            chunk.push(row);
            if is_single || self.next.is_empty() && !self.read_spool()? {
                break;
            }
        }
        Ok(chunk)
    }

    fn take_back(&mut self, spool: BufWriter<SpooledTempFile>) -> io::Result<()> {
        let mut spool = spool.into_inner().map_err(io::IntoInnerError::into_error)?;
        spool.rewind()?;
        self.spool = Some((BufReader::new(spool).lines(), std::mem::take(&mut self.next)));
        Ok(())
    }

    /// Returns whether that has given it a next row.
    fn read_spool(&mut self) -> Result<bool, Failure> {
        match self.spool.as_mut().and_then(|(lines, _)| lines.next()) {
            Some(line) => self.next.push_back(serde_json::from_str(&line.map_err(unkept)?)?),
            None => self.next = self.spool.take().map(|(_, taken)| taken).unwrap_or_default(),
        }
        Ok(!self.next.is_empty())
    }
}
