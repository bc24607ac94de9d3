//! Accepts HTTP connections, within bounds.

use std::{sync::Arc, time::Duration};

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{
    io::AsyncWriteExt,
    net::{TcpListener, TcpStream},
    sync::Semaphore,
    time::{sleep, timeout},
};

use super::problem::Problem;
use crate::{Error, Peer, shell};

/// For the head of a request, and so also for a connection that is kept open and not used.
const HEAD_TIMEOUT: Duration = Duration::from_secs(60);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);
/// Refused connections are kept this long, so that a request on its way does not reset them.
const REFUSAL_LINGER: Duration = Duration::from_millis(100);

/// Clients get at most half of the process's open files: a peer that cannot open its log must stop.
pub(super) async fn run(listener: TcpListener, routes: Router, peer: Peer) {
    let [served, refused] = [2, 16].map(|share| Arc::new(Semaphore::new(shell::open_file_limit() / share)));
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            _ = peer.stopped() => return,
        };
        let Ok((socket, _)) = accepted else {
            sleep(ACCEPT_RETRY).await;
            continue;
        };
        if let Ok(permit) = served.clone().try_acquire_owned() {
            let (routes, peer) = (routes.clone(), peer.clone());
            tokio::spawn(async move { (serve(socket, routes, peer).await, permit) });
        } else if let Ok(permit) = refused.clone().acquire_owned().await {
            tokio::spawn(async move { (timeout(REFUSAL_LINGER, refuse(socket)).await, permit) });
        }
    }
}

async fn serve(socket: TcpStream, routes: Router, peer: Peer) {
    _ = socket.set_nodelay(true);
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT);
    let mut connection = builder.serve_connection(TokioIo::new(socket), TowerToHyperService::new(routes));
    // A broken connection is the client's to notice.
    tokio::select! {
        biased;
        _ = &mut connection => return,
        _ = peer.stopped() => {}
    }
    std::pin::Pin::new(&mut connection).graceful_shutdown();
    _ = connection.await;
}

async fn refuse(mut socket: TcpStream) -> std::io::Result<u64> {
    let body =
        serde_json::to_string(&Problem::from(Error::overloaded("this peer has too many HTTP connections")))?;
    let head =
        "HTTP/1.1 429 Too Many Requests\r\ncontent-type: application/problem+json\r\nconnection: close";
    socket.write_all(format!("{head}\r\ncontent-length: {}\r\n\r\n{body}", body.len()).as_bytes()).await?;
    tokio::io::copy(&mut socket, &mut tokio::io::sink()).await
}
