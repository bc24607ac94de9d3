//! Folders, tickets and ports.

use std::{fs, io::Read, net::TcpStream, os::unix::fs::PermissionsExt, path::Path, process::Command};

use crate::harness::{ChildPeer, LoopbackNetwork, in_folder, outcome, wait_for};

fn assert_refused(data: &Path, arguments: &[&str], cause: &str) -> String {
    let message = outcome(&mut in_folder(data, arguments)).unwrap_err();
    assert!(message.contains(cause) && message.contains("; "), "no cause or no next step in: {message}");
    message
}

#[test]
fn a_refused_join_leaves_no_folder_and_shows_no_secret() {
    let (network, other) = (LoopbackNetwork::new(1, "10s"), LoopbackNetwork::new(1, "10s"));
    let (peer, data) = (&network.peers[0], network.folder.path().join("new"));
    let ticket = peer.ticket();
    let secret = ticket.split('@').next().unwrap();
    for (arguments, cause) in [
        (&["start"][..], "--join TICKET"),
        (&["start", "--join", "hello"], "does not start with"),
        (&["start", "--join", &ticket.replacen('-', "-0", 1)], "mistyped"),
        (&["start", "--join", &format!("{secret}@{}", other.peers[0].address)], "another network"),
        (&["start", "--join", &format!("{secret}@{}", peer.http)], "not a Momonga peer"),
        (&["start", "--join", &ticket, "--listen", &peer.address], "in use"),
        (&["start", "--join", &ticket, "--http", &peer.http], "in use"),
        (&["start", "--join", &ticket, "--contact", &ticket], "not an address"),
    ] {
        assert!(!assert_refused(&data, arguments, cause).contains(&secret[20..40]));
        assert!(!data.exists(), "{cause}");
    }
    ChildPeer::start(&data, &["--join", &format!("\u{feff} {ticket}\r\n")]).joined();
}

#[test]
fn a_folder_serves_one_peer_of_one_network() {
    let (mut network, other) = (LoopbackNetwork::new(2, "10s"), LoopbackNetwork::new(1, "10s"));
    let (data, id) = (network.peers[1].data.clone(), network.peers[1].id.clone());
    assert_refused(&data, &["start"], "locked by a running peer");
    for file in fs::read_dir(&data).unwrap().filter_map(|file| file.unwrap().metadata().ok()) {
        assert_eq!(file.permissions().mode() & 0o777, 0o600);
    }
    network.peers[1].kill();
    assert_refused(&data, &["ticket"], "no peer is running");
    assert_refused(&data, &["init"], "holds a peer already");
    assert_refused(&data, &["start", "--join", &other.peers[0].ticket()], "belongs to another network");
    assert_eq!(ChildPeer::start(&data, &["--join", &network.peers[0].ticket()]).joined().id, id);
}

#[test]
fn somebody_elses_folder_is_left_alone() {
    let network = LoopbackNetwork::new(1, "10s");
    let data = network.folder.path().join("letters");
    fs::create_dir(&data).unwrap();
    fs::write(data.join("contacts"), "mine").unwrap();
    assert_refused(&data, &["init"], "not empty");
    assert_refused(&data, &["start", "--join", &network.peers[0].ticket()], "not empty");
    assert_refused(&data.join("contacts"), &["init"], "cannot use");
    assert_eq!(
        (fs::read_dir(&data).unwrap().count(), fs::read(data.join("contacts")).unwrap()),
        (1, b"mine".to_vec())
    );
}

#[test]
fn more_clients_than_open_files_are_refused_and_the_peer_lives() {
    let mut network = LoopbackNetwork::new(1, "10s");
    network.peers[0].kill();
    let mut limited = Command::new("/bin/sh");
    limited.args(["-c", r#"ulimit -n 128 && exec "$0" "$@""#, env!("CARGO_BIN_EXE_momonga"), "start"]);
    limited.args(["--listen", "127.0.0.1:0", "--http", "127.0.0.1:0", "--data"]).arg(&network.peers[0].data);
    let peer = ChildPeer::spawn(limited, &network.peers[0].data);
    let idle: Vec<_> = (0..150).map(|_| TcpStream::connect(&peer.http).unwrap()).collect();
    let mut refusal = String::new();
    idle.last().unwrap().read_to_string(&mut refusal).unwrap();
    assert!(refusal.starts_with("HTTP/1.1 429"), "{refusal}");
    drop(idle);
    wait_for("room for a client", || peer.command(&["deploy", "visits", "--actor", "counter"]).ok());
}
