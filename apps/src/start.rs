//! `momonga start`: runs a peer until it is told to stop.

use std::{io, pin::pin, thread};

use futures_util::{StreamExt, stream};
use momonga::{Kinds, Peer, PeerOptions};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::{
    Failure,
    arguments::StartArgs,
    commands::{interruption, stdin_closed},
    local::LoadCounter,
    output::print,
    tracker::{Swarm, Tracker},
};

pub(crate) async fn run(arguments: StartArgs, kinds: Kinds) -> Result<(), Failure> {
    // First of all: process 1 of a container never gets a signal that it has no handler for.
    let (mut interrupted, reloads) = (pin!(interruption()?), reload_signals()?);
    // The soft limit is often 1,024, which would allow few clients. If it cannot be raised, it is kept to.
    let limit = getrlimit(Resource::Nofile);
    _ = setrlimit(Resource::Nofile, Rlimit { current: Some(limit.maximum.unwrap_or(10_240)), ..limit });
    let stops_with_stdin = arguments.stop_with_stdin;
    let peer = tokio::select! {
        peer = start(arguments, kinds) => peer?,
        () = &mut interrupted => return Ok(()),
    };
    tokio::spawn(reload_on(reloads, peer.clone()));
    tokio::select! {
        result = peer.stopped() => return Ok(result?),
        () = interrupted => {}
        () = stdin_closed(), if stops_with_stdin => {}
    }
    // A method that never returns would hold up the stop for ever.
    tokio::select! {
        result = peer.stop() => Ok(result?),
        () = interruption()? => Err("interrupted again, and stopped at once; nothing that was acknowledged is lost".into()),
    }
}

async fn start(arguments: StartArgs, kinds: Kinds) -> Result<Peer, Failure> {
    let tracker = match arguments.tracker.as_ref().filter(|text| !text.trim().is_empty()) {
        Some(address) => Some(Tracker::bind(address).await?),
        None => None,
    };
    let kinds = if tracker.is_some() { kinds.with::<Swarm>() } else { kinds };
    let kinds = if arguments.with_load_counter { kinds.with::<LoadCounter>() } else { kinds };
    let tracker_interval = arguments.tracker_interval;
    let peer = Peer::start(options(arguments, kinds)?).await?;

    let (info, http) = (peer.info(), peer.url().ok_or("HTTP was not started")?);
    let mut text = format!("peer {} listens on {} and serves {http}", info.id, info.address);
    if let Some(tracker) = tracker {
        text += &format!("\nits tracker is http://{0}/announce and udp://{0}/announce", tracker.address);
        tracker.serve(peer.client(), tracker_interval);
    }
    // This thread serves HTTP, and standard output may be a pipe that is full.
    thread::Builder::new().spawn(move || print(&text))?;
    Ok(peer)
}

fn options(arguments: StartArgs, kinds: Kinds) -> Result<PeerOptions, Failure> {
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
    options.memory = arguments.memory;
    Ok(options)
}

/// What tools send after they have renewed a certificate or rotated a log. Uncaught, each would kill the peer.
fn reload_signals() -> io::Result<Vec<Signal>> {
    [SignalKind::hangup(), SignalKind::user_defined1(), SignalKind::user_defined2()]
        .into_iter()
        .map(signal)
        .collect()
}

async fn reload_on(signals: Vec<Signal>, peer: Peer) {
    let streams = signals.into_iter().map(|mut signal| stream::poll_fn(move |cx| signal.poll_recv(cx)));
    stream::select_all(streams).for_each(|()| peer.reload_certificate()).await;
}
