//! `status --check` and `--wait`, and what `upgrade` and `accept-replay` answer and refuse.

use std::{
    net::TcpListener,
    path::Path,
    process::{Command, Stdio},
};

use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::{ChildPeer, LoopbackNetwork, in_folder, momonga, outcome, wait_for};

/// A network of one peer, as the first release has left it.
fn in_first_format() -> (TempDir, ChildPeer) {
    let archive = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/v1/folder.tar.gz");
    let folder = TempDir::new().unwrap();
    outcome(Command::new("tar").arg("xzf").arg(archive).current_dir(&folder)).unwrap();
    let peer = ChildPeer::start(&folder.path().join("folder"), &["--zone", "eu/1"]).joined();
    peer.call("visits/home/get", "");
    (folder, peer)
}

#[test]
fn a_check_passes_only_if_all_that_it_covers_is_healthy() {
    let mut network = LoopbackNetwork::new(1, "10s");
    network.peers[0].command(&["deploy", "whole", "--actor", "kv", "--replicas", "1"]).unwrap();
    // The directory wants three members, which no wait could give it.
    assert!(network.peers[0].command(&["status", "--wait", "80s"]).unwrap().contains("degraded"));
    network.peers[0].command(&["status", "whole", "--wait", "80s"]).unwrap();

    (0..2).for_each(|_| network.add());
    let peer = &network.peers[0];
    assert!(peer.command(&["status", "--wait", "80s"]).unwrap().contains("_directory"));
    peer.command(&["deploy", "short", "--actor", "kv", "--shards", "2", "--replicas", "5"]).unwrap();

    assert!(peer.command(&["status"]).unwrap().contains("degraded"));
    for flags in [&["--check"][..], &["--check", "--json"], &["short", "--check"], &["--wait", "300ms"]] {
        let refusal = peer.command(&[&["status"], flags].concat()).unwrap_err();
        assert!(refusal.contains(r#""short" is degraded"#), "{refusal}");
    }
    let json = peer.command(&["status", "whole", "--check", "--json"]).unwrap();
    assert_eq!(serde_json::from_str::<Value>(&json).unwrap()["name"], "whole");
    assert!(
        peer.command(&["status", "missing", "--wait", "0s"]).unwrap_err().contains("no service is named")
    );
    assert!(peer.command(&["status", "--wait", "soon"]).unwrap_err().contains("write a duration"));
}

#[test]
fn a_member_that_is_frozen_fails_the_check_and_does_not_fail_the_listing() {
    let network = LoopbackNetwork::counting(3, "1h");
    let leader = network.leader("visits");
    let (asked, frozen) = (&network.peers[leader], &network.peers[(leader + 1) % 3]);
    frozen.signal(Signal::STOP);
    // The overlay may have dropped it already.
    for peer in asked.request("GET /v1/peers", "").json()["items"].as_array().unwrap() {
        assert!(peer["id"] != frozen.id || peer["release"].is_null(), "{peer}");
    }
    let refusal = wait_for("a failed check", || asked.command(&["status", "visits", "--check"]).err());
    assert!(refusal.contains("not healthy"), "{refusal}");
    frozen.signal(Signal::CONT);
    asked.command(&["status", "--wait", "80s"]).unwrap();
}

#[test]
fn a_check_fails_without_the_directory() {
    let mut network = LoopbackNetwork::counting(3, "1h");
    network.peers[1..].iter_mut().for_each(ChildPeer::kill);
    let refusal = network.peers[0].command(&["status", "--check", "--json"]).unwrap_err();
    assert!(refusal.contains("without the directory"), "{refusal}");

    let refusal = network.peers[0].command(&["accept-replay", "_directory"]).unwrap_err();
    assert!(refusal.contains("nothing was changed") && refusal.contains("--yes"), "{refusal}");
    let reply = network.peers[0].request("POST /v1/services/_directory/accept-replay", "");
    assert_eq!(reply.problem(), "503 no_majority no");
}

#[test]
fn a_wait_outlasts_a_peer_that_does_not_serve_yet() {
    let mut network = LoopbackNetwork::new(1, "10s");
    let peer = &mut network.peers[0];
    peer.command(&["deploy", "visits", "--actor", "counter", "--replicas", "1"]).unwrap();
    peer.kill();
    // It stands at the peer's address until the command has tried that in vain.
    let placeholder = TcpListener::bind(&peer.http).unwrap();
    let mut command = momonga(&["status", "visits", "--wait", "80s", "--url", &peer.http]);
    let mut waiting = command.stdout(Stdio::null()).spawn().unwrap();
    drop(placeholder.accept().unwrap());
    drop(placeholder);
    *peer = ChildPeer::start(&peer.data, &["--http", &peer.http]);
    assert!(waiting.wait().unwrap().success());
}

#[test]
fn only_an_admin_may_upgrade_or_accept_a_replay_and_a_wait_ends_at_a_refusal() {
    let network = LoopbackNetwork::with_arguments(1, &["--require-token"]);
    let peer = &network.peers[0];
    let token = outcome(&mut in_folder(&peer.data, &["token", "--service", "visits"])).unwrap();
    for request in ["POST /v1/upgrade", "POST /v1/services/visits/accept-replay"] {
        let reply = peer.send(request, &[&format!("Authorization: Bearer {token}")], "").reply();
        assert_eq!(reply.problem(), "403 forbidden no");
    }
    assert!(peer.command(&["status", "--wait", "1000years"]).unwrap_err().contains("needs a token"));
}

#[test]
fn a_network_in_the_first_format_says_so_and_accepts_no_replay() {
    let (_folder, peer) = in_first_format();
    let info = peer.request("GET /v1/peer", "").json();
    assert_eq!(
        json!([info["release"], info["format"], info["data_format"]]),
        json!([env!("CARGO_PKG_VERSION"), 2, 1])
    );
    assert_eq!(peer.request("GET /v1/peers", "").json()["items"], json!([info]));
    let advice = "all peers speak format 2; run `momonga upgrade`";
    assert!(peer.command(&["peers"]).unwrap().ends_with(advice));
    let status = peer.command(&["status"]).unwrap();
    assert!(status.matches("notice:").count() == 1 && status.ends_with(advice), "{status}");

    assert_eq!(peer.request("POST /v1/services/visits/accept-replay", "").problem(), "409 upgrade_needed no");
    assert!(peer.command(&["accept-replay", "visits"]).unwrap_err().contains("momonga upgrade"));
}

#[test]
fn an_upgrade_switches_every_shard_and_can_be_repeated() {
    let (_folder, peer) = in_first_format();
    assert!(peer.command(&["upgrade"]).unwrap().contains("format 2"));
    let all: Value = serde_json::from_str(&peer.command(&["status", "--json"]).unwrap()).unwrap();
    let services = all["items"].as_array().unwrap();
    let shards = Vec::from_iter(services.iter().flat_map(|it| it["virtual_peers"].as_array().unwrap()));
    assert!(
        shards.iter().all(|it| it["format"] == 2) && services.iter().all(|it| it["notice"].is_null()),
        "{all}"
    );
    let summary = json!({"format": 2, "peers": 1, "shards": shards.len(), "away": []});
    assert_eq!(peer.request("POST /v1/upgrade", "").json(), summary);
    assert_eq!(peer.request("GET /v1/peer", "").json()["data_format"], 2);
    assert!(!peer.command(&["peers"]).unwrap().contains("upgrade"));

    for name in ["visits", "_directory"] {
        assert!(peer.command(&["accept-replay", name]).unwrap().contains("nothing was changed"));
        let status = peer.request(&format!("POST /v1/services/{name}/accept-replay"), "").json();
        assert!(status["notice"].as_str().unwrap().contains("nothing was changed"), "{status}");
    }
    assert_eq!(
        peer.request("POST /v1/services/missing/accept-replay", "").problem(),
        "404 unknown_service no"
    );
}

#[test]
fn an_upgrade_names_a_member_that_is_away() {
    let mut network = LoopbackNetwork::counting(3, "1h");
    network.peers[2].kill();
    let summary = network.peers[0].request("POST /v1/upgrade", "").json();
    assert_eq!(summary, json!({"format": 2, "peers": 2, "shards": 2, "away": [network.peers[2].id]}));
}
