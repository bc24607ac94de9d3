//! The way out when a majority is gone for good.

use std::{io::Write, process::Stdio};

use crate::harness::{ChildPeer, LoopbackNetwork, momonga, wait_for};

const ADD: &str = r#"{"amount": 1}"#;

/// Whether it succeeded, and what it printed.
fn recover_typing(peer: &ChildPeer, name: &str, typed: &str) -> (bool, String) {
    let mut command = momonga(&["recover", name, "--url", &format!("http://{}", peer.http)]);
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(typed.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    (output.status.success(), String::from_utf8(output.stdout).unwrap())
}

#[test]
fn a_service_and_the_directory_are_rebuilt_from_one_survivor_and_old_members_are_fenced() {
    let mut network = LoopbackNetwork::counting(3, "1h");
    let [first, second, survivor] = &mut network.peers[..] else { panic!() };
    assert!(first.command(&["recover", "visits"]).unwrap().contains("nothing to recover"));
    assert_eq!(survivor.call("visits/home/add", ADD), 1);
    // The survivor has the write once it has been needed for a majority.
    first.kill();
    assert_eq!(survivor.call("visits/home/add", r#"{"amount": 0}"#), 1);
    *first = ChildPeer::start(&first.data, &["--replace-after", "1h"]).joined();
    survivor.kill();
    (2..=5).for_each(|total| assert_eq!(first.call("visits/home/add", ADD), total));
    first.command(&["deploy", "late", "--actor", "counter", "--replicas", "1"]).unwrap();
    first.call("late/a/add", ADD);
    first.kill();
    second.kill();
    *survivor = ChildPeer::start(&survivor.data, &[]);

    assert!(survivor.command(&["status", "visits"]).unwrap().contains("momonga recover visits"));
    assert!(survivor.command(&["status"]).unwrap_err().contains("momonga recover _directory"));
    let (is_done, said) = recover_typing(survivor, "visits", "yes\n");
    assert!(!is_done && said.contains("any write after 20") && said.contains(&first.id), "{said}");
    let stale = survivor.request("POST /v1/services/visits/recovery", r#"{"confirmation": "0"}"#);
    assert_eq!(stale.problem(), "409 conflict no");
    assert!(recover_typing(survivor, "visits", "\u{feff} visits \r\n").0);
    survivor.command(&["recover", "_directory", "--yes"]).unwrap();
    assert_eq!(survivor.call("visits/home/add", r#"{"amount": 100}"#), 101);

    // They have longer logs, and together a majority of the old members.
    *first = ChildPeer::start(&first.data, &["--contact", &survivor.address]).joined();
    assert_eq!(first.call("visits/home/add", ADD), 102);
    *second = ChildPeer::start(&second.data, &["--contact", &survivor.address]).joined();
    assert_eq!(second.call("visits/home/add", ADD), 103);
    second.healthy("visits", |_| true);
    second.healthy("_directory", |_| true);
    wait_for("the directory to hear of a service", || {
        second.command(&["status"]).ok().filter(|it| it.contains("late"))
    });
    assert_eq!(survivor.call("late/a/get", ""), 1);
    survivor.kill();
    assert_eq!(first.call("visits/home/get", ""), 103);
}

#[test]
fn a_shard_without_any_copy_begins_empty_only_if_that_is_allowed() {
    let mut network = LoopbackNetwork::counting(3, "1h");
    network.peers[0].command(&["deploy", "lone", "--actor", "counter", "--replicas", "1"]).unwrap();
    network.peers[0].call("lone/a/add", ADD);
    network.peers.remove(network.leader("lone"));
    let peer = &network.peers[0];
    assert!(peer.command(&["recover", "lone", "--yes"]).unwrap_err().contains("--allow-empty"));
    let plan = peer.request("GET /v1/services/lone/recovery", "").json().to_string();
    assert_eq!(peer.request("POST /v1/services/lone/recovery", &plan).problem(), "409 conflict no");
    assert!(peer.command(&["recover", "lone", "--yes", "--allow-empty"]).unwrap().contains("ALL ITS DATA"));
    assert_eq!(peer.call("lone/a/get", ""), 0);
}
