//! Failure groups over real connections.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use momonga::{Client, ClientOptions, Membership};
use tokio::{
    net::{TcpListener, TcpStream},
    time::{sleep, timeout},
};

use crate::harness::LoopbackNetwork;

/// Only a hang takes this long.
const HANG: Duration = Duration::from_secs(120);

/// Passes one connection on until it is told to fall silent, and never closes it.
async fn cable(to: String) -> (String, Arc<AtomicBool>) {
    let (listener, is_cut) =
        (TcpListener::bind("127.0.0.1:0").await.unwrap(), Arc::new(AtomicBool::new(false)));
    let (address, cut) = (listener.local_addr().unwrap().to_string(), is_cut.clone());
    tokio::spawn(async move {
        let (mut near, mut far) = (listener.accept().await.unwrap().0, TcpStream::connect(to).await.unwrap());
        tokio::select! {
            _ = tokio::io::copy_bidirectional(&mut near, &mut far) => {}
            () = async { while !cut.load(Relaxed) { sleep(Duration::from_millis(20)).await } } => {}
        }
        std::future::pending::<()>().await;
    });
    (address, is_cut)
}

async fn has_failed(membership: &Membership) -> bool {
    timeout(Duration::ZERO, membership.failed()).await.is_ok()
}

#[tokio::test]
async fn a_client_that_falls_silent_fails_its_group_and_one_that_loses_a_peer_does_not() {
    let mut network = LoopbackNetwork::counting(4, "1s");
    let leader = network.leader("visits");
    // The leader is the first that the client uses.
    network.peers.swap(0, leader);
    let client = Client::connect(network.peers.iter().map(|peer| &peer.http)).await.unwrap();
    let (address, is_cut) = cable(network.peers[1].http.clone()).await;
    let mut only_that = ClientOptions::new([address]);
    only_that.discovers_peers = false;
    let fragile = Client::connect_with(only_that).await.unwrap();

    let lasting = client.new_group("visits", "room").await.unwrap();
    let doomed = fragile.new_group("visits", "room").await.unwrap();
    let witness = client.join(doomed.group()).await.unwrap();
    network.peers[0].kill();
    let also_lasting = client.join(lasting.group()).await.unwrap();
    is_cut.store(true, Relaxed);
    timeout(HANG, async { tokio::join!(witness.failed(), doomed.failed()) }).await.unwrap();

    assert!(!has_failed(&lasting).await && !has_failed(&also_lasting).await);
    drop(also_lasting);
    timeout(HANG, lasting.failed()).await.unwrap();
}
