//! Data folders that are damaged, put back, moved or run twice.

use std::{
    fs,
    path::Path,
    process::{Command, Stdio},
};

use rustix::process::Signal;
use serde_json::json;

use crate::harness::{ChildPeer, LoopbackNetwork, in_folder, outcome, wait_for};

const ADD: &str = "visits/home/add";
const GET: &str = "visits/home/get";
const ONE: &str = r#"{"amount": 1}"#;

fn copy(from: &Path, to: &Path) {
    outcome(Command::new("cp").arg("-a").args([from, to])).unwrap();
}

/// What a peer says that stops by itself.
fn refusal(data: &Path) -> String {
    let mut start = in_folder(data, &["start", "--stop-with-stdin"]);
    let mut child = start.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    wait_for("a refusal", || child.try_wait().unwrap());
    let output = child.wait_with_output().unwrap();
    assert!(!output.status.success());
    String::from_utf8(output.stderr).unwrap().lines().last().unwrap().to_owned()
}

fn files(data: &Path, prefix: &str) -> Vec<String> {
    let names = fs::read_dir(data).unwrap().map(|file| file.unwrap().file_name().into_string().unwrap());
    let mut names: Vec<_> = names.filter(|name| name.starts_with(prefix)).collect();
    names.sort();
    names
}

/// Flips a bit in the middle of the file. Returns its name and its bytes.
fn flip_a_bit(data: &Path, file: String) -> (String, Vec<u8>) {
    let mut bytes = fs::read(data.join(&file)).unwrap();
    let middle = bytes.iter().rposition(|byte| *byte != 0).unwrap() / 2;
    bytes[middle] ^= 1;
    fs::write(data.join(&file), &bytes).unwrap();
    (file, bytes)
}

fn damage_the_log(data: &Path) -> Vec<(String, Vec<u8>)> {
    vec![flip_a_bit(data, files(data, "log-").pop().unwrap())]
}

/// All those of the first service: a peer that stops during a snapshot has two, and can start from either.
fn damage_the_snapshots(data: &Path) -> Vec<(String, Vec<u8>)> {
    let manifests = files(data, "snapshot-1-").into_iter().filter(|file| file.ends_with(".manifest"));
    manifests.map(|file| flip_a_bit(data, file)).collect()
}

impl LoopbackNetwork {
    /// With a service `store`, whose keys 0 to 9 are no longer in any log.
    fn with_cut_logs(peers: usize) -> Self {
        let network = Self::new(peers, "10s");
        network.peers[0].command(&["deploy", "store", "--actor", "kv"]).unwrap();
        let first_logs: Vec<_> =
            network.peers.iter().map(|peer| files(&peer.data, "log-").pop().unwrap()).collect();
        let value = json!({"value": "x".repeat(1_000_000)}).to_string();
        for key in (0..10).chain([10; 50]) {
            network.peers[0].call(&format!("store/{key}/put"), &value);
        }
        for (peer, first) in network.peers.iter().zip(first_logs) {
            wait_for("a log to be cut", || (!peer.data.join(&first).exists()).then_some(()));
        }
        network
    }

    fn restart(&mut self, peer: usize, contact: usize) {
        let (data, contact) = (self.peers[peer].data.clone(), self.peers[contact].address.clone());
        self.peers[peer] = ChildPeer::start(&data, &["--contact", &contact]);
    }

    /// Peer 2 misses one write. Then `damage` is done to peer 1, while peer 0, the only other that has it, is down.
    fn assert_survives(mut self, damage: impl FnOnce(&Path)) {
        let total = self.peers[0].call(ADD, ONE).as_u64().unwrap();
        self.peers[2].kill();
        assert_eq!(self.peers[0].call(ADD, ONE), total + 1);
        self.peers[..2].iter_mut().for_each(ChildPeer::kill);
        damage(&self.peers[1].data);
        self.peers[2] = ChildPeer::start(&self.peers[2].data, &[]);
        self.restart(1, 2);
        let read = self.peers[2].request(&format!("POST /v1/call/{GET}?timeout=5s"), "");
        assert_eq!(read.problem(), "503 no_majority no");

        self.restart(0, 2);
        self.peers[2].healthy("visits", |_| true);
        self.peers[0].kill();
        assert_eq!(self.peers[1].call(GET, ""), total + 1);
    }
}

#[test]
fn a_damaged_log_is_healed_from_the_others() {
    LoopbackNetwork::counting(3, "10s").assert_survives(|data| drop(damage_the_log(data)));
}

#[test]
fn a_folder_that_was_put_back_is_healed_from_the_others() {
    let mut network = LoopbackNetwork::counting(3, "10s");
    let backup = network.folder.path().join("backup");
    network.peers[1].kill();
    copy(&network.peers[1].data, &backup);
    network.restart(1, 0);
    network.assert_survives(|data| {
        fs::remove_dir_all(data).unwrap();
        copy(&backup, data);
    });
}

#[test]
fn a_damaged_snapshot_is_replaced_from_the_others() {
    let mut network = LoopbackNetwork::with_cut_logs(3);
    network.peers[1].stop();
    let damaged = damage_the_snapshots(&network.peers[1].data);
    network.restart(1, 0);
    for (file, bytes) in damaged {
        wait_for("a sound snapshot", || {
            (fs::read(network.peers[1].data.join(&file)).ok().as_ref() != Some(&bytes)).then_some(())
        });
    }
    network.peers[1].healthy("store", |_| true);
    network.peers.iter_mut().for_each(ChildPeer::kill);
    let alone = ChildPeer::start(&network.peers[1].data, &[]);
    let read =
        |key| alone.request(&format!("POST /v1/call/store/{key}/get?stale=true&timeout=80s"), "").json();
    assert!((0..10).all(|key| read(key)["version"] == 1));
}

#[test]
fn a_lone_peer_with_a_damaged_file_refuses_to_run_and_keeps_it() {
    for damage in [damage_the_log, damage_the_snapshots] {
        let mut network = LoopbackNetwork::with_cut_logs(1);
        network.peers[0].stop();
        let data = &network.peers[0].data;
        let damaged = damage(data);
        let refusal = refusal(data);
        assert!(refusal.contains("no other peer"), "{refusal}");
        let (file, bytes) = damaged.iter().find(|(file, _)| refusal.contains(file)).expect(&refusal);
        assert_eq!(&fs::read(data.join(file)).unwrap(), bytes);
    }
}

#[test]
fn a_network_goes_on_from_copies_of_all_its_folders() {
    let mut network = LoopbackNetwork::counting(3, "10s");
    assert_eq!(network.peers[0].call(ADD, ONE), 1);
    for peer in &mut network.peers {
        peer.kill();
        copy(&peer.data, &peer.data.with_extension("moved"));
        peer.data.set_extension("moved");
    }
    network.peers[0] = ChildPeer::start(&network.peers[0].data, &[]);
    (1..3).for_each(|peer| network.restart(peer, 0));
    assert_eq!(network.peers[2].call(ADD, ONE), 2);
}

#[test]
fn a_clone_is_refused_while_its_original_answers_and_else_takes_over_from_it() {
    let mut network = LoopbackNetwork::counting(3, "10s");
    let clone = network.folder.path().join("clone");
    network.peers[1].signal(Signal::STOP);
    copy(&network.peers[1].data, &clone);
    network.peers[1].signal(Signal::CONT);
    let refusal = refusal(&clone);
    assert!(refusal.contains("is a copy") && refusal.contains(&network.peers[1].address), "{refusal}");

    network.peers[1].signal(Signal::STOP);
    let clone = ChildPeer::start(&clone, &[]);
    assert_eq!(clone.call(ADD, ONE), 1);
    network.peers[1].signal(Signal::CONT);
    assert!(!network.peers[1].wait().success());
    clone.healthy("visits", |_| true);
    network.peers[0].kill();
    assert_eq!(clone.call(ADD, ONE), 2);
}
