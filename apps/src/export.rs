//! `momonga export`: writes what a read method returns for each actor, as JSON Lines.

use std::{
    cell::Cell,
    io::{self, Write},
};

use momonga::Page;
use serde_json::json;

use crate::{
    Failure,
    arguments::finding::ExportArgs,
    commands::interruption,
    json_text::on_one_line,
    output::printable,
    progress::ProgressLine,
    query::{Item, Selection, count_actors},
    whole_file::WholeFile,
};

const PAGE_ITEMS: u32 = 1000;
const MAX_NAMED_FAILURES: u64 = 10;

#[derive(Default)]
struct Exported {
    written: u64,
    failed: u64,
}

pub(crate) async fn run(ExportArgs { selection, method, file }: ExportArgs) -> Result<(), Failure> {
    let target = file.as_deref().filter(|path| *path != "-").map(WholeFile::at).transpose()?;
    let selection = Selection::connect(selection).await?;
    let Exported { written, failed } = match &target {
        None => match write_all(&selection, &method, &mut io::stdout()).await {
            // The reader has had enough, as `head` soon has.
            Err(failure)
                if failure
                    .downcast_ref()
                    .is_some_and(|it: &io::Error| it.kind() == io::ErrorKind::BrokenPipe) =>
            {
                return Ok(());
            }
            exported => exported?,
        },
        Some(target) => {
            let (interrupted, mut draft) = (interruption()?, target.draft(".export-")?);
            let exported = tokio::select! {
                exported = write_all(&selection, &method, &mut draft) => exported,
                () = interrupted => return Err("interrupted; no file was written".into()),
            };
            let name_the_file =
                |it: Failure| if it.is::<io::Error>() { target.unwritable(&it).into() } else { it };
            let exported = exported.map_err(name_the_file)?;
            target.keep(draft)?;
            exported
        }
    };
    if failed > 0 {
        return Err(format!(
            "{failed} actors are missing, since {method:?} failed for them; {written} are exported"
        )
        .into());
    }
    file.iter()
        .filter(|_| target.is_some())
        .for_each(|path| eprintln!("Exported to {path:?}: {written} actors."));
    Ok(())
}

async fn write_all(selection: &Selection, method: &str, out: &mut impl Write) -> Result<Exported, Failure> {
    let (mut progress, total) = (ProgressLine::new("actors"), Cell::new(None));
    let is_shown = progress.is_shown();
    let count = async {
        if is_shown {
            total.set(
                count_actors(&selection.client, &selection.arguments.service, selection.json.clone()).await,
            );
        }
        std::future::pending().await
    };
    let write = async {
        let (mut exported, mut cursor) = (Exported::default(), None);
        loop {
            let query = json!({"method": method, "limit": PAGE_ITEMS, "cursor": cursor});
            let page: Page<Item> = serde_json::from_slice(&selection.ask(query).await?)?;
            exported.write(page.items, out)?;
            let done = exported.written + exported.failed;
            progress.show(done, total.get().map(|total| done as f64 / total.max(1) as f64));
            cursor = page.next;
            if cursor.is_none() {
                return Ok(exported);
            }
        }
    };
    tokio::select! {
        exported = write => exported,
        never = count => never,
    }
}

impl Exported {
    fn write(&mut self, items: Vec<Item>, out: &mut impl Write) -> io::Result<()> {
        let mut lines = String::new();
        for item in items {
            if let Some(value) = &item.value {
                lines += &on_one_line(&format!(r#"{{"key":{},"value":{value}}}"#, json!(item.key)));
                lines.push('\n');
                self.written += 1;
            } else {
                self.failed += 1;
                if self.failed <= MAX_NAMED_FAILURES {
                    eprintln!(
                        "{:?} is left out: {}",
                        item.key,
                        printable(&item.failure().unwrap_or_default())
                    );
                }
            }
        }
        out.write_all(lines.as_bytes()).and_then(|()| out.flush())
    }
}
