//! `momonga inspect` and `momonga failures`: what is in an actor, and what has gone wrong unseen.

use std::{
    collections::BTreeMap,
    fs::File,
    io::{self, Read},
    path::Path,
};

use encoding_rs_io::DecodeReaderBytesBuilder;
use momonga::{Client, ErrorCode, UnawaitedFailure};
use serde_json::{json, value::RawValue};

use crate::{
    Failure,
    arguments::finding::{FailuresArgs, InspectArgs},
    commands::{MAX_STDIN_BYTES, connect, split_actor},
    json_text::{indented, on_one_line},
    output::{print, printable, table},
};

const PARTS: [&str; 5] = ["state", "timers", "callbacks", "subscriptions", "truncated"];

type Object<'a> = BTreeMap<String, &'a RawValue>;

pub(crate) async fn actor(InspectArgs { actor, set, json, remote }: InspectArgs) -> Result<(), Failure> {
    let ((service, key), client) = (split_actor(&actor)?, connect(&remote).await?);
    if let Some(path) = set {
        set_state(&client, (&service, key), &read_file(&path)?).await?;
    }
    let actor = String::from_utf8(client.inspect(&service, key).await?.into())?;
    print(&if json { on_one_line(&actor) } else { indented(&actor) });
    Ok(())
}

fn read_file(path: &Path) -> Result<String, String> {
    let read = || {
        let file: Box<dyn Read> =
            if path == "-" { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
        let text = DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(file);
        io::read_to_string(text.take(4 * MAX_STDIN_BYTES))
    };
    read().map_err(|cause| format!("{path:?} cannot be read ({cause}); give --set a file of JSON"))
}

/// The text is all that `inspect` prints, or only its state.
async fn set_state(client: &Client, (service, key): (&str, &str), text: &str) -> Result<(), Failure> {
    let whole: &RawValue =
        serde_json::from_str(text).map_err(|cause| format!("the state is not JSON ({cause})"))?;
    let parts =
        serde_json::from_str::<Object>(text).ok().filter(|it| it.keys().all(|name| PARTS.contains(&&**name)));
    let state = parts.and_then(|parts| parts.get("state").copied());
    // An actor that cannot be shown may be the very one to mend.
    let before = client.inspect(service, key).await.unwrap_or_default();
    let set = async |state: &RawValue| client.set_state(service, key, on_one_line(state.get())).await;
    match set(state.unwrap_or(whole)).await {
        // The actor may have one field, which is named `state`.
        Err(error) if error.code() == ErrorCode::BadArguments && state.is_some() => {
            set(whole).await.or(Err(error))?
        }
        outcome => outcome?,
    }
    if let Some(state) = serde_json::from_slice::<Object>(&before).unwrap_or_default().get("state") {
        eprintln!("The state is replaced. Just before, it was: {}", on_one_line(state.get()));
    }
    Ok(())
}

pub(crate) async fn failures(FailuresArgs { service, json, remote }: FailuresArgs) -> Result<(), Failure> {
    let failures = connect(&remote).await?.failures(&service).await?;
    let row = |UnawaitedFailure { time, key, method, error, count, .. }: &UnawaitedFailure| {
        [time, key, method, &count.to_string(), error].map(|cell| printable(cell))
    };
    print(&match json {
        true => on_one_line(&json!({"items": failures, "next": null}).to_string()),
        false => table(["TIME", "KEY", "METHOD", "COUNT", "ERROR"], failures.iter().map(row)),
    });
    Ok(())
}
