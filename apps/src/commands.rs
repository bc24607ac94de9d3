//! The commands, apart from those that have a file of their own.

use std::{
    io::{self, BufRead, Read},
    path::Path,
    thread,
};

use momonga::{Client, ClientOptions, Grant, JsonCall, Kinds, Page, Peer, PeerOptions, Ticket};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::oneshot,
};

use crate::{
    Failure, arguments,
    local::LoadCounter,
    output::{self, print},
    tracker::{Swarm, Tracker},
};

/// Enough over the limit on arguments for the peer to name it.
const MAX_STDIN_BYTES: u64 = 2 << 20;
const MAX_ANSWER_BYTES: u64 = 4096;

pub(crate) fn init(data: &Path) -> Result<(), Failure> {
    let id = Peer::init(data)?;
    print(&format!("Founded a network. Run its first peer, {id}, with: momonga start --data {data:?}"));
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

pub(crate) async fn start(arguments: arguments::StartArgs, kinds: Kinds) -> Result<(), Failure> {
    let tracker = match arguments.tracker.filter(|text| !text.trim().is_empty()) {
        Some(address) => Some(Tracker::bind(&address).await?),
        None => None,
    };
    let kinds = if tracker.is_some() { kinds.with::<Swarm>() } else { kinds };
    let kinds = if arguments.with_load_counter { kinds.with::<LoadCounter>() } else { kinds };
    let mut options = PeerOptions::new(arguments.data.path, kinds);
    options.join =
        arguments.join.filter(|text| !text.trim().is_empty()).map(|text| text.parse()).transpose()?;
    options.listen = arguments.listen;
    options.advertise = arguments.advertise;
    options.zone = arguments.zone;
    (options.http, options.trust_proxy) = (Some(arguments.http), arguments.trust_proxy);
    (options.require_token, options.tls_cert, options.tls_key) =
        (arguments.require_token, arguments.tls_cert, arguments.tls_key);
    options.contacts = arguments.contact.into_iter().filter(|text| !text.trim().is_empty()).collect();
    (options.replace_after, options.relay) = (arguments.replace_after, arguments.relay);
    // The soft limit is often 1,024, which would allow few clients. If it cannot be raised, it is kept to.
    let limit = getrlimit(Resource::Nofile);
    _ = setrlimit(Resource::Nofile, Rlimit { current: Some(limit.maximum.unwrap_or(10_240)), ..limit });
    let peer = Peer::start(options).await?;
    let interrupted = interruption()?;
    let (info, http) = (peer.info(), peer.url().ok_or("HTTP was not started")?);
    print(&format!("peer {} listens on {} and serves {http}", info.id, info.address));
    if let Some(tracker) = tracker {
        print(&format!("its tracker is http://{0}/announce and udp://{0}/announce", tracker.address));
        tracker.serve(peer.client(), arguments.tracker_interval);
    }
    tokio::select! {
        result = peer.stopped() => return Ok(result?),
        () = interrupted => {}
        () = stdin_closed(), if arguments.stop_with_stdin => {}
    }
    // A method that never returns would hold up the stop for ever.
    tokio::select! {
        result = peer.stop() => Ok(result?),
        () = interruption()? => Err("interrupted again, and stopped at once; nothing that was acknowledged is lost".into()),
    }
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
    let (service, key) = arguments
        .actor
        .split_once('/')
        .ok_or("the actor has no key; write it as SERVICE/KEY, such as visits/home")?;
    let json = match arguments.arguments.as_deref() {
        Some("-") => {
            let mut json = Vec::new();
            io::stdin().take(MAX_STDIN_BYTES).read_to_end(&mut json)?;
            json
        }
        text => text.unwrap_or_default().into(),
    };
    let service = service.replace("%2F", "/");
    let mut call = JsonCall::new(service, key, arguments.method.trim(), json);
    (call.timeout, call.stale, call.idempotency_key) =
        (arguments.timeout, arguments.stale, arguments.idempotency_key);
    print(&String::from_utf8_lossy(&connect(&arguments.remote).await?.call(call).await?));
    Ok(())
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
