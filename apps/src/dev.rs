//! `momonga dev`: a local network of real processes, under load, with controls to break it.

mod churn;
mod cluster;
mod fault;
mod load;
mod proxy;
mod relay;
mod reply_counts;
mod web;

use std::{net::Ipv4Addr, sync::Arc, time::SystemTime};

use cluster::DevCluster;
pub(crate) use fault::send;
use momonga::{Actor, Deployment, ErrorCode};
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
};

use crate::{Failure, arguments, commands, local::LoadCounter, output::print};

/// A counter for the user to call. The background load has a service of its own.
const SERVICE: &str = "visits";

pub(crate) async fn run(arguments: arguments::DevArgs) -> Result<(), Failure> {
    let http = arguments.http.trim();
    let unusable = |cause| format!("cannot serve on {http:?}: {cause}; choose another --http");
    let mut addresses = tokio::net::lookup_host(http).await.map_err(unusable)?;
    let address = addresses
        .find(|address| address.ip().is_loopback())
        .ok_or("`dev` asks for no token, and so serves only on loopback; use --http 127.0.0.1:7480")?;
    let listener = TcpListener::bind(address).await.map_err(unusable)?;
    let links = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let (interrupted, mut hung_up) = (commands::interruption()?, signal(SignalKind::hangup())?);
    let cluster = Arc::new(DevCluster::new(links.local_addr()?)?);
    tokio::spawn(relay::serve(links, cluster.watch()));

    let outcome = tokio::select! {
        outcome = serve(&cluster, arguments.peers, listener) => outcome,
        () = interrupted => Ok(()),
        _ = hung_up.recv() => Ok(()),
        () = commands::stdin_closed(), if arguments.stop_with_stdin => Ok(()),
    };
    cluster.shut_down().await;
    outcome
}

async fn serve(cluster: &Arc<DevCluster>, peers: usize, listener: TcpListener) -> Result<(), Failure> {
    cluster.start_peers(peers).await?;
    let client = cluster.latest_client.get()?;
    match client.deploy(Deployment::new(SERVICE, "counter")).await {
        // This program was built without the built-in actors.
        Err(error) if error.code() == ErrorCode::UnknownActor => {}
        deployed => _ = deployed?,
    }
    client.deploy(Deployment::new(load::SERVICE, LoadCounter::KIND).with_shards(load::SHARDS)).await?;
    print(&format!(
        "{peers} peers run until Ctrl-C, and keep nothing. Open http://{}",
        listener.local_addr()?
    ));
    tokio::join!(
        web::serve(listener, cluster),
        load::run(cluster),
        churn::run(cluster),
        cluster.notice_exits()
    );
    Ok(())
}

fn fresh_rng() -> fastrand::Rng {
    fastrand::Rng::with_seed(SystemTime::UNIX_EPOCH.elapsed().map_or(0, |span| span.as_micros() as u64))
}
