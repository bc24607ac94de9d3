//! `momonga import`: calls a method for each row of a file.
//!
//! A thread reads the input (`json_lines`, `csv_rows`) into a bounded queue (`rows`). The `importer` sends the rows on
//! in chunks, and keeps a record in the service by which a repeat goes on where this run has stopped.

mod csv_rows;
pub(crate) mod importer;
mod json_lines;
pub(crate) mod rows;

use std::{
    fs::File,
    io::{self, BufRead, BufReader, IsTerminal, Read, Seek},
    thread,
};

use encoding_rs_io::DecodeReaderBytesBuilder;
use importer::{Imported, Importer};
use rows::{InputRow, RowSender};

use crate::{
    Failure, arguments::finding::ImportArgs, commands::connect, output::print, progress::ProgressLine,
};

/// No row that a call could take is longer.
const MAX_LINE_BYTES: u64 = 4 << 20;
const NOT_UTF8: &str = r#"it is not UTF-8; save the file as "CSV UTF-8", or convert it with iconv"#;

pub(crate) async fn run(
    ImportArgs { service, method, file, again, remote }: ImportArgs,
) -> Result<(), Failure> {
    let open =
        |path| File::open(path).map_err(|cause| format!("{path:?} cannot be read ({cause}); check --file"));
    let file = file.as_deref().filter(|path| *path != "-").map(open).transpose()?;
    if file.is_none() && io::stdin().is_terminal() {
        return Err("there is nothing to import; give --file, or pipe the rows in".into());
    }
    let client = connect(&remote).await?;
    // It shares its position with the reader's.
    let watched = file.as_ref().and_then(|file| file.try_clone().ok());
    let part_read = || {
        let mut file = watched.as_ref()?;
        Some(
            file.stream_position().ok()? as f64
                / file.metadata().ok().filter(|it| it.len() > 0)?.len() as f64,
        )
    };

    let (sender, rows) = rows::queue();
    thread::spawn(move || match file {
        Some(file) => read_rows(file, &sender),
        None => read_rows(io::stdin(), &sender),
    });
    let mut progress = ProgressLine::new("rows");
    let importer = Importer {
        client: &client,
        service: &service,
        method: method.trim(),
        series: fastrand::u64(..),
        again,
    };
    let imported = importer.run(rows, |rows| progress.show(rows, part_read())).await;
    drop(progress);
    print(&match imported? {
        Imported { applied, skipped: 0 } => format!("Imported into {service:?}: {applied} rows."),
        Imported { applied, skipped } => format!(
            "Imported into {service:?}: {applied} rows. Skipped: {skipped} that an earlier import has run; --again runs those too."
        ),
    });
    Ok(())
}

/// Input that begins with a brace is JSON Lines, and any other is CSV.
fn read_rows(input: impl Read, sender: &RowSender) {
    // A byte-order mark says that it is UTF-16, which is what a spreadsheet means by "Unicode text".
    let mut text =
        BufReader::new(DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(input));
    let send = |row: InputRow| sender.send(row);
    let read = match first_line(&mut text) {
        Ok((line, number)) if line.trim_ascii().starts_with(b"{") => {
            json_lines::read(line.chain(text), number, send)
        }
        Ok((line, _)) if line.is_empty() => Ok(()),
        Ok((line, number)) => csv_rows::read(&line, text, number, send),
        Err(cause) => Err(format!("the input cannot be read ({cause})")),
    };
    sender.end(read);
}

/// The first that is not blank, with its number.
fn first_line(text: &mut impl BufRead) -> io::Result<(Vec<u8>, u64)> {
    let (mut line, mut number) = (Vec::new(), 1);
    while text.take(MAX_LINE_BYTES).read_until(b'\n', &mut line)? > 0 && line.trim_ascii().is_empty() {
        (line, number) = (Vec::new(), number + 1);
    }
    Ok((line, number))
}

#[cfg(test)]
mod tests;
