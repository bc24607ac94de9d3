//! The Rust client against real peers.

use std::{
    cell::{Cell, RefCell},
    time::{Duration, Instant},
};

use momonga::{Applied, Client, Deployment, JsonCall, State};
use momonga_cli::actors::{Account, Counter};
use rustix::process::{Signal, WaitOptions, waitpid};
use tokio::{task::JoinSet, time::sleep};

use crate::{
    balances,
    harness::{ChildPeer, LoopbackNetwork},
};

const CALL_TIMEOUT: Duration = Duration::from_secs(80);

async fn connect(peers: &[ChildPeer]) -> Client {
    Client::connect(peers.iter().map(|peer| &peer.http)).await.unwrap()
}

#[tokio::test]
async fn random_transfers_stay_exact_while_leaders_are_killed_and_replaced() {
    let mut network = LoopbackNetwork::new(7, "500ms");
    let client = connect(&network.peers).await;
    client.deploy(Deployment::new("bank", "account").with_shards(4)).await.unwrap();
    let account = |number: usize| client.service::<Account>("bank").actor(number.to_string());
    for number in 0..10 {
        account(number).deposit(100).await.unwrap();
    }

    let (expected, done) = (RefCell::new([100_i64; 10]), Cell::new(false));
    let bank_client = async |seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        while !done.get() {
            let (from, to, amount) = (rng.usize(..10), rng.usize(..10), rng.u64(..60));
            let outcome = account(from).transfer(to.to_string(), amount).timeout(CALL_TIMEOUT).await;
            balances::note_transfer(&expected, from, to, amount, outcome);
        }
    };
    let healthy_without = async |name, dead: &[String]| loop {
        let shards = client.status(name).await.map_or_else(|_| Vec::new(), |status| status.virtual_peers);
        let is_whole = |it: &momonga::VirtualPeerStatus| {
            it.state == State::Healthy && !it.members.iter().any(|id| dead.contains(id))
        };
        if !shards.is_empty() && shards.iter().all(is_whole) {
            break shards;
        }
        sleep(Duration::from_millis(50)).await;
    };
    let killer = async {
        let mut dead = Vec::new();
        for shard in 0..4 {
            healthy_without("_directory", &dead).await;
            let leader = healthy_without("bank", &dead).await[shard].leader.clone().unwrap();
            network.peers.iter_mut().find(|peer| peer.id == leader).unwrap().kill();
            dead.push(leader);
        }
        healthy_without("bank", &dead).await;
        done.set(true);
    };
    tokio::time::timeout(CALL_TIMEOUT * 2, async {
        tokio::join!(killer, bank_client(1), bank_client(2), bank_client(3), bank_client(4))
    })
    .await
    .unwrap();
    assert_ne!(*expected.borrow(), [100; 10]);
    for (number, balance) in expected.into_inner().into_iter().enumerate() {
        assert_eq!(account(number).balance().timeout(CALL_TIMEOUT).await, Ok(balance as u64));
    }
}

#[tokio::test]
async fn calls_in_flight_through_a_peer_that_freezes_run_once() {
    let network = LoopbackNetwork::counting(3, "1h");
    let frozen = &network.peers[network.leader("visits")];
    let home = connect(&network.peers).await.service::<Counter>("visits").actor("home");
    let mut calls: JoinSet<_> = (0..2000).map(|_| home.add(1).timeout(CALL_TIMEOUT).into_future()).collect();
    let mut totals = vec![calls.join_next().await.unwrap().unwrap().unwrap()];
    frozen.signal(Signal::STOP);
    totals.push(home.add(1).timeout(CALL_TIMEOUT).await.unwrap());
    frozen.signal(Signal::CONT);
    totals.extend(calls.join_all().await.into_iter().map(Result::unwrap));
    totals.sort();
    assert_eq!((totals, home.get().timeout(CALL_TIMEOUT).await), ((1..=2001).collect(), Ok(2001)));
}

#[tokio::test]
async fn an_error_tells_a_call_that_was_never_sent_from_one_that_got_no_answer() {
    let network = LoopbackNetwork::new(1, "1h");
    let client = connect(&network.peers).await;
    client.service::<Counter>("visits").deploy().await.unwrap();
    let mut add = JsonCall::new("visits", "home", "add", r#"{"amount": 1}"#);
    add.timeout = Duration::from_millis(300);
    network.peers[0].signal(Signal::STOP);
    // A write is sent only once its leader is found. One that is marked as stale is sent at once.
    for (stale, applied) in [(false, Applied::No), (true, Applied::Unknown)] {
        add.stale = stale;
        assert_eq!(client.call(add.clone()).await.unwrap_err().applied(), applied);
    }
}

#[tokio::test]
async fn five_peers_that_deploy_one_name_at_once_get_one_service() {
    let network = LoopbackNetwork::new(5, "10s");
    let mut services = Vec::new();
    for peer in network.peers.chunks(1) {
        services.push(connect(peer).await.service::<Counter>("visits"));
    }
    let deploys: JoinSet<_> =
        services.iter().cloned().map(|visits| async move { visits.deploy().await.unwrap() }).collect();
    assert_eq!(deploys.join_all().await.iter().filter(|deployed| deployed.created).count(), 1);
    for (visits, total) in services.iter().zip(1..) {
        assert_eq!(visits.actor("home").add(1).timeout(CALL_TIMEOUT).await, Ok(total));
    }
}

#[tokio::test]
async fn a_client_outlives_the_only_peer_that_it_was_given() {
    let mut network = LoopbackNetwork::counting(3, "60s");
    let client = connect(&network.peers[..1]).await;
    let counter = client.service::<Counter>("visits").actor("home");
    assert_eq!(counter.add(1).timeout(CALL_TIMEOUT).await.unwrap(), 1);
    // It has learned of another peer once it gets an answer while its own is frozen.
    let deadline = Instant::now() + CALL_TIMEOUT;
    loop {
        assert!(Instant::now() < deadline, "the client has learned of no other peer");
        sleep(Duration::from_millis(200)).await;
        network.peers[0].signal(Signal::STOP);
        waitpid(Some(network.peers[0].pid()), WaitOptions::UNTRACED).unwrap();
        if counter.get().await.is_ok() {
            break;
        }
        network.peers[0].signal(Signal::CONT);
    }
    network.peers[0].kill();
    assert_eq!(counter.add(1).timeout(CALL_TIMEOUT).await.unwrap(), 2);
}
