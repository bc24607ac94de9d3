//! Input as people really give it works, or is refused for its true cause.

use std::{
    fs,
    io::Write,
    net::{Shutdown, TcpListener},
    os::unix::{fs::symlink, process::CommandExt},
    process::Stdio,
};

use tempfile::TempDir;

use crate::{
    harness::{ChildPeer, LoopbackNetwork, in_folder, momonga, outcome, wait_for},
    logged::LoggedPeer,
};

const PUT: (&str, &str) = ("POST /v1/call/store/key/put?timeout=80s", r#"{"value": 1}"#);

#[test]
fn readiness_needs_no_token_and_ends_when_the_peer_is_left_alone() {
    let mut network = LoopbackNetwork::with_arguments(3, &["--require-token"]);
    let token = outcome(&mut in_folder(&network.peers[0].data, &["token"])).unwrap();
    network.peers[0].command(&["status", "--wait", "80s", "--token", &token]).unwrap();
    assert_eq!(network.peers[0].request("GET /v1/ready", "").status, 200);
    network.peers[1..].iter_mut().for_each(ChildPeer::kill);
    let reply = wait_for("unreadiness", || {
        Some(network.peers[0].request("GET /v1/ready", "")).filter(|it| it.status != 200)
    });
    assert_eq!(reply.problem(), "503 not_ready no");
    assert_eq!(network.peers[0].request("GET /v1/health", "").status, 200);
}

#[test]
fn a_peer_that_advertises_a_closed_port_says_so_and_so_does_its_sponsor() {
    let sponsor = LoggedPeer::lone(|_| {});
    let closed = TcpListener::bind("127.0.0.2:0").unwrap().local_addr().unwrap().to_string();
    let arguments = ["--join", &sponsor.ticket(), "--advertise", &closed];
    let peer = LoggedPeer::start(TempDir::new().unwrap(), |command| _ = command.args(arguments));
    let cause = format!("nobody reaches it at {closed}; correct --advertise");
    peer.await_log(&cause);
    for route in ["GET /v1/health", "GET /v1/ready"] {
        wait_for(route, || peer.request(route, "").body.contains(&cause).then_some(()));
    }
    sponsor.await_log("a peer reaches this one, but cannot be reached");
}

#[test]
fn an_idempotency_key_is_the_same_with_and_without_its_quotes() {
    let peer = LoggedPeer::lone(|_| {});
    let version = |key: &str| peer.send(PUT.0, &[&format!("Idempotency-Key: {key}")], PUT.1).reply().body;
    assert_eq!(
        [r#""abc""#, "abc", r#""a\"b\\""#, r#"a"b\"#, r#""abc"#].map(version),
        ["1", "1", "2", "2", "3"]
    );
}

#[test]
fn a_client_that_half_closes_is_answered_and_a_compressed_body_is_named() {
    let peer = LoggedPeer::lone(|_| {});
    let sent = peer.send(PUT.0, &[], PUT.1);
    sent.stream().shutdown(Shutdown::Write).unwrap();
    assert_eq!(sent.reply().body, "1");
    for headers in [&["Content-Encoding: gzip"][..], &[]] {
        let refusal = peer.send(PUT.0, headers, [0x1f, 0x8b, 8, 0]).reply();
        assert!(refusal.status == 400 && refusal.body.contains("compressed with gzip"), "{refusal:?}");
    }
}

#[test]
fn a_backup_is_restored_from_a_pipe_and_written_through_a_link() {
    let peer = LoggedPeer::lone(|_| {});
    peer.request(PUT.0, PUT.1);
    let [file, link] = ["file", "link"].map(|name| peer.folder.path().join(name));
    fs::write(&file, "").and_then(|()| symlink(&file, &link)).unwrap();
    peer.command(&["backup", "store", "--file", link.to_str().unwrap()]).unwrap();
    assert!(link.is_symlink());

    let mut restore = momonga(&["restore", "copy", "--file", "/dev/stdin", "--url", &peer.http]);
    let mut restore = restore.stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
    restore.stdin.take().unwrap().write_all(&fs::read(file).unwrap()).unwrap();
    assert!(restore.wait().unwrap().success());
    assert_eq!(peer.call("copy/key/get", "")["value"], 1);
    for command in ["backup", "restore"] {
        assert!(
            peer.command(&[command, "store", "--file", "/dev/null"]).unwrap_err().contains("no plain file")
        );
    }
}

#[test]
fn an_empty_variable_is_not_set_unless_that_would_widen_a_token() {
    let names =
        ["ADVERTISE", "ZONE", "TLS_CERT", "TLS_KEY", "REQUIRE_TOKEN", "REPLACE_AFTER", "LOG_FORMAT", "JOIN"];
    let peer =
        LoggedPeer::lone(|command| _ = command.envs(names.map(|name| (format!("MOMONGA_{name}"), ""))));
    let empty =
        ["MOMONGA_TOKEN", "MOMONGA_TLS_CA", "MOMONGA_TIMEOUT", "MOMONGA_IDEMPOTENCY_KEY"].map(|it| (it, " "));
    assert_eq!(
        outcome(momonga(&["call", "store/key", "get", "--url", &peer.http]).envs(empty)).unwrap(),
        "null"
    );
    assert!(outcome(in_folder(&peer.data, &["token"]).env("MOMONGA_SERVICE", "")).is_err());
}

#[test]
fn a_start_is_refused_for_its_true_cause() {
    let folder = TempDir::new().unwrap();
    let [data, chain, key] = ["data", "chain", "key"].map(|name| folder.path().join(name));
    outcome(&mut in_folder(&data, &["init"])).unwrap();
    fs::write(&chain, rcgen::generate_simple_self_signed(["a".to_owned()]).unwrap().cert.pem()).unwrap();
    // The head of a P-521 key in PKCS #8, which is all that is looked at.
    fs::write(
        &key,
        "-----BEGIN PRIVATE KEY-----\nMBcCAQAwEAYHKoZIzj0CAQYFK4EEACMEAA==\n-----END PRIVATE KEY-----\n",
    )
    .unwrap();
    for (arguments, cause) in [
        (
            &["--tls-cert", chain.to_str().unwrap(), "--tls-key", key.to_str().unwrap()][..],
            "such as P-521; use P-256",
        ),
        (&["--replace-after", "0s"], "--replace-after is zero"),
        (&["--advertise", "127.0.0.1:0"], "nobody can connect"),
    ] {
        let refusal = outcome(in_folder(&data, &["start"]).args(arguments)).unwrap_err();
        assert!(refusal.contains(cause), "{refusal}");
    }
}

#[test]
fn a_users_own_program_goes_by_its_own_name() {
    for arguments in [&["--help"][..], &["deploy", "--help"]] {
        let help = outcome(momonga(arguments).arg0("/usr/bin/theatre")).unwrap();
        assert!(help.contains("Usage: theatre") && help.contains("Examples:\n  theatre"), "{help}");
    }
}

#[test]
fn a_peer_that_is_being_drained_is_marked() {
    let peer = LoggedPeer::lone(|_| {});
    let is_marked = || peer.command(&["peers"]).unwrap().ends_with("draining");
    assert!(!is_marked());
    peer.request(&format!("PUT /v1/peers/{}/drain", peer.id), "");
    assert!(is_marked() && peer.request("GET /v1/peers", "").json()["items"][0]["draining"] == true);
}

#[test]
fn reset_time_says_what_may_change_and_asks_first() {
    let peer = LoggedPeer::lone(|_| {});
    assert!(peer.command(&["reset-time", "store"]).unwrap_err().contains("use --yes"));
    let said = peer.command(&["reset-time", "store", "--yes"]).unwrap();
    assert!(said.contains("stored in their own states") && said.ends_with("nothing was changed"), "{said}");
    assert_eq!(peer.request("POST /v1/services/missing/reset-time", "").problem(), "404 unknown_service no");
}
