//! Passes a request on to the peer that is best off, so that one address outlives them all.

use hyper::{Request, Response, StatusCode, body::Incoming, client::conn::http1, upgrade};
use hyper_util::rt::TokioIo;
use tokio::{io::copy_bidirectional, net::TcpStream, sync::watch};

use super::stage::{Scene, Slot};
use crate::local::Condition;

pub(super) enum Lapse {
    NoPeer,
    /// The peer may have had the request.
    Broken,
}

pub(super) async fn forward(
    mut request: Request<Incoming>,
    scene: watch::Receiver<Scene>,
) -> Result<Response<Incoming>, Lapse> {
    let (slot, socket) = connect(&scene).await.ok_or(Lapse::NoPeer)?;
    let (mut sender, connection) = http1::handshake(TokioIo::new(socket)).await.map_err(|_| Lapse::NoPeer)?;
    tokio::spawn(until_struck(scene.clone(), slot.clone(), connection.with_upgrades()));
    let near = upgrade::on(&mut request);
    let mut response = sender.send_request(request).await.map_err(|_| Lapse::Broken)?;
    if response.status() == StatusCode::SWITCHING_PROTOCOLS {
        let far = upgrade::on(&mut response);
        tokio::spawn(until_struck(scene, slot, async {
            if let Ok((near, far)) = tokio::try_join!(near, far) {
                _ = copy_bidirectional(&mut TokioIo::new(near), &mut TokioIo::new(far)).await;
            }
        }));
    }
    Ok(response)
}

async fn connect(scene: &watch::Receiver<Scene>) -> Option<(Slot, TcpStream)> {
    let mut slots = scene.borrow().peers.clone();
    slots.retain(|slot| slot.condition == Condition::Running);
    slots.sort_by_key(|slot| (slot.is_cut_off, slot.is_slow));
    for slot in slots {
        if let Ok(socket) = TcpStream::connect(slot.url.trim_start_matches("http://")).await {
            _ = socket.set_nodelay(true);
            return Some((slot, socket));
        }
    }
    None
}

/// A frozen peer would keep its clients waiting.
async fn until_struck(mut scene: watch::Receiver<Scene>, chosen: Slot, work: impl Future) {
    let still_serves = |slot: &Slot| {
        slot.url == chosen.url
            && slot.condition == Condition::Running
            && (chosen.is_cut_off || !slot.is_cut_off)
    };
    tokio::select! {
        _ = work => {}
        _ = scene.wait_for(|scene| !scene.peers.iter().any(still_serves)) => {}
    }
}
