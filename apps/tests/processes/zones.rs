//! Zones and planning, from the command line.

use serde_json::{Value, json};

use crate::harness::{ChildPeer, LoopbackNetwork, in_folder, momonga, outcome, wait_for};

#[test]
fn peers_are_listed_by_zone_and_a_service_is_pinned_to_one() {
    let network = LoopbackNetwork::new(1, "10s");
    let (first, folder) = (&network.peers[0], network.folder.path());
    let refusal = outcome(&mut in_folder(
        &folder.join("x"),
        &["start", "--join", &first.ticket(), "--zone", "eu//paris"],
    ));
    assert!(refusal.unwrap_err().contains("empty part") && !folder.join("x").exists());
    let paris = ChildPeer::start(&folder.join("1"), &["--join", &first.ticket(), "--zone", " eu/paris/\r\n"])
        .joined();
    assert_eq!(paris.request("GET /v1/peer", "").json()["zone"], "eu/paris");

    let info = |peer: &ChildPeer, zone: Option<&str>| {
        let build = peer.request("GET /v1/peer", "").json()["build"].take();
        json!({
            "id": peer.id, "address": peer.address, "zone": zone,
            "release": env!("CARGO_PKG_VERSION"), "format": 2, "data_format": 2, "build": build, "draining": false,
        })
    };
    let expected = json!({"next": null, "items": [info(first, None), info(&paris, Some("eu/paris"))]});
    let listed = || serde_json::from_str::<Value>(&first.command(&["peers", "--json"]).unwrap()).unwrap();
    wait_for("both peers", || (listed() == expected).then_some(()));
    assert!(
        first.command(&["peers"]).unwrap().contains(&format!("{}  eu/paris  {}", paris.id, paris.address))
    );

    let deploy =
        |zone| first.command(&["deploy", "visits", "--actor", "counter", "--replicas", "1", "--zone", zone]);
    assert!(deploy("us").unwrap_err().contains("no peer in the zone \"us\""));
    assert_eq!(deploy("eu").unwrap(), "\"visits\" is deployed in the zone \"eu\".");
    assert_eq!(first.healthy("visits", |_| true)["members"], json!([paris.id]));
    let put = |body| first.request("PUT /v1/services/visits", body).status;
    assert_eq!(put(r#"{"actor": "counter", "replicas": 1, "zone": "eu"}"#), 200);
    assert_eq!(put(r#"{"actor": "counter", "replicas": 1}"#), 409);
}

#[test]
fn a_plan_has_a_row_for_each_number_of_members_whatever_the_times() {
    let plan = |half_life, repair_time| {
        outcome(&mut momonga(&["plan", "--half-life", half_life, "--repair-time", repair_time]))
    };
    assert!(
        plan(" 1h\r\n", "60s").unwrap().lines().nth(3).unwrap().starts_with("3        1         22 hours")
    );
    for table in [plan("1ms", "100years"), plan("100years", "1ms")] {
        let table = table.unwrap();
        assert!(table.contains("\n9  ") && !table.contains("NaN") && !table.contains("inf"), "{table}");
    }
    assert!(plan("0s", "1s").unwrap_err().contains("from 1ms"));
}
