//! The commands, apart from those that have a file of their own.

use std::{
    io::{self, BufRead, Read},
    path::Path,
    thread,
};

use momonga::{Client, ClientOptions, Grant, JsonCall, Page, Peer, Ticket};
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::oneshot,
};

use crate::{
    Failure, arguments,
    output::{self, print},
};

/// Enough over the limit on arguments for the peer to name it.
pub(crate) const MAX_STDIN_BYTES: u64 = 2 << 20;
const MAX_ANSWER_BYTES: u64 = 4096;

pub(crate) fn init(data: &Path) -> Result<(), Failure> {
    let id = Peer::init(data)?;
    let program = arguments::program_name();
    print(&format!("Founded a network. Run its first peer, {id}, with: {program} start --data {data:?}"));
    Ok(())
}

pub(crate) fn ticket(data: &Path) -> Result<(), Failure> {
    print(&Ticket::of_running_peer(data)?.to_string());
    Ok(())
}

pub(crate) fn token(arguments: arguments::TokenArgs) -> Result<(), Failure> {
    let grant = match arguments.service.is_empty() && arguments.topic.is_empty() {
        true => Grant::admin(),
        false => Grant::calls(arguments.service).with_topics(arguments.topic),
    };
    print(&arguments.valid_for.into_iter().fold(grant, Grant::valid_for).issue(arguments.data.path)?);
    Ok(())
}

/// Catches Ctrl-C and SIGTERM from now on, and resolves on the first.
pub(crate) fn interruption() -> io::Result<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

pub(crate) async fn stdin_closed() {
    let (open, closed) = oneshot::channel::<()>();
    thread::spawn(move || {
        _ = io::copy(&mut io::stdin(), &mut io::sink());
        drop(open);
    });
    _ = closed.await;
}

pub(crate) async fn call(arguments: arguments::CallArgs) -> Result<(), Failure> {
    let (service, key) = split_actor(&arguments.actor)?;
    let json = match arguments.arguments.as_deref() {
        Some("-") => {
            let mut json = Vec::new();
            io::stdin().take(MAX_STDIN_BYTES).read_to_end(&mut json)?;
            json
        }
        text => text.unwrap_or_default().into(),
    };
    let mut call = JsonCall::new(service, key, arguments.method.trim(), json);
    (call.timeout, call.stale, call.idempotency_key) =
        (arguments.timeout, arguments.stale, arguments.idempotency_key);
    print(&String::from_utf8_lossy(&connect(&arguments.remote).await?.call(call).await?));
    Ok(())
}

/// The service's name and the key.
pub(crate) fn split_actor(actor: &str) -> Result<(String, &str), Failure> {
    let (service, key) =
        actor.split_once('/').ok_or("the actor has no key; write it as SERVICE/KEY, such as visits/home")?;
    Ok((service.replace("%2F", "/"), key))
}

pub(crate) async fn peers(arguments: arguments::PeersArgs) -> Result<(), Failure> {
    let remote = connect(&arguments.remote).await?;
    let peers = all_pages(async |cursor| remote.peers(cursor).await).await?;
    print(&match arguments.json {
        true => serde_json::to_string(&serde_json::json!({"items": peers, "next": null}))?,
        false => output::peers_table(&peers),
    });
    Ok(())
}

pub(crate) async fn all_pages<T>(
    page: impl AsyncFn(Option<String>) -> Result<Page<T>, momonga::Error>,
) -> Result<Vec<T>, Failure> {
    let (mut items, mut cursor) = (Vec::new(), None);
    loop {
        let page = page(cursor).await?;
        items.extend(page.items);
        let Some(next) = page.next else { return Ok(items) };
        cursor = Some(next);
    }
}

pub(crate) async fn connect(remote: &arguments::RemoteArgs) -> Result<Client, Failure> {
    let mut options = ClientOptions::new(&remote.url);
    (options.token, options.tls_ca) = (remote.token.clone(), remote.tls_ca.clone());
    // A command tells what the peers see that it was given, and fails if they are down.
    options.discovers_peers = false;
    Ok(Client::connect_with(options).await?)
}

/// Fails unless the next line of standard input is the service's name.
pub(crate) fn confirm(name: &str) -> Result<(), Failure> {
    print(&format!("To go on, type the service's name, {name:?}:"));
    let mut answer = String::new();
    io::stdin().lock().take(MAX_ANSWER_BYTES).read_line(&mut answer)?;
    let answer = answer.trim_start_matches('\u{feff}').trim();
    if answer.is_empty() || ![answer, answer.trim_matches('"')].contains(&name.trim()) {
        return Err("that was not the name, and nothing was changed; in a script, use --yes".into());
    }
    Ok(())
}
