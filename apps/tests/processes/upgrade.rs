//! A rolling restart to a new version, on embedded peers with real sockets and disks.

use std::{cell::Cell, path::Path, time::Duration};

use momonga::{Client, Deployment, Kinds, Peer, PeerOptions, State, Ticket, VirtualPeerStatus};
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

const HANG: Duration = Duration::from_secs(120);

#[derive(Default, Serialize, Deserialize)]
struct Old(u64);

#[momonga::actor(kind = "tally")]
impl Old {
    pub fn add(&mut self) -> u64 {
        self.0 += 1;
        self.0
    }
}

#[derive(Default, Serialize, Deserialize)]
struct New {
    tens: u64,
}

#[momonga::actor(kind = "tally", version = 2, upgrades = Old)]
impl New {
    pub fn add(&mut self) -> u64 {
        self.tens += 10;
        self.tens / 10
    }
}

impl From<Old> for New {
    fn from(old: Old) -> Self {
        Self { tens: old.0 * 10 }
    }
}

async fn start(data: &Path, kinds: Kinds, ticket: Option<Ticket>) -> Peer {
    let mut options = PeerOptions::new(data, kinds);
    (options.listen, options.http, options.join) = ("127.0.0.1:0".into(), Some("127.0.0.1:0".into()), ticket);
    options.replace_after = HANG;
    Peer::start(options).await.unwrap()
}

async fn wait_until(client: &Client, is_right: impl Fn(&VirtualPeerStatus) -> bool) {
    while !client.status("tallies").await.is_ok_and(|status| is_right(&status.virtual_peers[0])) {
        sleep(Duration::from_millis(50)).await;
    }
}

#[tokio::test]
async fn an_upgrade_under_load_with_one_member_down_throughout_loses_nothing() {
    let (folder, old, new) =
        (tempfile::tempdir().unwrap(), Kinds::new().with::<Old>(), Kinds::new().with::<New>());
    let data = |index: usize| folder.path().join(index.to_string());
    Peer::init(data(0)).unwrap();
    let mut peers = vec![start(&data(0), old.clone(), None).await];
    for index in 1..3 {
        peers.push(start(&data(index), old.clone(), Some(peers[0].ticket())).await);
    }
    let (done, client) = (Cell::new(false), peers[0].client());
    client.deploy(Deployment::new("tallies", "tally")).await.unwrap();
    timeout(HANG, wait_until(&client, |shard| shard.state == State::Healthy)).await.unwrap();
    // This one is no member, and never restarts: the client needs an address that stays.
    let entrance = start(&data(3), old.clone(), Some(peers[0].ticket())).await;
    let client = Client::connect(entrance.url()).await.unwrap();
    let counter = client.service::<Old>("tallies").actor("one");
    peers[2].stop().await.unwrap();

    let load = async {
        let mut total = 0;
        while !done.get() {
            total += 1;
            assert_eq!(counter.add().timeout(HANG).await, Ok(total));
        }
        total
    };
    let operator = async {
        let mut restart = async |index: usize, kinds: &Kinds| {
            peers[index].stop().await.unwrap();
            peers[index] = start(&data(index), kinds.clone(), Some(entrance.ticket())).await;
        };
        restart(0, &new).await;
        wait_until(&client, |shard| shard.version == Some(1)).await;
        restart(1, &new).await;
        wait_until(&client, |shard| shard.version == Some(2) && shard.state == State::Degraded).await;
        restart(2, &new).await;
        wait_until(&client, |shard| shard.state == State::Healthy).await;
        done.set(true);
    };
    let (total, ()) = timeout(HANG, async { tokio::join!(load, operator) }).await.unwrap();
    peers[0].stop().await.unwrap();
    assert_eq!(counter.add().timeout(HANG).await, Ok(total + 1));
    for peer in peers.iter().chain([&entrance]) {
        peer.stop().await.unwrap();
    }
}
