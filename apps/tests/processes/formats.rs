//! What a released version has stored opens whole, and what an unknown one has stored is refused untouched.

use std::{fs, path::Path, process::Command};

use serde_json::json;
use tempfile::TempDir;

use crate::{
    harness::{ChildPeer, LoopbackNetwork, in_folder, outcome, stored_files, wait_for},
    tracker,
};

const RELEASED: [&str; 1] = ["v1"];

fn unpack(version: &str, name: &str) -> TempDir {
    let archive =
        Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/fixtures/{version}/{name}.tar.gz"));
    let folder = TempDir::new().unwrap();
    outcome(Command::new("tar").arg("xzf").arg(archive).current_dir(&folder)).unwrap();
    folder
}

fn check_store(peer: &ChildPeer, service: &str, times: &[&str]) {
    for key in times.iter().flat_map(|time| ["a", "b", "c", "d"].map(|key| format!("{time}%20{key}"))) {
        let stored = json!({"value": {"text": "é\n", "list": [1, 2.5, null]}, "version": 1});
        assert_eq!(peer.call(&format!("{service}/{key}/get"), ""), stored);
    }
}

/// It was asleep after its first step.
fn finish_workflow(peer: &ChildPeer) -> serde_json::Value {
    wait_for("the workflow", || Some(peer.call("flows/f/progress", "")).filter(|it| it["done"] == true))["totals"].take()
}

fn open(folder: &TempDir) -> ChildPeer {
    ChildPeer::start(&folder.path().join("folder"), &["--zone", "eu/1", "--tracker", "127.0.0.1:0"]).joined()
}

fn check_folder(peer: &ChildPeer) {
    // A network that release 0.1.0 has founded is still administered through a proxy.
    assert_eq!(peer.send("GET /v1/peers", &["X-Forwarded-For: 192.0.2.1"], "").reply().status, 200);
    check_store(peer, "store", &["early", "late"]);
    check_store(peer, "copy", &["early"]);
    for (key, total) in [("early", "1"), ("late", "2")] {
        let repeat =
            ["call", "visits/home", "add", r#"{"amount": 1}"#, "--idempotency-key", key, "--timeout", "80s"];
        assert_eq!(peer.command(&repeat).unwrap(), total);
        let (account, transfer) = (format!("bank/{key}"), r#"{"to": "bob", "amount": 5}"#);
        let refusal = peer.command(&[
            "call",
            &account,
            "transfer",
            transfer,
            "--idempotency-key",
            "refused",
            "--timeout",
            "80s",
        ]);
        assert!(refusal.unwrap_err().contains("insufficient_funds"));
    }
    assert_eq!(["ann", "bob"].map(|key| peer.call(&format!("bank/{key}/balance"), "")), [80, 20]);
    assert_eq!(peer.call("locks/door/acquire", r#"{"holder": "bob", "ttl_ms": 1000}"#), 2);
    assert_eq!(finish_workflow(peer), json!([1, 3]));
    assert_eq!(peer.request("GET /v1/services", "").json()["items"].as_array().unwrap().len(), 8);
    // The swarm's clients have expired by now, or will, so only its answering can be checked.
    let announce = format!("/announce?info_hash={0:020}&peer_id={0:020}&port=9&left=0", 0);
    wait_for("the tracker", || {
        Some(tracker::get(peer.tracker?, &announce)).filter(|it| it.contains("complete"))
    });
}

#[test]
fn released_folders_open_whole() {
    for version in RELEASED {
        let folder = unpack(version, "folder");
        check_folder(&open(&folder));
    }
}

#[test]
fn released_folders_are_upgraded_and_are_whole_after_a_restart() {
    for version in RELEASED {
        for end in [ChildPeer::kill, ChildPeer::stop] {
            let folder = unpack(version, "folder");
            let mut peer = open(&folder);
            peer.command(&["upgrade"]).unwrap();
            end(&mut peer);

            let peer = open(&folder);
            check_folder(&peer);
            assert_eq!(peer.request("GET /v1/peer", "").json()["data_format"], 2);
            for service in ["_directory", "_tracker", "visits", "store", "copy", "bank", "locks", "flows"] {
                assert_eq!(peer.shards(service)[0]["format"], 2, "{service}");
            }
        }
    }
}

#[test]
fn released_services_are_split_once_they_are_upgraded() {
    for version in RELEASED {
        let folder = unpack(version, "folder");
        let peer = open(&folder);
        let scale = |name| peer.command(&["scale", name, "--shards", "5"]);
        let ordered = peer.command(&["deploy", "sorted", "--actor", "kv", "--ordered"]);
        for refusal in [scale("store"), ordered].map(Result::unwrap_err) {
            assert!(refusal.contains("momonga upgrade"), "{refusal}");
        }
        peer.command(&["upgrade"]).unwrap();
        ["visits", "store", "copy", "bank", "locks", "flows"]
            .into_iter()
            .for_each(|it| _ = scale(it).unwrap());
        check_folder(&peer);
    }
}

#[test]
fn released_backups_are_restored_whole() {
    for version in RELEASED {
        let (folder, network) = (unpack(version, "backups"), LoopbackNetwork::new(1, "10s"));
        let peer = &network.peers[0];
        peer.command(&["deploy", "visits", "--actor", "counter"]).unwrap();
        for name in ["store", "flows"] {
            let file = folder.path().join(format!("{name}.backup"));
            peer.command(&["restore", name, "--file", file.to_str().unwrap()]).unwrap();
        }
        check_store(peer, "store", &["early", "late"]);
        assert_eq!(finish_workflow(peer), json!([1, 2]));
    }
}

#[test]
fn a_client_of_another_version_is_told_so() {
    let network = LoopbackNetwork::new(1, "10s");
    let reply = network.peers[0].send("GET /v1/client", &["Upgrade: momonga/200"], "").reply();
    assert!(
        reply.status == 409 && reply.json()["detail"].as_str().unwrap().contains("momonga/200"),
        "{reply:?}"
    );
}

/// Marks the first frame as of version 200, behind a sound checksum.
fn postdate(file: &Path) {
    let mut bytes = fs::read(file).unwrap();
    bytes[2] = 200;
    let checksum = crc32fast::hash(&bytes[..11]);
    bytes[11..15].copy_from_slice(&checksum.to_le_bytes());
    fs::write(file, bytes).unwrap();
}

#[test]
fn any_file_of_an_unknown_version_is_refused_and_nothing_is_changed() {
    for prefix in ["identity", "run", "contacts", "fences", "log-", "snapshot-"] {
        let folder = unpack(RELEASED[0], "folder");
        let data = folder.path().join("folder");
        let files = || stored_files(&data);
        postdate(
            &files()
                .into_iter()
                .find(|(path, _)| path.file_name().unwrap().to_str().unwrap().starts_with(prefix))
                .unwrap()
                .0,
        );
        let before = files();
        let refusal = outcome(&mut in_folder(&data, &["start", "--stop-with-stdin"])).unwrap_err();
        assert!(refusal.contains("format version 200"), "{prefix}: {refusal}");
        assert!(files() == before, "{prefix}");
    }
    let (folder, network) = (unpack(RELEASED[0], "backups"), LoopbackNetwork::new(1, "10s"));
    let file = folder.path().join("store.backup");
    postdate(&file);
    let refusal =
        network.peers[0].command(&["restore", "store", "--file", file.to_str().unwrap()]).unwrap_err();
    assert!(refusal.contains("format version 200"), "{refusal}");
}
