//! What a network survives.

use rustix::process::Signal;
use serde_json::json;

use crate::harness::{ChildPeer, LoopbackNetwork, lacks, wait_for};

const ADD: &str = "visits/home/add";
const GET: &str = "visits/home/get";
const ONE: &str = r#"{"amount": 1}"#;
const NEVER: &str = "1h";

#[test]
fn large_values_move_to_peers_that_replace_every_first_one() {
    let mut network = LoopbackNetwork::counting(3, "500ms");
    network.peers[0].command(&["deploy", "store", "--actor", "kv"]).unwrap();
    let value = |key: usize| format!("{key}").repeat(400_000);
    for key in 0..10 {
        network.peers[key % 3].call(&format!("store/{key}/put"), &json!({"value": value(key)}).to_string());
    }
    for first in 0..3 {
        network.add();
        network.peers[first].kill();
        let newest = &network.peers[first + 3];
        assert_eq!(newest.call(ADD, ONE), first + 1);
        for service in ["visits", "store", "_directory"] {
            newest.healthy(service, |shard| lacks(shard, &network.peers[first]));
        }
    }
    (0..10).for_each(|key| {
        assert_eq!(network.peers[3].call(&format!("store/{key}/get"), "")["value"], value(key))
    });
}

#[test]
fn status_names_a_silent_member() {
    let mut network = LoopbackNetwork::counting(3, NEVER);
    network.peers[2].kill();
    let warning = format!("silent or catching up: {}", network.peers[2].id);
    wait_for("a warning", || {
        network.peers[0].command(&["status", "visits"]).ok().filter(|it| it.contains(&warning))
    });
}

#[test]
fn all_peers_killed_at_once_come_back_on_new_ports() {
    let mut network = LoopbackNetwork::counting(5, "10s");
    (1..=50).for_each(|total| assert_eq!(network.peers[total % 5].call(ADD, ONE), total));
    network.peers.iter().for_each(|peer| peer.signal(Signal::KILL));
    network.peers.iter_mut().for_each(ChildPeer::kill);

    network.peers[4] = ChildPeer::start(&network.peers[4].data, &[]);
    let contact = network.peers[4].address.clone();
    for peer in &mut network.peers[..4] {
        *peer = ChildPeer::start(&peer.data, &["--contact", &contact]);
    }
    network.peers.iter().for_each(|peer| assert_eq!(peer.call(GET, ""), 50));
}

#[test]
fn a_thawed_leader_serves_no_stale_read_and_does_no_harm() {
    for (replace_after, is_replaced) in [(NEVER, false), ("500ms", true)] {
        let network = LoopbackNetwork::counting(4, replace_after);
        let leader = network.leader("visits");
        let (frozen, other) = (&network.peers[leader], &network.peers[(leader + 1) % 4]);
        assert_eq!(frozen.call(ADD, ONE), 1);
        frozen.signal(Signal::STOP);
        assert_eq!(other.call(ADD, ONE), 2);
        if is_replaced {
            other.healthy("visits", |shard| lacks(shard, frozen));
        }

        // These wait in its sockets, and are the first that it sees.
        let read = frozen.send(&format!("POST /v1/call/{GET}?timeout=80s"), &[], "");
        let write = frozen.send("POST /v1/call/visits/home/add?timeout=80s", &[], r#"{"amount": 10}"#);
        frozen.signal(Signal::CONT);
        assert!(["2", "12"].contains(&read.reply().body.as_str()));
        assert_eq!(write.reply().body, "12");
        assert_eq!(other.call(GET, ""), 12);
        other.healthy("visits", |_| true);
    }
}

#[test]
fn without_a_majority_calls_fail_and_say_whether_they_may_have_been_applied() {
    let mut network = LoopbackNetwork::counting(3, NEVER);
    let leader = network.leader("visits");
    let followers = [1, 2].map(|step| (leader + step) % 3);
    assert_eq!(network.peers[leader].call(ADD, ONE), 1);
    followers.iter().for_each(|follower| network.peers[*follower].signal(Signal::STOP));

    // Until the leader notices, it logs what it gets.
    let (survivor, mut in_doubt) = (&network.peers[leader], 0);
    wait_for("a call that was certainly not applied", || {
        let problem = survivor.request(&format!("POST /v1/call/{ADD}?timeout=200ms"), ONE).problem();
        in_doubt += u64::from(problem.ends_with("unknown"));
        (problem == "503 no_majority no").then_some(())
    });
    assert_eq!(
        survivor.request(&format!("POST /v1/call/{GET}?timeout=200ms"), "").problem(),
        "503 no_majority no"
    );
    assert_eq!(survivor.request(&format!("POST /v1/call/{GET}?stale=true&timeout=80s"), "").body, "1");
    assert!(survivor.command(&["status", "visits"]).unwrap().contains("unavailable"));

    let contact = survivor.address.clone();
    network.peers[followers[0]].kill();
    network.peers[followers[0]] =
        ChildPeer::start(&network.peers[followers[0]].data, &["--contact", &contact]);
    let total = network.peers[leader].call(ADD, ONE).as_u64().unwrap();
    assert!((2..=2 + in_doubt).contains(&total));
}

#[test]
fn neither_a_new_peer_nor_a_stranger_at_an_old_address_is_taken_for_the_member() {
    let mut network = LoopbackNetwork::counting(3, "2s");
    assert_eq!(network.peers[0].call(ADD, ONE), 1);
    network.peers[2].kill();
    let address = network.peers[2].address.clone();

    let mut stranger = LoopbackNetwork::new(1, NEVER);
    stranger.peers[0].kill();
    stranger.peers[0] = ChildPeer::start(&stranger.peers[0].data, &["--listen", &address]).joined();
    assert_eq!(network.peers[0].call(ADD, ONE), 2);
    assert!(network.peers[0].command(&["status", "visits"]).unwrap().contains("degraded"));
    assert_eq!(stranger.peers[0].request("GET /v1/peers", "").json()["items"].as_array().unwrap().len(), 1);
    drop(stranger);

    let data = network.folder.path().join("new");
    let newcomer = ChildPeer::start(&data, &["--listen", &address, "--join", &network.peers[0].ticket()]);
    network.peers[0].healthy("visits", |shard| lacks(shard, &network.peers[2]) && !lacks(shard, &newcomer));
    assert_eq!(newcomer.call(GET, ""), 2);
}
