//! The HTTP interface and the commands that use it.

use serde_json::json;

use crate::harness::LoopbackNetwork;

const ADD: &str = "POST /v1/call/visits/home/add";

#[test]
fn a_service_is_created_once_and_removed_for_good() {
    let network = LoopbackNetwork::new(3, "10s");
    let [a, b, c] = &network.peers[..] else { panic!() };
    let put = |body| a.request("PUT /v1/services/caf%C3%A9%2F%3Cb%3E", body).status;
    assert_eq!(put(r#"{"actor": "counter", "shards": 4}"#), 201);
    assert_eq!(put("\u{feff} {\"shards\": 4, \"actor\": \"counter\", \"replicas\": 3}\r\n"), 200);
    assert_eq!(put(r#"{"actor": "counter"}"#), 409);
    for key in 0..20 {
        assert_eq!(
            b.call(&format!("caf%C3%A9%2F%3Cb%3E/{key}%2F%0A/add"), &json!({"amount": key}).to_string()),
            key
        );
    }
    assert_eq!(c.command(&["call", "café%2F<b>/7/\n", "get"]).unwrap(), "7");
    let status = c.request("GET /v1/services/caf%C3%A9%2F%3Cb%3E", "").json();
    assert_eq!((&status["name"], status["virtual_peers"].as_array().unwrap().len()), (&json!("café/<b>"), 4));
    assert_eq!(c.request("GET /v1/services", "").json()["items"][1]["name"], "café/<b>");
    assert_eq!(c.command(&["status"]).unwrap().lines().count(), 6);

    assert_eq!(a.request("DELETE /v1/services/caf%C3%A9%2F%3Cb%3E", "").status, 204);
    assert!(c.command(&["call", "café%2F<b>/7/\n", "get"]).unwrap_err().contains("no service is named"));
    assert_eq!(put(r#"{"actor": "counter"}"#), 201);
    assert_eq!(b.call("caf%C3%A9%2F%3Cb%3E/7%2F%0A/get", ""), 0);
}

#[test]
fn services_are_listed_page_by_page() {
    let network = LoopbackNetwork::new(1, "10s");
    let peer = &network.peers[0];
    for number in 0..210 {
        assert_eq!(
            peer.request(&format!("PUT /v1/services/{number:03}"), r#"{"actor": "kv", "replicas": 1}"#)
                .status,
            201
        );
    }
    assert_eq!(peer.request("GET /v1/services", "").json()["next"], "199");
    let all: serde_json::Value = serde_json::from_str(&peer.command(&["status", "--json"]).unwrap()).unwrap();
    assert_eq!(all["items"].as_array().unwrap().len(), 211);
}

#[test]
fn an_idempotency_key_runs_once_through_any_peer() {
    let network = LoopbackNetwork::counting(3, "10s");
    let add = |peer: usize, body| network.peers[peer].send(ADD, &["Idempotency-Key: order-1"], body).reply();
    assert_eq!(add(0, r#"{"amount": "x"}"#).problem(), "400 bad_arguments no");
    assert_eq!(
        (add(0, r#"{"amount": 5}"#).body, add(1, "{ \"amount\":5 }\n").body),
        ("5".into(), "5".into())
    );
    assert_eq!(add(2, r#"{"amount": 6}"#).problem(), "422 idempotency_mismatch no");
    assert_eq!(network.peers[2].call("visits/home/get", ""), 5);
}

#[test]
fn kv_keeps_versions_and_exact_values() {
    let network = LoopbackNetwork::new(1, "10s");
    let peer = &network.peers[0];
    peer.command(&["deploy", "store", "--actor", "kv"]).unwrap();
    let call = |method, json| peer.command(&["call", "store/k", method, json]);
    assert_eq!(call("get", "").unwrap(), "null");
    assert_eq!(call("cas", r#"{"version": 0, "value": null}"#).unwrap(), "1");
    assert_eq!(call("get", "").unwrap(), r#"{"value":null,"version":1}"#);
    assert_eq!(call("put", r#"{"value": 123456789012345678901234567890.10}"#).unwrap(), "2");
    assert_eq!(call("get", "").unwrap(), r#"{"value":123456789012345678901234567890.10,"version":2}"#);

    let refused = peer.request("POST /v1/call/store/k/cas", r#"{"version": 1, "value": 0}"#);
    assert_eq!(refused.problem(), "422 actor_error no");
    assert_eq!(refused.json()["error"], json!({"code": "version_mismatch", "version": 2}));
    call("delete", "").unwrap();
    assert_eq!(call("get", "").unwrap(), "null");
    assert_eq!(call("cas", r#"{"version": 0, "value": 1}"#).unwrap(), "3");
}

#[test]
fn bad_requests_are_refused_with_their_cause_and_change_nothing() {
    let network = LoopbackNetwork::new(1, "10s");
    let peer = &network.peers[0];
    peer.command(&["deploy", "visits", "--actor", "counter"]).unwrap();
    peer.call("visits/home/add", r#"{"amount": 1}"#);
    let (long_key, huge) = (format!("POST /v1/call/visits/{}/get", "k".repeat(1025)), " 1".repeat(1 << 20));
    for (request, body, problem, cause) in [
        (ADD, r#"{"amount": "#, "400 bad_request", "not valid JSON"),
        (ADD, "", "400 bad_arguments", "missing field `amount`"),
        (ADD, r#"{"amount": 1, "amuont": 2}"#, "400 bad_arguments", "amuont"),
        (ADD, &json!({"amount": i64::MAX}).to_string(), "422 actor_error", "refused"),
        (ADD, &huge, "413 too_large", "1048576"),
        (&long_key, "", "400 bad_request", "1025 bytes"),
        ("POST /v1/call/visits/%FF/get", "", "400 bad_request", "UTF-8"),
        ("POST /v1/call/visits/home/get?timeout=soon", "", "400 bad_request", "like 5s"),
        ("POST /v1/call/visits/home/get?timeout=9000years", "", "400 bad_request", "at most"),
        ("POST /v1/call/visits/home/get?stael=true", "", "400 bad_request", "stael"),
        ("POST /v1/call/visits/home/sub", "", "404 unknown_method", "add, get"),
        ("POST /v1/call/visit/home/get", "", "404 unknown_service", "momonga deploy"),
        ("POST /v1/call/_directory/visits/begin_removal", "", "400 bad_request", "reserved"),
        ("GET /v1/call/visits/home/get", "", "405 wrong_http_method", "Allow"),
        ("GET /v2", "", "404 unknown_route", "/v1/call"),
        ("GET /v1/services/visit", "", "404 unknown_service", "visit"),
        ("DELETE /v1/services/visit", "", "404 unknown_service", "visit"),
        ("DELETE /v1/services/_directory", "", "400 bad_request", "reserved"),
        ("PUT /v1/services/s", "{}", "400 bad_request", "actor"),
        ("PUT /v1/services/s", r#"{"actor": "_directory"}"#, "400 unknown_actor", "counter"),
        ("PUT /v1/services/s", r#"{"actor": "kv", "replicas": 10}"#, "400 bad_request", "1 to 9"),
        ("PUT /v1/services/s", r#"{"actor": "kv", "shards": 4097}"#, "400 bad_request", "1 to 4096"),
    ] {
        let reply = peer.request(request, body);
        assert_eq!(reply.problem(), format!("{problem} no"), "{request}");
        assert!(reply.json()["detail"].as_str().unwrap().contains(cause), "{reply:?}");
    }
    for header in ["Host: peer.example", "Origin: http://page.example", "Origin: null"] {
        assert_eq!(peer.send(ADD, &[header], r#"{"amount": 1}"#).reply().problem(), "403 foreign_site no");
    }
    assert_eq!(peer.call("visits/home/get", ""), 1);
    let info = peer.request("GET /v1/peer", "").json();
    assert_eq!(json!([info["id"], info["address"], info["zone"]]), json!([peer.id, peer.address, null]));
}

#[test]
fn a_flood_of_large_replies_is_served_or_refused_but_never_dropped() {
    let network = LoopbackNetwork::new(2, "10s");
    network.peers[0].command(&["deploy", "store", "--actor", "kv", "--replicas", "1"]).unwrap();
    let peer = &network.peers[1 - network.leader("store")];
    peer.call("store/k/put", &json!({"value": "x".repeat(1_000_000)}).to_string());
    let reads: Vec<_> =
        (0..200).map(|_| peer.send("POST /v1/call/store/k/get?timeout=80s", &[], "")).collect();
    let statuses: Vec<_> = reads.into_iter().map(|read| read.reply().status).collect();
    assert!(
        statuses.contains(&200) && statuses.iter().all(|status| [200, 429].contains(status)),
        "{statuses:?}"
    );
}

#[test]
fn every_route_in_the_openapi_description_is_served() {
    let network = LoopbackNetwork::new(1, "10s");
    let description = network.peers[0].request("GET /v1/openapi.json", "").json();
    assert_eq!(description["x-actors"]["account"]["methods"][2]["arguments"], json!(["to", "amount"]));
    for (path, operations) in description["paths"].as_object().unwrap() {
        for method in operations.as_object().unwrap().keys().filter(|key| *key != "parameters") {
            // This name is refused, and so begins no endless stream.
            let path = path.replace("{topic}", "%ff").replace(['{', '}'], "");
            let reply = network.peers[0].request(&format!("{} {path}", method.to_uppercase()), "");
            assert!(reply.status != 405 && !reply.body.contains("unknown_route"), "{method} {path}");
        }
    }
}
