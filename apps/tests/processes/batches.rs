//! `POST /v1/batch`.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
};

use serde_json::{Value, json};

use crate::harness::{ChildPeer, LoopbackNetwork, in_folder, outcome};

const BATCH: &str = "POST /v1/batch?timeout=80s";

fn add(service: &str, key: impl ToString) -> Value {
    json!({"service": service, "key": key.to_string(), "method": "add", "arguments": {"amount": 1}})
}

fn results(peer: &ChildPeer, calls: &[Value]) -> Vec<Value> {
    let reply = peer.request(BATCH, json!({"calls": calls}).to_string());
    assert_eq!(reply.status, 200, "{reply:?}");
    reply.json()["results"].as_array().unwrap().clone()
}

/// Each value, or the code of the problem and whether its call has applied.
fn briefly(results: &[Value]) -> Vec<String> {
    let brief = |result: &Value| match result.get("problem") {
        Some(it) => format!("{} {}", it["code"].as_str().unwrap(), it["applied"].as_str().unwrap()),
        None => result["value"].to_string(),
    };
    results.iter().map(brief).collect()
}

#[test]
fn ten_thousand_calls_over_several_shards_run_in_order_through_any_peer() {
    let network = LoopbackNetwork::counting(3, "10s");
    network.peers[0].command(&["deploy", "wide", "--actor", "counter", "--shards", "4"]).unwrap();
    let call =
        |place: usize| if place.is_multiple_of(2) { add("visits", "one") } else { add("wide", place % 20) };
    let calls = Vec::from_iter((0..10_000).map(call));
    for (round, peer) in network.peers.iter().enumerate() {
        let count = |place: usize| {
            let every = if place.is_multiple_of(2) { 2 } else { 20 };
            json!({"value": (round * 10_000 + place) / every + 1})
        };
        assert!(results(peer, &calls).into_iter().eq((0..10_000).map(count)));
    }
    assert_eq!(results(&network.peers[0], &[]), [] as [Value; 0]);
}

#[test]
fn each_call_succeeds_or_fails_by_itself() {
    let network = LoopbackNetwork::counting(3, "10s");
    let with = |field: &str, value: Value| {
        let mut call = add("visits", "é/\n");
        call[field] = value;
        call
    };
    let get = json!({"service": "visits", "key": "é/\n", "method": "get"});
    let expected = [
        (get.clone(), "0"),
        (with("idempotency_key", json!("order")), "1"),
        (with("idempotency_key", json!(" order ")), "1"),
        (with("arguments", json!({"amount": i64::MAX})), "actor_error no"),
        (with("arguments", json!({"amuont": 1})), "bad_arguments no"),
        (with("method", json!("sub")), "unknown_method no"),
        (with("service", json!("visit")), "unknown_service no"),
        (with("service", json!("_directory")), "bad_request no"),
        (with("key", json!("")), "bad_request no"),
        (with("arguments", json!({"amount": "x".repeat(1 << 20)})), "too_large no"),
        (with("arguments", json!({"amount": 2})), "3"),
        (get, "3"),
    ];
    let (calls, expected): (Vec<_>, Vec<_>) = expected.into_iter().unzip();
    assert_eq!(briefly(&results(&network.peers[0], &calls)), expected);

    let alone = "POST /v1/call/visits/%C3%A9%2F%0A/add";
    assert_eq!(
        network.peers[0].send(alone, &["Idempotency-Key: order"], r#"{"amount": 1}"#).reply().body,
        "1"
    );
}

#[test]
fn a_body_that_is_no_batch_is_refused_whole_and_one_as_saved_is_taken() {
    let network = LoopbackNetwork::counting(3, "10s");
    let (peer, call) = (&network.peers[0], add("visits", "home"));
    for (body, problem, cause) in [
        (String::new(), "400 bad_request no", "send UTF-8 JSON like"),
        (json!({"call": [call]}).to_string(), "400 bad_request no", "`calls`"),
        (json!({"calls": [call, {"service": "visits"}]}).to_string(), "400 bad_request no", "`key`"),
        (json!({"calls": [call, {"args": {}}]}).to_string(), "400 bad_request no", "`arguments`"),
        (json!({"calls": vec![&call; 10_001]}).to_string(), "413 too_large no", "10000 calls"),
        (" ".repeat(17 << 20), "413 too_large no", "bytes"),
    ] {
        let reply = peer.request(BATCH, body);
        assert!(reply.problem() == problem && reply.body.contains(cause), "{reply:?}");
    }
    let saved = format!("\u{feff}{:#}\n", json!({"calls": [call]})).replace('\n', " \r\n");
    assert_eq!(peer.request(BATCH, saved).body, r#"{"results":[{"value":1}]}"#);
}

#[test]
fn large_calls_and_replies_keep_their_order_up_to_the_limit_of_the_answer() {
    let network = LoopbackNetwork::new(1, "10s");
    let peer = &network.peers[0];
    peer.command(&["deploy", "store", "--actor", "kv"]).unwrap();
    let get = json!({"service": "store", "key": "k", "method": "get"});
    let put =
        json!({"service": "store", "key": "k", "method": "put", "arguments": {"value": "v".repeat(900_000)}});
    let calls = Vec::from_iter([put, get.clone()].into_iter().cycle().take(10));
    let version =
        |result: &Value| result["value"].get("version").unwrap_or(&result["value"]).as_u64().unwrap();
    assert_eq!(Vec::from_iter(results(peer, &calls).iter().map(version)), [1, 1, 2, 2, 3, 3, 4, 4, 5, 5]);

    let found = results(peer, &vec![get.clone(); 20]);
    assert_eq!(found.iter().filter(|result| result["value"]["version"] == 5).count(), 18);
    assert_eq!(found[19]["problem"]["code"], "too_large");

    let delete = json!({"service": "store", "key": "k", "method": "delete"});
    let found = results(peer, &[get.clone(), get.clone(), get.clone(), delete, get]);
    let versions = Vec::from_iter(found.iter().map(|result| result["value"]["version"].as_u64()));
    assert_eq!(versions, [Some(5), Some(5), Some(5), None, None]);
}

#[test]
fn a_token_is_checked_for_each_call() {
    let mut network = LoopbackNetwork::new(1, "10s");
    for name in ["visits", "secrets"] {
        network.peers[0].command(&["deploy", name, "--actor", "counter"]).unwrap();
    }
    network.peers[0].kill();
    let peer = ChildPeer::start(&network.peers[0].data, &["--require-token"]).joined();
    let token = outcome(&mut in_folder(&peer.data, &["token", "--service", "visits"])).unwrap();
    let body = json!({"calls": [add("secrets", "a"), add("visits", "a")]}).to_string();
    assert_eq!(peer.request(BATCH, &body).problem(), "401 unauthorized no");
    let reply = peer.send(BATCH, &[&format!("Authorization: Bearer {token}")], &body).reply();
    assert_eq!(briefly(reply.json()["results"].as_array().unwrap()), ["forbidden no", "1"]);
}

#[test]
fn every_call_runs_once_and_in_order_through_a_split_and_the_leaders_death() {
    let mut network = LoopbackNetwork::counting(3, "60s");
    let leader = network.leader("visits");
    let (mut victim, is_done) = (network.peers.remove(leader), AtomicBool::new(false));
    let (peer, calls) = (&network.peers[0], Vec::from_iter((0..100).map(|place| add("visits", place % 10))));
    thread::scope(|scope| {
        let faults = scope.spawn(|| {
            let scaled = peer.command(&["scale", "visits", "--shards", "3"]);
            victim.kill();
            is_done.store(true, Relaxed);
            scaled
        });
        for round in 0.. {
            let is_last = is_done.load(Relaxed);
            let expected = Vec::from_iter((0..100).map(|place| (round * 10 + place / 10 + 1).to_string()));
            assert_eq!(briefly(&results(peer, &calls)), expected);
            if is_last {
                break;
            }
        }
        faults.join().unwrap().unwrap();
    });
}
