//! The last release beside this build: a rolling upgrade from it, and what it is refused afterwards.

use std::{
    env,
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use momonga::{Client, Deployment, JsonCall};
use momonga_cli::trial::{RealEnvironment, Trial, TrialPlan};
use serde_json::{Value, json};
use tokio::time::sleep;

use crate::{
    PROGRAM,
    fixed_network::FixedNetwork,
    harness::{ChildPeer, HANG, LoopbackNetwork, look_every, outcome, program, stored_files, wait_for},
    load::{Load, Rounds, answer},
};

const PLAN: TrialPlan = TrialPlan {
    replicas: 3,
    shards: 2,
    clients: 3,
    pause: Duration::from_millis(40),
    min_writes: 20,
    keyed_one_in: 2,
    bank_clients: 2,
    deploys_and_removes: false,
    sandboxed: true,
    moves_data: false,
    scales: false,
    queries: false,
    ordered: false,
};
const SERVICES: [&str; 4] = ["_directory", "lists", "bank", "locks"];
const LEASE: Duration = Duration::from_millis(200);
/// The peer that misses the upgrade.
const AWAY: usize = 4;

fn released() -> PathBuf {
    let path = env::var_os("MOMONGA_RELEASED_PROGRAM");
    path.expect("set MOMONGA_RELEASED_PROGRAM to the path that .ci/released-program prints").into()
}

/// Takes a lease, and waits for its timer to free it.
async fn outlast_lease(client: &Client, token: u64) {
    let arguments = json!({"holder": token.to_string(), "ttl_ms": LEASE.as_millis() as u64});
    let mut acquire = JsonCall::new("locks", "door", "acquire", arguments.to_string());
    acquire.idempotency_key = Some(token.to_string());
    let began = Instant::now();
    assert_eq!(answer(client, &acquire).await.unwrap(), token);
    while !answer(client, &JsonCall::new("locks", "door", "get", "")).await.unwrap().is_null() {
        assert!(began.elapsed() < HANG, "the timer of lease {token} is lost");
        sleep(LEASE / 10).await;
    }
    assert!(began.elapsed() > LEASE / 2, "lease {token} was freed by an earlier timer");
}

/// In each round a lease expires, and a list is appended to. A round is known by its lease's token.
async fn work(client: Client, rounds: &Rounds<u64>) {
    let environment = RealEnvironment::new(client.clone(), fastrand::u64(..));
    let trial = Trial::prepare(&environment, PLAN).await.unwrap();
    client.deploy(Deployment::new("locks", "lease").with_replicas(5)).await.unwrap();
    let leases = async {
        for token in (1..).take_while(|_| rounds.are_wanted()) {
            let writes = trial.acknowledged_writes();
            outlast_lease(&client, token).await;
            if trial.acknowledged_writes() > writes {
                rounds.push(token);
            }
        }
        trial.end();
    };
    tokio::join!(leases, async { trial.work().await.unwrap() });
    trial.check().await.unwrap();
}

fn data_format(peer: &ChildPeer) -> Value {
    peer.request("GET /v1/peer", "").json()["data_format"].take()
}

fn wait_for_format(peer: &ChildPeer, format: u8) {
    for service in SERVICES {
        wait_for(&format!("{service} in format {format}"), || {
            let shards = peer.shards(service);
            (!shards.is_empty() && shards.iter().all(|shard| shard["format"] == format)).then_some(())
        });
    }
}

fn advises_upgrade(peer: &ChildPeer) -> bool {
    peer.command(&["status"]).unwrap().contains("momonga upgrade")
}

fn check_that_upgrade_is_refused(new: &[ChildPeer], old: &[ChildPeer]) {
    let reply = new[0].request("POST /v1/upgrade", "");
    assert_eq!(reply.status, 409, "{reply:?}");
    for refusal in [reply.body, new[0].command(&["upgrade"]).unwrap_err()] {
        assert!(old.iter().all(|peer| refusal.contains(&peer.id)), "{refusal}");
        assert!(!new.iter().any(|peer| refusal.contains(&peer.id)), "{refusal}");
    }
    new.iter().for_each(|peer| assert_eq!(data_format(peer), 1));
    wait_for_format(&new[0], 1);
}

/// Kills the peer that runs the upgrade as soon as it has begun.
fn interrupt_upgrade(peer: &mut ChildPeer) {
    let mut upgrade = program(Path::new(PROGRAM), &["upgrade", "--url", &peer.http]);
    let command = thread::spawn(move || outcome(&mut upgrade));
    look_every(Duration::from_millis(1), "the upgrade to begin", || (data_format(peer) == 2).then_some(()));
    peer.kill();
    // It may have been answered just before the kill, or not.
    _ = command.join().unwrap();
}

fn check_that_folder_is_refused(old: &Path, data: &Path) {
    let before = stored_files(data);
    let refusal = outcome(program(old, &["start", "--stop-with-stdin", "--data"]).arg(data)).unwrap_err();
    assert!(refusal.contains("format version 2"), "{refusal}");
    assert!(stored_files(data) == before, "the released program has changed an upgraded folder");
}

fn check_released_commands(old: &Path, peer: &ChildPeer, last_token: u64) {
    let run = |arguments: &[&str]| outcome(program(old, arguments).args(["--url", &peer.http])).unwrap();
    let acquire = ["call", "locks/door", "acquire", r#"{"holder": "ann", "ttl_ms": 1}"#, "--timeout", "80s"];
    assert!(run(&acquire).parse::<u64>().unwrap() > last_token);
    assert_eq!(run(&["call", "lists/unused", "length", "--timeout", "80s"]).trim(), "0");
    let status = run(&["status"]);
    assert!(SERVICES.iter().all(|name| status.contains(name)) && status.contains("healthy"), "{status}");
}

#[test]
#[ignore = "needs MOMONGA_RELEASED_PROGRAM, from .ci/released-program"]
fn five_released_peers_go_forward_partly_back_and_through_an_upgrade_under_load() {
    let (old, new) = (&released(), Path::new(PROGRAM));
    let mut network = FixedNetwork::new(5, old);
    let load = Load::start(network.urls(), work);
    network.wait_until_healthy(0);
    let roll = |network: &mut FixedNetwork, peers: &[usize], path| {
        for &index in peers {
            network.restart(index, [ChildPeer::stop, ChildPeer::kill][index % 2], path);
            load.next_round();
        }
    };

    roll(&mut network, &[0, 1, 2], new);
    check_that_upgrade_is_refused(&network.peers[..3], &network.peers[3..]);
    roll(&mut network, &[3, 4], new);
    roll(&mut network, &[0, 1, AWAY], old);
    roll(&mut network, &[0, 1], new);
    assert!(advises_upgrade(&network.peers[0]));

    network.peers[AWAY].stop();
    wait_for("the stopped peer to be unlisted", || {
        network.peers[0].command(&["peers"]).ok().filter(|peers| !peers.contains(&network.peers[AWAY].id))
    });
    interrupt_upgrade(&mut network.peers[0]);
    network.start(0, new);
    load.next_round();
    network.peers[1].command(&["upgrade"]).unwrap();
    wait_for_format(&network.peers[1], 2);

    network.start(AWAY, old);
    network.wait_for_line(AWAY..=AWAY, &["format version 2"]);
    load.next_round();
    roll(&mut network, &[AWAY], new);
    network.peers.iter().for_each(|peer| assert_eq!(data_format(peer), 2));
    network.peers[AWAY].command(&["upgrade"]).unwrap();
    assert!(!advises_upgrade(&network.peers[AWAY]));

    network.peers[2].kill();
    check_that_folder_is_refused(old, &network.peers[2].data);
    network.start(2, new);
    network.wait_until_healthy(2);
    let tokens = load.finish();
    check_released_commands(old, &network.peers[0], *tokens.last().unwrap());
}

#[test]
#[ignore = "needs MOMONGA_RELEASED_PROGRAM, from .ci/released-program"]
fn the_released_program_cannot_join_a_new_network_and_says_why() {
    let (old, network) = (released(), LoopbackNetwork::new(1, "10s"));
    let mut join = program(&old, &["start", "--stop-with-stdin", "--join", &network.peers[0].ticket()]);
    let refusal = outcome(join.arg("--data").arg(network.folder.path().join("old"))).unwrap_err();
    assert!(refusal.contains("cannot join") && refusal.contains("format version 2"), "{refusal}");
}

#[test]
#[ignore = "needs MOMONGA_RELEASED_PROGRAM, from .ci/released-program"]
fn the_released_client_keeps_its_calls_across_splits_and_is_refused_by_an_ordered_service() {
    let (old, network) = (released(), LoopbackNetwork::counting(3, "1h"));
    let peer = &network.peers[0];
    let run = |arguments: &[&str]| outcome(program(&old, arguments).args(["--url", &peer.http]));
    // `bench` is one client that lasts, and it checks that each write has run once.
    thread::scope(|scope| {
        let bench =
            scope.spawn(|| run(&["bench", "--for", "6s", "--in-flight", "8", "--keys", "50", "--json"]));
        let name = wait_for("the service of the benchmark", || {
            let services = peer.request("GET /v1/services", "").json()["items"].take();
            let name =
                services.as_array()?.iter().find(|it| it["actor"] == "kv")?["name"].as_str()?.to_owned();
            (peer.shards(&name).first()?["bytes"].as_u64()? > 0).then_some(name)
        });
        peer.command(&["scale", &name, "--shards", "4"]).unwrap();
        let figures: Value = serde_json::from_str(&bench.join().unwrap().unwrap()).unwrap();
        assert_eq!(figures["failed"], 0, "{figures}");
    });

    peer.command(&["deploy", "sorted", "--actor", "counter", "--ordered"]).unwrap();
    let refusal = run(&["call", "sorted/a", "add", r#"{"amount": 1}"#]).unwrap_err();
    assert!(refusal.contains("too old"), "{refusal}");
    assert_eq!(peer.call("sorted/a/get", ""), 0);
}
