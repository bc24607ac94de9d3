//! `momonga index`: adds an index, drops one, or lists them.

use std::{convert::Infallible, time::Duration};

use momonga::{Client, Index, IndexStatus};
use serde_json::json;
use tokio::time::sleep;

use crate::{
    Failure,
    arguments::finding::IndexArgs,
    commands::connect,
    json_text::on_one_line,
    output::{print, printable, table},
    progress::ProgressLine,
    query::count_actors,
};

const LOOK_INTERVAL: Duration = Duration::from_millis(500);

pub(crate) async fn run(arguments: IndexArgs) -> Result<(), Failure> {
    let IndexArgs { service, name, method, path, kind, drop, json, remote } = arguments;
    let client = connect(&remote).await?;
    match (name.as_deref().map(str::trim), method) {
        (Some(name), Some(method)) => {
            let mut index = Index::new(name, method).with_kind(kind.unwrap_or_default());
            index.path = path;
            let status = tokio::select! {
                added = client.add_index(&service, index) => added?,
                never = show_progress(&client, &service, name) => match never {},
            };
            print(&if json { on_one_line(&serde_json::to_string(&status)?) } else { describe(&[status]) });
        }
        (Some(name), None) if drop => {
            client.drop_index(&service, name).await?;
            print(&format!("The index {name:?} of {service:?} is dropped."));
        }
        (name, _) => {
            let mut indexes = client.indexes(&service).await?;
            indexes.retain(|status| name.is_none_or(|name| status.index.name == name));
            if let Some(name) = name.filter(|_| indexes.is_empty()) {
                return Err(format!(
                    "{service:?} has no index {name:?}; to add it, name a read method with --method"
                )
                .into());
            }
            print(&if json {
                on_one_line(&json!({"items": indexes, "next": null}).to_string())
            } else {
                describe(&indexes)
            });
        }
    }
    Ok(())
}

async fn show_progress(client: &Client, service: &str, name: &str) -> Infallible {
    let (mut progress, mut total) = (ProgressLine::new("actors"), None);
    loop {
        sleep(LOOK_INTERVAL).await;
        if !progress.is_shown() {
            continue;
        }
        if total.is_none() {
            total = count_actors(client, service, json!({})).await;
        }
        let indexes = client.indexes(service).await.unwrap_or_default();
        for done in indexes.iter().filter(|it| it.index.name == name).map(|it| it.actors + it.left_out) {
            progress.show(done, total.map(|total| done as f64 / total.max(1) as f64));
        }
    }
}

fn describe(indexes: &[IndexStatus]) -> String {
    let row = |IndexStatus { index, ready, behind, actors, left_out, .. }: &IndexStatus| {
        let (path, state) = (
            index.path.as_deref().unwrap_or("-"),
            if !ready {
                "not ready"
            } else if *behind {
                "behind"
            } else {
                "ready"
            },
        );
        [
            &index.name,
            &index.kind.to_string(),
            &index.method,
            path,
            state,
            &actors.to_string(),
            &left_out.to_string(),
        ]
        .map(printable)
    };
    let examples = indexes.iter().filter_map(|status| {
        Some(printable(&format!(
            "left out of {}, for example {}",
            status.index.name,
            status.left_out_example.as_ref()?
        )))
    });
    let advice = indexes.iter().any(|status| status.ready && status.behind).then(|| {
        "An index that is behind is searched slowly. If it stays so on a healthy network, add it again."
            .to_owned()
    });
    let table =
        table(["INDEX", "KIND", "METHOD", "PATH", "STATE", "ACTORS", "LEFT OUT"], indexes.iter().map(row));
    Vec::from_iter([table].into_iter().chain(examples).chain(advice)).join("\n")
}
