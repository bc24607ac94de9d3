//! Each limit from both sides, and clients and strangers that misbehave.

use std::{
    io::{Read, Write},
    net::TcpStream,
};

use serde_json::json;

use crate::harness::{LoopbackNetwork, wait_for};

const MEBIBYTE: usize = 1 << 20;

fn put_of_size(bytes: usize) -> String {
    let (head, tail) = (r#"{"value": 1"#, "}");
    format!("{head}{}{tail}", " ".repeat(bytes - head.len() - tail.len()))
}

#[test]
fn each_limit_of_a_call_is_exact() {
    let network = LoopbackNetwork::new(3, "10s");
    network.peers[0].command(&["deploy", "store", "--actor", "kv"]).unwrap();
    let peer = &network.peers[(network.leader("store") + 1) % 3];
    let put =
        |key: &str, body: String| peer.request(&format!("POST /v1/call/store/{key}/put?timeout=80s"), body);
    let nested = |depth: usize| format!(r#"{{"value": {}{}}}"#, "[".repeat(depth - 1), "]".repeat(depth - 1));
    let text = |bytes: usize| json!({"value": "x".repeat(bytes - 2)}).to_string();
    let name = |bytes: usize| "%C3%A9".repeat(bytes / 2) + &"e".repeat(bytes % 2);

    for (key, body, over, problem) in [
        ("size", put_of_size(MEBIBYTE), put("size", put_of_size(MEBIBYTE + 1)), "413 too_large no"),
        ("depth", nested(64), put("depth", nested(65)), "400 bad_request no"),
        ("reply", text(MEBIBYTE - 41), put("reply", text(MEBIBYTE - 40)), "422 actor_error no"),
        (&name(1024), nested(2), put(&name(1025), nested(2)), "400 bad_request no"),
    ] {
        assert_eq!((over.problem().as_str(), put(key, body).body.as_str()), (problem, "1"));
        assert_eq!(peer.call(&format!("store/{key}/get"), "")["version"], 1);
    }

    let keyed = |bytes| {
        peer.send(
            "POST /v1/call/store/k/delete?timeout=80s",
            &[&format!("Idempotency-Key: {}", "k".repeat(bytes))],
            "",
        )
    };
    assert_eq!([1024, 1025].map(|bytes| keyed(bytes).reply().status), [200, 400]);
}

#[test]
fn each_limit_of_a_service_is_exact() {
    let network = LoopbackNetwork::new(1, "10s");
    let deploy = |name: &str, replicas: u32, shards: u32| {
        let body = json!({"actor": "counter", "replicas": replicas, "shards": shards}).to_string();
        network.peers[0].request(&format!("PUT /v1/services/{name}"), body).status
    };
    assert_eq!([1024, 1025].map(|bytes| deploy(&"n".repeat(bytes), 1, 1)), [201, 400]);
    assert_eq!(
        [0, 1, 9, 10].map(|count| deploy(&format!("replicas{count}"), count, 1)),
        [400, 201, 201, 400]
    );
    assert_eq!(
        [0, 1, 4096, 4097].map(|count| deploy(&format!("shards{count}"), 1, count)),
        [400, 201, 201, 400]
    );
    assert_eq!(network.peers[0].call("shards4096/home/add", r#"{"amount": 1}"#), 1);
}

#[test]
fn nine_members_serve_with_five_and_not_with_four() {
    let mut network = LoopbackNetwork::new(9, "1h");
    network.peers[0].command(&["deploy", "visits", "--actor", "counter", "--replicas", "9"]).unwrap();
    network.peers[0].healthy("visits", |_| true);
    network.peers.truncate(5);
    assert_eq!(network.peers[0].call("visits/home/add", r#"{"amount": 1}"#), 1);
    network.peers.truncate(4);
    assert_ne!(network.peers[0].request("POST /v1/call/visits/home/get?timeout=1s", "").status, 200);
}

#[test]
fn clients_that_never_read_get_a_bounded_share_of_memory_and_shut_nobody_out() {
    let network = LoopbackNetwork::new(1, "10s");
    let peer = &network.peers[0];
    peer.command(&["deploy", "store", "--actor", "kv"]).unwrap();
    peer.call("store/large/put", &json!({"value": "x".repeat(1_000_000)}).to_string());
    let read = "POST /v1/call/store/large/get?timeout=80s";

    // Each asks for more than the system's buffers take.
    let requests = format!("{read} HTTP/1.1\r\nHost: localhost\r\nContent-Length: 0\r\n\r\n").repeat(20);
    let deaf: Vec<_> = (0..400).map(|_| TcpStream::connect(&peer.http).unwrap()).collect();
    deaf.iter().for_each(|mut client| client.write_all(requests.as_bytes()).unwrap());
    let is_closed = |mut client: &TcpStream| client.write_all(b"\r\n").is_err();
    wait_for("a client to be closed", || {
        peer.request(read, "");
        deaf.iter().find(|client| is_closed(client))
    });
    assert_eq!(peer.request("POST /v1/call/store/small/delete", "").status, 200);
    wait_for("a large reply", || (peer.request(read, "").status == 200).then_some(()));
}

#[test]
fn garbage_and_silence_on_the_peer_port_are_hung_up_on_and_keep_nobody_out() {
    let mut network = LoopbackNetwork::new(1, "10s");
    let noise: Vec<u8> = (0..4096_u32).map(|at| (at.wrapping_mul(2_654_435_761) >> 13) as u8).collect();
    let start_of_a_handshake = [22, 3, 1, 2, 0, 1];
    let strangers = [&b""[..], b"GET / HTTP/1.1\r\n\r\n", &noise, &start_of_a_handshake].map(|bytes| {
        let mut stranger = TcpStream::connect(&network.peers[0].address).unwrap();
        stranger.write_all(bytes).unwrap();
        stranger
    });
    network.add();
    for mut stranger in strangers {
        let mut heard = Vec::new();
        _ = stranger.read_to_end(&mut heard);
        assert!(heard.len() <= 7, "more than a TLS alert: {heard:?}");
    }
    assert_eq!(network.peers[0].request("GET /v1/peers", "").json()["items"].as_array().unwrap().len(), 2);
}
