//! Nothing outside the data path stops a peer: its log, signals, certificates.

use std::{
    fs::{self, File},
    io::{self, Write},
    net::{TcpListener, UdpSocket},
    process::Stdio,
};

use rcgen::generate_simple_self_signed;
use rustix::{
    fs::{OFlags, fcntl_setfl},
    process::{Pid, Signal, kill_process},
};
use tempfile::TempDir;

use crate::{
    harness::{HANG, LoopbackNetwork, in_folder, momonga, outcome, wait_for},
    logged::LoggedPeer,
};

#[test]
fn a_peer_whose_log_goes_to_a_full_disk_serves_and_counts_what_it_drops() {
    let full = File::options().write(true).open("/dev/full").unwrap();
    let mut peer = LoggedPeer::lone(|command| _ = command.env("RUST_LOG", "info").stderr(full));
    assert_eq!(peer.call("store/key/put", r#"{"value": 1}"#), 1);
    let has_counted =
        || !peer.request("GET /metrics", "").body.contains("momonga_log_lines_dropped_total 0\n");
    wait_for("a dropped line", || has_counted().then_some(()));
    peer.stop();
}

#[test]
fn a_peer_whose_log_nobody_reads_serves_and_stops() {
    let (_unread, mut pipe) = io::pipe().unwrap();
    fcntl_setfl(&pipe, OFlags::NONBLOCK).unwrap();
    while pipe.write(&[0]).is_ok() {}
    fcntl_setfl(&pipe, OFlags::empty()).unwrap();
    let mut peer = LoggedPeer::lone(|command| _ = command.env("RUST_LOG", "trace").stderr(pipe));
    assert_eq!(peer.call("store/key/put", r#"{"value": 1}"#), 1);
    peer.stop();
}

#[test]
fn sighup_brings_the_new_certificate_and_a_broken_one_leaves_the_old() {
    let folder = TempDir::new().unwrap();
    let [chain, key, old, new] = ["chain", "key", "old", "new"].map(|name| folder.path().join(name));
    let renew = |trusted| {
        let made = generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        [&chain, trusted].into_iter().for_each(|path| fs::write(path, made.cert.pem()).unwrap());
        fs::write(&key, made.signing_key.serialize_pem()).unwrap();
    };
    renew(&old);
    outcome(&mut in_folder(&folder.path().join("data"), &["init"])).unwrap();
    let peer =
        LoggedPeer::start(folder, |it| _ = it.arg("--tls-cert").arg(&chain).arg("--tls-key").arg(&key));
    let is_trusted_by = |ca| {
        outcome(momonga(&["peers", "--url", &format!("https://{}", peer.http), "--tls-ca"]).arg(ca)).is_ok()
    };

    fs::write(&key, "half of a renewal").unwrap();
    [Signal::HUP, Signal::USR1, Signal::USR2].into_iter().for_each(|signal| peer.signal(signal));
    peer.await_log("still serving the old certificate");
    assert!(is_trusted_by(&old));
    renew(&new);
    peer.signal(Signal::HUP);
    wait_for("the new certificate", || is_trusted_by(&new).then_some(()));
    assert!(!is_trusted_by(&old));
}

/// As process 1 it would lose a signal that it does not handle. Here that signal would kill it.
#[test]
fn sigterm_is_handled_while_a_peer_is_still_starting() {
    let (network, silent) = (LoopbackNetwork::new(1, "10s"), TcpListener::bind("127.0.0.1:0").unwrap());
    let ticket = network.peers[0]
        .ticket()
        .replace(&network.peers[0].address, &silent.local_addr().unwrap().to_string());
    let mut start = in_folder(&network.folder.path().join("new"), &["start", "--join", &ticket]);
    let mut child = start.stdout(Stdio::null()).spawn().unwrap();
    let _joining = silent.accept().unwrap();
    kill_process(Pid::from_child(&child), Signal::TERM).unwrap();
    assert!(child.wait().unwrap().success());
}

#[test]
fn a_tracker_on_every_interface_replies_from_the_address_that_was_asked() {
    let network = LoopbackNetwork::with_arguments(1, &["--tracker", "0.0.0.0:0"]);
    let client = UdpSocket::bind("127.0.0.1:0").unwrap();
    client.set_read_timeout(Some(HANG / 90)).unwrap();
    let connect = [&0x417_2710_1980_u64.to_be_bytes()[..], &[0; 8]].concat();
    for host in ["127.0.0.2", "127.0.0.1"] {
        // Until the tracker has read its settings it drops packets, as any UDP server may.
        wait_for("a reply from that address", || {
            client.send_to(&connect, (host, network.peers[0].tracker.unwrap().port())).unwrap();
            client.recv_from(&mut [0; 64]).ok().map(|(_, from)| from.ip().to_string()).filter(|it| it == host)
        });
    }
}
