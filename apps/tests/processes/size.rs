//! Scaling by the command and over HTTP, and states that do not fit in memory.

use serde_json::{Value, json};

use crate::harness::{ChildPeer, LoopbackNetwork, in_folder, outcome, wait_for};

fn put(peer: &ChildPeer, actor: &str, value: &str) -> Value {
    peer.call(&format!("{actor}/put"), &json!({"value": value}).to_string())
}

fn stored_bytes(peer: &ChildPeer) -> u64 {
    let files = peer.data.read_dir().unwrap().flatten();
    let sorted = files.filter(|file| file.file_name().to_string_lossy().starts_with("sorted-"));
    sorted.filter_map(|file| Some(file.metadata().ok()?.len())).sum()
}

#[test]
fn a_service_is_scaled_by_the_command_and_over_http_and_its_first_deployment_still_counts() {
    let network = LoopbackNetwork::counting(4, "1h");
    let peer = &network.peers[0];
    let add_to_all = |total| {
        (0..20).for_each(|key| assert_eq!(peer.call(&format!("visits/{key}/add"), r#"{"amount": 1}"#), total))
    };
    add_to_all(1);
    let table = peer.command(&["scale", "visits", "--shards", "2", "--replicas", "4"]).unwrap();
    assert_eq!(table.matches("4/4").count(), 2, "{table}");
    add_to_all(2);
    let scale = |body| network.peers[1].request("POST /v1/services/visits/scale", body);
    let status = scale("\u{feff}{\"shards\": 3, \"replicas\": 1}\r\n").json();
    assert_eq!((status["virtual_peers"].as_array().unwrap().len(), &status["replicas"]), (3, &json!(1)));
    add_to_all(3);

    for body in ["", "{}", r#"{"shard": 4}"#, r#"{"shards": 2}"#, r#"{"shards": -1}"#, r#"{"replicas": 5}"#] {
        assert_eq!(scale(body).problem(), "400 bad_request no", "{body}");
    }
    assert!(peer.command(&["scale", "visits"]).unwrap_err().contains("--shards"));
    peer.command(&["deploy", "visits", "--actor", "counter"]).unwrap();
    let refusal = peer.command(&["deploy", "visits", "--actor", "counter", "--shards", "5"]).unwrap_err();
    assert!(refusal.contains("momonga scale"), "{refusal}");
    assert_eq!(peer.shards("visits").len(), 3);
}

#[test]
fn an_ordered_service_outgrows_memory_splits_by_itself_and_is_whole_after_a_kill() {
    let mut network = LoopbackNetwork::with_arguments(1, &["--memory", "4MiB"]);
    let (peer, value) = (&network.peers[0], |key: usize| key.to_string().repeat(10_000));
    peer.command(&["deploy", "store", "--actor", "kv", "--replicas", "1", "--ordered", "--split-at", "4MiB"])
        .unwrap();
    let again = json!({"actor": "kv", "replicas": 1, "ordered": true, "split_at": 4 << 20});
    assert_eq!(peer.request("PUT /v1/services/store", again.to_string()).status, 200);
    assert_eq!(peer.request("PUT /v1/services/store", r#"{"actor": "kv", "replicas": 1}"#).status, 409);

    (100..400).for_each(|key| assert_eq!(put(peer, &format!("store/{key}"), &value(key)), 1));
    let is_small = |shard: &Value| shard["bytes"].as_u64().is_some_and(|bytes| bytes <= 4 << 20);
    let shards = wait_for("the splits", || {
        Some(peer.shards("store")).filter(|shards| shards.len() > 2 && shards.iter().all(is_small))
    });
    assert!(stored_bytes(peer) > 4 << 20);
    assert_eq!(shards.iter().filter(|shard| shard["first_key"] == "").count(), 1);

    network.peers[0].kill();
    let peer = ChildPeer::start(&network.peers[0].data, &["--memory", "4MiB"]).joined();
    (100..400).for_each(|key| assert_eq!(peer.call(&format!("store/{key}/get"), "")["value"], value(key)));
}

#[test]
fn deleted_keys_leave_nothing_and_their_versions_never_repeat() {
    let mut network = LoopbackNetwork::new(1, "1h");
    let peer = &network.peers[0];
    peer.command(&["deploy", "store", "--actor", "kv", "--replicas", "1"]).unwrap();
    for (key, writes) in [("a", 5), ("b", 1), ("c", 2)] {
        (1..=writes).for_each(|version| assert_eq!(put(peer, &format!("store/{key}"), "x"), version));
    }
    ["a", "b", "c"].iter().for_each(|key| _ = peer.call(&format!("store/{key}/delete"), ""));
    assert_eq!(peer.shards("store")[0]["bytes"], 0);

    let file = network.folder.path().join("backup");
    peer.command(&["scale", "store", "--shards", "2"]).unwrap();
    peer.command(&["fork", "store", "fork"]).unwrap();
    peer.command(&["backup", "store", "--file", file.to_str().unwrap()]).unwrap();
    peer.command(&["restore", "restored", "--file", file.to_str().unwrap()]).unwrap();
    network.peers[0].stop();
    let peer = ChildPeer::start(&network.peers[0].data, &[]).joined();
    for service in ["store", "fork", "restored"] {
        assert_eq!(peer.call(&format!("{service}/a/get"), ""), Value::Null);
        let version = peer.call(&format!("{service}/a/cas"), r#"{"version": 0, "value": 1}"#);
        assert!(version.as_u64().unwrap() > 5, "{service}: {version}");
    }
}

#[test]
fn a_memory_without_a_unit_or_of_an_unknown_one_is_refused() {
    let network = LoopbackNetwork::new(1, "1h");
    let data = network.folder.path().join("other");
    outcome(&mut in_folder(&data, &["init"])).unwrap();
    for (memory, advice) in [("512", "at least 4MiB"), ("512 megs", "512MiB")] {
        let refusal = outcome(&mut in_folder(&data, &["start", "--memory", memory])).unwrap_err();
        assert!(refusal.contains(advice), "{refusal}");
    }
}
