//! What an operator does to a running network.

use std::{
    fs,
    io::Write,
    process::{Command, Stdio},
    sync::{
        RwLock,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    thread,
};

use serde_json::{Value, json};

use crate::harness::{ChildPeer, LoopbackNetwork, in_folder, momonga, outcome, wait_for};

const NEVER: &str = "1h";
const KEYS: usize = 16;

/// Adds through every peer that is not locked away, for as long as `work` takes. No call may fail, be lost or doubled.
fn under_load(peers: &[RwLock<ChildPeer>], service: &str, work: impl FnOnce(&dyn Fn())) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let (is_over, calls) = (AtomicBool::new(false), AtomicU64::new(0));
    let caller = |key: usize| {
        let running = peers.iter().cycle().skip(key).take_while(|_| !is_over.load(Relaxed));
        for (total, peer) in (1..).zip(running.filter_map(|peer| peer.try_read().ok())) {
            assert_eq!(peer.call(&format!("{service}/{key}/add"), r#"{"amount": 1}"#), total);
            calls.fetch_add(1, Relaxed);
        }
    };
    thread::scope(|scope| {
        let _stop = Stop(&is_over);
        (0..4).for_each(|key| _ = scope.spawn(move || caller(key)));
        work(&|| {
            let before = calls.load(Relaxed);
            wait_for("more calls", || (calls.load(Relaxed) > before + 20).then_some(()));
        });
    });
}

fn metric(peer: &ChildPeer, name: &str) -> u64 {
    let text = peer.request("GET /metrics", "").body;
    text.lines().find_map(|line| line.strip_prefix(&format!("momonga_{name} "))).unwrap().parse().unwrap()
}

fn sharded(peers: usize) -> LoopbackNetwork {
    let network = LoopbackNetwork::counting(peers, NEVER);
    network.peers[0].command(&["deploy", "many", "--actor", "counter", "--shards", "8"]).unwrap();
    network
}

#[test]
fn a_rolling_restart_of_five_peers_fails_no_call() {
    let mut network = sharded(5);
    let peers = Vec::from_iter(network.peers.drain(..).map(RwLock::new));
    under_load(&peers, "many", |more_calls| {
        for peer in &peers {
            more_calls();
            let mut peer = peer.write().unwrap();
            peer.stop();
            more_calls();
            *peer = ChildPeer::start(&peer.data, &["--replace-after", NEVER]).joined();
            wait_for("health", || {
                let status = peer.command(&["status"]).ok()?;
                (status.matches(" healthy ").count() == 10).then_some(())
            });
        }
    });
}

#[test]
fn a_peer_is_drained_under_load_and_one_that_cannot_be_says_why() {
    let mut network = sharded(5);
    let drained = network.leader("visits");
    let (id, other) = (network.peers[drained].id.clone(), (drained + 1) % 5);
    network.peers[0].command(&["deploy", "lone", "--actor", "counter", "--replicas", "1"]).unwrap();
    network.peers[0].command(&["move", "lone", "--to", &id]).unwrap();
    network.peers[0].call("lone/a/add", r#"{"amount": 7}"#);
    let mut peers = Vec::from_iter(network.peers.drain(..).map(RwLock::new));
    under_load(&peers, "many", |more_calls| {
        more_calls();
        let said = peers[other].read().unwrap().command(&["drain", &format!(" {id} ")]).unwrap();
        assert!(said.starts_with("copies left") && said.ends_with("safe to switch off."), "{said}");
        more_calls();
    });
    let mut drained = peers.remove(drained).into_inner().unwrap();
    drained.command(&["deploy", "later", "--actor", "kv", "--shards", "8"]).unwrap();
    assert_eq!((metric(&drained, "draining"), metric(&drained, r#"copies{role="follower"}"#)), (1, 0));
    drained.kill();
    let survivor = peers[0].get_mut().unwrap();
    assert_eq!(survivor.call("lone/a/get", ""), 7);
    wait_for("health", || {
        survivor.command(&["status"]).ok().filter(|it| it.matches(" healthy ").count() == 19)
    });
    assert!(survivor.command(&["drain", &id]).unwrap_err().contains("no peer with the id"));

    survivor.command(&["deploy", "wide", "--actor", "kv", "--replicas", "4"]).unwrap();
    assert!(survivor.command(&["drain"]).unwrap_err().contains("not safe to switch off"));
    let cancelled = survivor.request(&format!("DELETE /v1/peers/{}/drain", survivor.id), "").json();
    assert_eq!((&cancelled["copies"], metric(survivor, "draining")), (&json!(1), 0));
}

#[test]
fn a_backup_of_a_busy_service_is_restored_whole_in_another_network_and_a_damaged_one_is_refused() {
    let (network, other) = (LoopbackNetwork::counting(3, NEVER), LoopbackNetwork::new(1, NEVER));
    let (peer, far) = (&network.peers[0], &other.peers[0]);
    let path = network.folder.path().join("a backup");
    let file = path.to_str().unwrap();
    peer.command(&["deploy", "store", "--actor", "kv", "--shards", "4"]).unwrap();
    let value = |key: usize| key.to_string().repeat(300_000);
    (0..KEYS).for_each(|key| {
        _ = peer.call(&format!("store/{key}/put"), &json!({"value": value(key)}).to_string())
    });

    // Each round writes the keys in order, so one moment has a run of one round, and then one of the round before.
    let put = |number: usize| {
        peer.call(&format!("store/n{}/put", number % KEYS), &json!({"value": number / KEYS}).to_string())
    };
    (0..KEYS).for_each(|number| _ = put(number));
    thread::scope(|scope| {
        let backup = scope.spawn(|| peer.command(&["backup", "store", "--file", file]).unwrap());
        (KEYS..).take_while(|_| !backup.is_finished()).for_each(|number| _ = put(number));
    });
    let sound = fs::read(&path).unwrap();
    assert!(peer.command(&["backup", "none", "--file", file]).unwrap_err().contains("no service"));
    assert!(fs::read(&path).unwrap() == sound);

    let mut flipped = sound.clone();
    flipped[sound.len() - 100] ^= 1;
    for damaged in [&flipped[..], &sound[..sound.len() - 1], b"", b"some text that is no backup"] {
        fs::write(&path, damaged).unwrap();
        assert!(far.command(&["restore", "copy", "--file", file]).unwrap_err().contains("damaged"));
        assert_eq!(far.request("GET /v1/services/copy", "").status, 404);
    }
    fs::write(&path, sound).unwrap();
    far.command(&["restore", "copy", "--file", file, "--replicas", "1"]).unwrap();
    (0..KEYS).for_each(|key| assert!(far.call(&format!("copy/{key}/get"), "")["value"] == value(key)));
    let rounds = Vec::from_iter(
        (0..KEYS).map(|key| far.call(&format!("copy/n{key}/get"), "")["value"].as_u64().unwrap()),
    );
    assert!(rounds.is_sorted_by(|a, b| a >= b) && rounds[0] - rounds[KEYS - 1] <= 1, "{rounds:?}");

    far.call("copy/0/put", r#"{"value": "new"}"#);
    for (peer, name) in [(far, "copy"), (peer, "store")] {
        assert!(peer.command(&["restore", name, "--file", file]).unwrap_err().contains("exists"));
    }
    assert_eq!(far.call("copy/0/get", "")["value"], "new");
}

#[test]
fn metrics_count_calls_and_name_no_service() {
    let network = LoopbackNetwork::new(1, NEVER);
    let peer = &network.peers[0];
    peer.command(&["deploy", "secret", "--actor", "counter"]).unwrap();
    peer.call("secret/a/get", "");
    assert_eq!(peer.request("POST /v1/call/secret/a/add", "").status, 400);
    let names = [
        r#"calls_total{outcome="ok"}"#,
        r#"calls_total{outcome="rejected"}"#,
        "call_duration_seconds_count",
        "degraded_virtual_peers",
    ];
    assert_eq!(names.map(|name| metric(peer, name)), [1, 1, 2, 2]);
    assert!(!peer.request("GET /metrics", "").body.contains("secret"));
}

#[test]
#[ignore = "needs promtool"]
fn metrics_pass_promtool() {
    let text = LoopbackNetwork::counting(3, NEVER).peers[0].request("GET /metrics", "").body;
    for (text, is_sound) in [(text.replace("_total", "_sum"), false), (text, true)] {
        let mut promtool =
            Command::new("promtool").args(["check", "metrics"]).stdin(Stdio::piped()).spawn().unwrap();
        promtool.stdin.take().unwrap().write_all(text.as_bytes()).unwrap();
        assert_eq!(promtool.wait().unwrap().success(), is_sound);
    }
}

#[test]
fn logs_can_be_json_and_shells_get_completions() {
    let folder = tempfile::tempdir().unwrap();
    let refusal = outcome(&mut in_folder(folder.path(), &["start", "--log-format", "json"])).unwrap_err();
    let line: Value = serde_json::from_str(&refusal).unwrap();
    assert!(line["level"] == "ERROR" && line["message"].as_str().unwrap().contains("--join"), "{line}");
    for shell in ["bash", "zsh", "fish"] {
        assert!(outcome(&mut momonga(&["completions", shell])).unwrap().contains("replace-after"));
    }
}
