//! Indexes and queries, by the commands and over HTTP.

use serde_json::{Value, json};

use crate::harness::{ChildPeer, LoopbackNetwork, in_folder, outcome, wait_for};

const GUEST: &str = include_str!("../../../runtime/tests/actors/guest.wat");

pub fn query(peer: &ChildPeer, service: &str, query: Value) -> Value {
    let reply = peer.request(&format!("POST /v1/query/{service}?timeout=80s"), query.to_string());
    assert_eq!(reply.status, 200, "{query}: {reply:?}");
    reply.json()
}

/// Of all pages.
fn keys(peer: &ChildPeer, service: &str, mut wanted: Value) -> Vec<String> {
    let mut keys = Vec::new();
    loop {
        let page = query(peer, service, wanted.clone());
        keys.extend(
            page["items"].as_array().unwrap().iter().map(|item| item["key"].as_str().unwrap().to_owned()),
        );
        if page["next"].is_null() {
            return keys;
        }
        wanted["cursor"] = page["next"].clone();
    }
}

fn put_all(peer: &ChildPeer, service: &str, values: impl IntoIterator<Item = (String, Value)>) {
    let call = |(key, value)| json!({"service": service, "key": key, "method": "put", "arguments": {"value": value}});
    let calls = Vec::from_iter(values.into_iter().map(call));
    for calls in calls.chunks(500) {
        let reply = peer.request("POST /v1/batch?timeout=80s", json!({"calls": calls}).to_string()).json();
        assert!(
            reply["results"].as_array().unwrap().iter().all(|result| result["value"].is_u64()),
            "{reply}"
        );
    }
}

fn order(number: u64) -> (String, Value) {
    let (status, tags) = (["open", "paid"][number as usize % 2], ["all".to_owned(), format!("t{number}")]);
    (
        format!("eu/{number:03}"),
        json!({"total": number, "status": status, "tags": tags, "note": format!("Größe {number} bitte")}),
    )
}

fn add_index(peer: &ChildPeer, service: &str, name: &str, path: &str, kind: &str) {
    peer.command(&[
        "index",
        service,
        name,
        "--method",
        "get",
        "--path",
        &format!("value.{path}"),
        "--kind",
        kind,
    ])
    .unwrap();
}

fn suffix_services(peer: &ChildPeer) -> Vec<String> {
    let services = peer.request("GET /v1/services", "").json();
    let names =
        services["items"].as_array().unwrap().iter().map(|item| item["name"].as_str().unwrap().to_owned());
    names.filter(|name| name.starts_with("_suffixes.")).collect()
}

#[test]
fn actors_are_listed_filtered_sorted_and_added_up_over_few_shards_or_many() {
    let network = LoopbackNetwork::new(3, "1h");
    let peer = &network.peers[1];
    for (service, flags) in
        [("few", "--shards 2"), ("many", "--shards 24"), ("sorted", "--shards 20 --ordered")]
    {
        peer.command(&Vec::from_iter(
            ["deploy", service, "--actor", "kv"].into_iter().chain(flags.split(' ')),
        ))
        .unwrap();
        put_all(peer, service, (0..150).map(order).chain([("A".to_owned(), json!({"total": [1]}))]));
        for (name, kind) in [("total", "value"), ("status", "value"), ("tags", "tags")] {
            add_index(peer, service, name, name, kind);
        }
        put_all(peer, service, (150..200).map(order));
        peer.call(&format!("{service}/eu%2F198/delete"), "");

        let all = keys(peer, service, json!({"limit": 70}));
        assert!(all.len() == 200 && all.is_sorted(), "{all:?}");
        let open = json!({"status": "open", "total": {"$gte": 191}});
        assert_eq!(
            keys(peer, service, json!({"where": open, "order": "-total", "limit": 2})),
            ["eu/196", "eu/194", "eu/192"]
        );
        let page = query(
            peer,
            service,
            json!({"prefix": "eu/00", "where": {"tags": {"$any": ["t7", "t70"]}}, "method": "get"}),
        );
        let (fields, value) = (json!({"total": 7, "status": "paid", "tags": ["all", "t7"]}), order(7).1);
        assert_eq!(
            page,
            json!({"items": [{"key": "eu/007", "fields": fields, "value": {"value": value, "version": 1}}], "next": null})
        );
        let (min, max) = (json!({"value": 192, "key": "eu/192"}), json!({"value": 196, "key": "eu/196"}));
        let totals = query(peer, service, json!({"where": open, "aggregate": "total"}));
        assert_eq!(totals, json!({"count": 3, "sum": 582, "mean": 194, "min": min, "max": max}));

        let stale = |body: Value| {
            peer.request(&format!("POST /v1/query/{service}?stale=true"), body.to_string()).json()
        };
        for number in [500, 600] {
            put_all(peer, service, [order(number)]);
            wait_for("the summaries", || {
                let tagged = stale(json!({"where": {"tags": format!("t{number}")}}));
                (stale(json!({"aggregate": "total"}))["max"]["value"] == number
                    && tagged["items"][0]["fields"]["total"] == number)
                    .then_some(())
            });
        }
        let listed = peer.command(&["index", service]).unwrap();
        assert!(listed.contains(r#"left out of total, for example "A": its value is an array"#), "{listed}");
    }
}

#[test]
fn mistakes_are_named_and_a_missing_shard_is_never_passed_over() {
    let mut network = LoopbackNetwork::new(2, "1h");
    let peer = &network.peers[0];
    peer.command(&["deploy", "orders", "--actor", "kv", "--shards", "20", "--replicas", "1"]).unwrap();
    let index = |name, body: &str| peer.request(&format!("PUT /v1/services/orders/indexes/{name}"), body);
    assert_eq!([0, 1].map(|_| index("total", r#"{"method": "get", "path": "value"}"#).status), [201, 200]);
    assert_eq!(index("total", r#"{"method": "get"}"#).problem(), "409 conflict no");
    for body in [
        "",
        r#"{"method": "put"}"#,
        r#"{"method": "get", "kind": "tree"}"#,
        r#"{"method": "get", "path": "a..b"}"#,
    ] {
        assert_eq!(index("other", body).problem(), "400 bad_request no", "{body}");
    }
    for (body, words) in [
        (r#"{"where": {"status": 1}}"#, "momonga index orders status --method"),
        (r#"{"where": {"total": {"$contains": "a"}}}"#, "--kind substring"),
        (r#"{"limit": 1001}"#, "1 to 1000"),
        (r#"{"cursor": "abc"}"#, "cursor"),
        (r#"{"method": "delete"}"#, "writes"),
    ] {
        let reply = peer.request("POST /v1/query/orders", body);
        assert!(reply.problem() == "400 bad_request no" && reply.body.contains(words), "{reply:?}");
    }
    assert_eq!(
        peer.request("POST /v1/query/orders", "\u{feff} {}\r\n").json(),
        json!({"items": [], "next": null})
    );
    assert_eq!(peer.request("POST /v1/query/none", "").problem(), "404 unknown_service no");
    let drop = || peer.request("DELETE /v1/services/orders/indexes/total", "").status;
    assert_eq!([drop(), drop()], [204, 404]);

    network.peers[1].kill();
    for route in ["POST /v1/query/orders?timeout=1s", "POST /v1/query/orders?timeout=1s&stale=true"] {
        let reply = network.peers[0].request(route, r#"{"aggregate": true}"#);
        assert!(reply.status >= 500 && reply.body.contains("the answer would lack shard"), "{reply:?}");
    }
}

#[test]
fn indexes_follow_splits_forks_backups_and_restarts_and_leave_nothing_behind() {
    let mut network = LoopbackNetwork::new(1, "1h");
    let (peer, file) = (&network.peers[0], network.folder.path().join("backup"));
    peer.command(&["deploy", "orders", "--actor", "kv", "--replicas", "1"]).unwrap();
    put_all(peer, "orders", (0..1200).map(order));
    for (name, path, kind) in
        [("total", "total", "value"), ("part", "note", "substring"), ("words", "note", "phrase")]
    {
        add_index(peer, "orders", name, path, kind);
    }
    let finds = |peer: &ChildPeer, service: &str, number: u64| {
        let conditions = [
            json!({"total": number}),
            json!({"part": {"$contains": format!("SSE {number} B")}}),
            json!({"words": {"$phrase": format!("grösse {number}")}}),
        ];
        conditions.into_iter().all(|it| keys(peer, service, json!({"where": it})) == [order(number).0])
    };
    assert!(finds(peer, "orders", 17));
    // Too many for a lookup of suffixes.
    assert_eq!(
        query(peer, "orders", json!({"where": {"part": {"$contains": "bitte"}}, "aggregate": true}))["count"],
        1200
    );

    peer.command(&["scale", "orders", "--shards", "3"]).unwrap();
    peer.command(&["fork", "orders", "copy"]).unwrap();
    peer.command(&["backup", "orders", "--file", file.to_str().unwrap()]).unwrap();
    peer.command(&["restore", "restored", "--file", file.to_str().unwrap()]).unwrap();
    put_all(peer, "copy", [(order(17).0, json!({"note": "none"})), order(2000)]);
    network.peers[0].kill();
    let peer = &ChildPeer::start(&network.peers[0].data, &[]).joined();
    for service in ["orders", "copy", "restored"] {
        wait_for("the indexes", || {
            peer.command(&["index", service]).ok().filter(|it| it.matches("  ready").count() == 3)
        });
        assert_eq!(
            (finds(peer, service, 17), finds(peer, service, 1199)),
            (service != "copy", true),
            "{service}"
        );
    }
    wait_for("the suffixes", || finds(peer, "copy", 2000).then_some(()));
    assert_eq!(query(peer, "orders", json!({"aggregate": "total"}))["sum"], 1199 * 600);

    // Without its suffixes an index is slow, but right. Adding it again mends that.
    suffix_services(peer).iter().for_each(|name| _ = peer.command(&["remove", name]).unwrap());
    assert!(finds(peer, "orders", 17) && peer.command(&["index", "orders"]).unwrap().contains("behind"));
    add_index(peer, "orders", "part", "note", "substring");
    add_index(peer, "copy", "part", "note", "substring");
    assert!(finds(peer, "orders", 17) && suffix_services(peer).len() == 2);
    peer.command(&["index", "orders", "part", "--drop"]).unwrap();
    peer.command(&["remove", "copy"]).unwrap();
    assert_eq!(suffix_services(peer), [""; 0]);
}

#[test]
fn a_module_is_indexed_unchanged_and_a_token_queries_only_its_service() {
    let network = LoopbackNetwork::with_arguments(1, &["--require-token"]);
    let (peer, file) = (&network.peers[0], network.folder.path().join("guest.wasm"));
    let token = |flags: &[&str]| outcome(in_folder(&peer.data, &["token"]).args(flags)).unwrap();
    let (admin, narrow) = (token(&[]), token(&["--service", "guests"]));
    let run = |token: &str, words: &[&str]| peer.command(&[words, &["--token", token]].concat());
    std::fs::write(&file, wat::parse_str(GUEST).unwrap()).unwrap();
    run(&admin, &["deploy", "guests", "--wasm", file.to_str().unwrap(), "--replicas", "1"]).unwrap();
    run(&admin, &["call", "guests/a", "bump"]).unwrap();
    run(&admin, &["index", "guests", "count", "--method", "count"]).unwrap();
    (0..2).for_each(|_| _ = run(&narrow, &["call", "guests/b", "bump"]).unwrap());

    let found = run(&narrow, &["query", "guests", "--order=-count", "--limit", "1", "--json"]).unwrap();
    assert_eq!(
        serde_json::from_str::<Value>(&found).unwrap()["items"],
        json!([{"key": "b", "fields": {"count": 2}}])
    );
    for words in [
        &["query", "other"][..],
        &["inspect", "guests/a"],
        &["failures", "guests"],
        &["index", "guests", "count", "--drop"],
    ] {
        assert!(run(&narrow, words).unwrap_err().contains("the token allows only"), "{words:?}");
    }
}
