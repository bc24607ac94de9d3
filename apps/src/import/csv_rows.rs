//! Reads rows from CSV, as spreadsheets save it. One column is the key, and each other is an argument.

use std::{
    collections::{BTreeSet, VecDeque},
    io::{self, Read},
};

use csv::{ByteRecord, ReaderBuilder};
use serde_json::{json, value::RawValue};

use super::{MAX_LINE_BYTES, NOT_UTF8, rows::InputRow};

const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];

enum Column {
    Key,
    /// With its name as JSON.
    Argument(String, CellType),
    /// Spreadsheets write empty columns behind the last.
    Unnamed,
}

#[derive(Clone, Copy)]
enum CellType {
    /// JSON if the cell reads as a number, a boolean, null, an array or an object, and else a string.
    Guessed,
    Text,
    Json,
}

/// Keeps what has been read of the present record. The reader of CSV tells neither its line nor whether its quotes close.
struct Recorder<R> {
    input: R,
    kept: VecDeque<u8>,
    /// Of the first byte that is kept.
    offset: u64,
    line: u64,
    /// The one before that.
    last_byte: u8,
}

/// `first_line` is the first that is not blank, and has this `number`.
pub(super) fn read(
    first_line: &[u8],
    rest: impl Read,
    number: u64,
    send: impl Fn(InputRow),
) -> Result<(), String> {
    let (delimiter, header, line) = match first_line.trim_ascii().strip_prefix(b"sep=") {
        Some(named) => (named.first().copied().unwrap_or(b'\t'), &[][..], number + 1),
        None => (guess_delimiter(first_line), first_line, number),
    };
    let recorder =
        Recorder { input: header.chain(rest), kept: VecDeque::new(), offset: 0, line, last_byte: 0 };
    let mut reader =
        ReaderBuilder::new().delimiter(delimiter).has_headers(false).flexible(true).from_reader(recorder);
    let (mut record, mut columns) = (ByteRecord::new(), None::<Vec<Column>>);
    loop {
        let outcome = reader.read_byte_record(&mut record);
        let end = reader.position().byte();
        let (line, is_closed) = reader.get_mut().pass(end, delimiter);
        let at_line = |cause: String| format!("line {line}: {cause}");
        if !outcome.map_err(|cause| at_line(cause.to_string()))? {
            return Ok(());
        }
        if !is_closed {
            return Err(at_line(
                "a quote in it is not closed where its cell ends; write a quote within quotes twice".into(),
            ));
        }
        let cells = record
            .iter()
            .map(str::from_utf8)
            .collect::<Result<Vec<_>, _>>()
            .map_err(|_| at_line(NOT_UTF8.into()))?;
        match &columns {
            _ if cells.iter().all(|cell| cell.trim().is_empty()) => {}
            None => columns = Some(parse_header(&cells).map_err(at_line)?),
            Some(columns) => send(parse_row(line, columns, &cells).map_err(at_line)?),
        }
    }
}

fn guess_delimiter(line: &[u8]) -> u8 {
    let header = line.split(|byte| *byte == b'\r').next().unwrap_or_default();
    let count = |delimiter: &u8| header.iter().filter(|byte| *byte == delimiter).count();
    DELIMITERS.into_iter().rev().max_by_key(count).unwrap_or(b',')
}

fn parse_header(cells: &[&str]) -> Result<Vec<Column>, String> {
    let (mut columns, mut names) = (Vec::new(), BTreeSet::new());
    for cell in cells.iter().map(|cell| cell.trim().trim_matches('"')) {
        let (name, cell_type) = match cell.rsplit_once(':') {
            Some((name, "text")) => (name.trim(), CellType::Text),
            Some((name, "json")) => (name.trim(), CellType::Json),
            _ => (cell, CellType::Guessed),
        };
        let name = if name.eq_ignore_ascii_case("key") { "key" } else { name };
        if !name.is_empty() && !names.insert(name) {
            return Err(format!("two columns are named {name:?}; rename or remove one"));
        }
        columns.push(match name {
            "" => Column::Unnamed,
            "key" => Column::Key,
            name => Column::Argument(json!(name).to_string(), cell_type),
        });
    }
    if !names.contains("key") {
        let begins = format!("{:.60}", cells.join(","));
        return Err(format!(
            "it is neither a JSON object nor a header with a column `key`, but {begins:?}; begin the file with a line like key,value"
        ));
    }
    Ok(columns)
}

fn parse_row(line: u64, columns: &[Column], cells: &[&str]) -> Result<InputRow, String> {
    let named =
        columns.iter().rposition(|column| !matches!(column, Column::Unnamed)).map_or(0, |last| last + 1);
    if cells.len() < named {
        return Err(format!("it has {} cells, and the header has {named}", cells.len()));
    }
    let (mut key, mut arguments) = ("", Vec::new());
    for (place, cell) in cells.iter().enumerate() {
        match columns.get(place) {
            Some(Column::Key) => key = cell.trim(),
            Some(Column::Argument(name, cell_type)) => {
                let json =
                    to_json(cell, *cell_type).ok_or_else(|| format!("its cell for {name} is not JSON"))?;
                arguments.push(format!("{name}:{json}"));
            }
            Some(Column::Unnamed) | None if cell.trim().is_empty() => {}
            Some(Column::Unnamed) | None => {
                return Err(format!(
                    "its cell {} is under no name in the header; put quotes round a text with a comma",
                    place + 1
                ));
            }
        }
    }
    InputRow::new(line, key.to_owned(), format!("{{{}}}", arguments.join(",")))
}

/// A number stays as it is written, so that none is rounded.
fn to_json(cell: &str, cell_type: CellType) -> Option<String> {
    let json = match cell.trim() {
        "TRUE" | "True" => "true",
        "FALSE" | "False" => "false",
        trimmed => trimmed,
    };
    let is_json = || serde_json::from_str::<&RawValue>(json).is_ok();
    match cell_type {
        CellType::Json if json.is_empty() => Some("null".to_owned()),
        CellType::Json => is_json().then(|| json.to_owned()),
        CellType::Guessed if !json.starts_with('"') && is_json() => Some(json.to_owned()),
        CellType::Guessed => Some(json!(cell.trim()).to_string()),
        CellType::Text => Some(json!(cell).to_string()),
    }
}

impl<R> Recorder<R> {
    /// Forgets the record that ends at this offset. Returns its line, and whether its quoted cells all end with a quote.
    fn pass(&mut self, end: u64, delimiter: u8) -> (u64, bool) {
        #[derive(Clone, Copy, PartialEq)]
        enum State {
            CellStart,
            Plain,
            Quoted,
            AfterQuote,
            Broken,
        }
        let (mut state, mut first_line) = (State::CellStart, None);
        for _ in std::mem::replace(&mut self.offset, end)..end {
            let Some(byte) = self.kept.pop_front() else { break };
            let is_break = matches!(byte, b'\r' | b'\n');
            first_line = first_line.or((!is_break).then_some(self.line));
            self.line += u64::from(is_break && (self.last_byte, byte) != (b'\r', b'\n'));
            self.last_byte = byte;
            state = match (state, byte) {
                (State::Broken, _) => State::Broken,
                (State::Quoted, b'"') => State::AfterQuote,
                (State::CellStart | State::AfterQuote, b'"') | (State::Quoted, _) => State::Quoted,
                _ if is_break || byte == delimiter => State::CellStart,
                (State::AfterQuote, _) if byte != b' ' => State::Broken,
                _ => State::Plain,
            };
        }
        (first_line.unwrap_or(self.line), !matches!(state, State::Quoted | State::Broken))
    }
}

impl<R: Read> Read for Recorder<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.kept.len() as u64 > MAX_LINE_BYTES {
            return Err(io::Error::other(format!(
                "it has over {MAX_LINE_BYTES} bytes, or a quote that is not closed"
            )));
        }
        let count = self.input.read(buffer)?;
        self.kept.extend(&buffer[..count]);
        Ok(count)
    }
}
