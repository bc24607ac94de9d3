//! Forwards a request to the healthiest peer, so that one address works whichever peers are down.

use hyper::{Request, Response, StatusCode, body::Incoming, client::conn::http1, upgrade};
use hyper_util::rt::TokioIo;
use tokio::{io::copy_bidirectional, net::TcpStream, sync::watch};

use super::cluster::{ClusterView, DevPeer};
use crate::local::ProcessState;

pub(super) enum ProxyError {
    NoPeer,
    /// The peer may have had the request.
    Interrupted,
}

pub(super) async fn forward(
    mut request: Request<Incoming>,
    view: watch::Receiver<ClusterView>,
) -> Result<Response<Incoming>, ProxyError> {
    let (dev_peer, socket) = connect(&view).await.ok_or(ProxyError::NoPeer)?;
    let (mut sender, connection) =
        http1::handshake(TokioIo::new(socket)).await.map_err(|_| ProxyError::NoPeer)?;
    tokio::spawn(while_peer_serves(view.clone(), dev_peer.clone(), connection.with_upgrades()));
    let downstream = upgrade::on(&mut request);
    let mut response = sender.send_request(request).await.map_err(|_| ProxyError::Interrupted)?;
    if response.status() == StatusCode::SWITCHING_PROTOCOLS {
        let upstream = upgrade::on(&mut response);
        tokio::spawn(while_peer_serves(view, dev_peer, async {
            if let Ok((downstream, upstream)) = tokio::try_join!(downstream, upstream) {
                _ = copy_bidirectional(&mut TokioIo::new(downstream), &mut TokioIo::new(upstream)).await;
            }
        }));
    }
    Ok(response)
}

async fn connect(view: &watch::Receiver<ClusterView>) -> Option<(DevPeer, TcpStream)> {
    let mut dev_peers = view.borrow().peers.clone();
    dev_peers.retain(|dev_peer| dev_peer.condition == ProcessState::Running);
    let is_larger_side_cut_off = view.borrow().is_larger_side_cut_off();
    dev_peers.sort_by_key(|dev_peer| (dev_peer.is_cut_off != is_larger_side_cut_off, dev_peer.is_slow));
    for dev_peer in dev_peers {
        if let Ok(socket) = TcpStream::connect(dev_peer.url.trim_start_matches("http://")).await {
            _ = socket.set_nodelay(true);
            return Some((dev_peer, socket));
        }
    }
    None
}

/// Runs `work` until the chosen peer is killed, frozen or cut off. A frozen peer would keep its clients waiting.
async fn while_peer_serves(mut view: watch::Receiver<ClusterView>, chosen: DevPeer, work: impl Future) {
    let still_serves = |dev_peer: &DevPeer| {
        dev_peer.url == chosen.url
            && dev_peer.condition == ProcessState::Running
            && (chosen.is_cut_off || !dev_peer.is_cut_off)
    };
    tokio::select! {
        _ = work => {}
        _ = view.wait_for(|view| !view.peers.iter().any(still_serves)) => {}
    }
}
