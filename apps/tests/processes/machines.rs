//! Nothing is acknowledged that is not safe, whatever happens to a peer's folder or its memory.

use std::{
    fs::{self, File},
    io::Read,
    os::unix::{fs::PermissionsExt, process::CommandExt},
    path::{Path, PathBuf},
};

use rustix::process::{Resource, Rlimit, geteuid, prlimit};

use crate::{
    PROGRAM,
    harness::{ChildPeer, LoopbackNetwork, in_folder, outcome, program, wait_for},
    logged::LoggedPeer,
};

const NOBODY: u32 = 65_534;

fn files(data: &Path, prefix: &str) -> Vec<PathBuf> {
    let entries = data.read_dir().unwrap().map(Result::unwrap);
    entries.filter(|it| it.file_name().to_string_lossy().starts_with(prefix)).map(|it| it.path()).collect()
}

fn remove_logs(data: &Path) {
    files(data, "log-").iter().for_each(|log| fs::remove_file(log).unwrap());
}

#[test]
fn an_idle_peer_stops_and_says_why_once_its_folder_or_its_log_is_gone() {
    let harms: [fn(&Path); 5] = [
        |data| fs::remove_dir_all(data).unwrap(),
        |data| fs::rename(data, data.with_extension("old")).unwrap(),
        |data| fs::remove_file(data.join("identity")).unwrap(),
        remove_logs,
        |data| files(data, "log-").iter().for_each(|log| drop(File::create(log).unwrap())),
    ];
    for harm in harms {
        let mut peer = LoggedPeer::lone(|_| {});
        // Its first look at the folder makes this file.
        wait_for("the spare file", || peer.data.join("spare").exists().then_some(()));
        harm(&peer.data);
        assert!(!peer.wait().success());
        assert!(
            peer.log().contains("while it ran") || peer.log().contains("while the peer ran"),
            "{}",
            peer.log()
        );
    }
}

#[test]
fn no_write_is_acknowledged_once_the_log_is_deleted() {
    let mut peer = LoggedPeer::lone(|_| {});
    peer.call("store/key/put", r#"{"value": 1}"#);
    remove_logs(&peer.data);
    let put = ["call", "store/key", "put", r#"{"value": 2}"#];
    assert!(peer.command(&put).is_err());
    assert!(!peer.wait().success());
}

#[test]
fn a_deleted_snapshot_is_written_again_from_memory() {
    let mut peer = LoggedPeer::lone(|_| {});
    peer.call("store/key/put", r#"{"value": 1}"#);
    peer.stop();
    fs::remove_file(peer.data.join("spare")).unwrap();
    let mut again = ChildPeer::start(&peer.data, &[]).joined();
    again.call("store/key/get", "");
    wait_for("the first look at the folder", || peer.data.join("spare").exists().then_some(()));
    let snapshots = files(&peer.data, "snapshot-");
    snapshots.iter().for_each(|snapshot| fs::remove_file(snapshot).unwrap());
    let finished = || files(&peer.data, "snapshot-").iter().filter(|it| it.extension().is_none()).count();
    wait_for("new snapshots", || (finished() == snapshots.len()).then_some(()));
    again.kill();
    assert_eq!(ChildPeer::start(&peer.data, &[]).joined().call("store/key/get", "")["value"], 1);
}

#[test]
fn a_leader_that_runs_out_of_memory_stops_and_gives_no_outcome_of_its_own() {
    const GROWER: &str = r#"(module
      (import "momonga" "output" (func $output (param i32 i32)))
      (memory (export "memory") 1)
      (data (i32.const 0) "{\"abi\":1,\"kind\":\"g\",\"version\":1,\"methods\":[{\"name\":\"grow\",\"writes\":true}]}")
      (data (i32.const 1000) "{\"value\":0}")
      (func (export "momonga_describe") (call $output (i32.const 0) (i32.const 74)))
      (func (export "momonga_call") (param i32)
        (drop (memory.grow (i32.const 900)))
        (call $output (i32.const 1000) (i32.const 11))))"#;
    // The allocator would serve the memory from a range that it has reserved long before.
    let mut peer = LoggedPeer::lone(|command| _ = command.env("MIMALLOC_ARENA_RESERVE", "0"));
    let deployed = peer.request("PUT /v1/services/grower/module?replicas=1", wat::parse_str(GROWER).unwrap());
    assert_eq!(deployed.status, 201, "{deployed:?}");
    let pages = fs::read_to_string(format!("/proc/{}/statm", peer.pid().as_raw_nonzero())).unwrap();
    let bytes = pages.split(' ').next().unwrap().parse::<u64>().unwrap() * 4096 + (32 << 20);
    prlimit(Some(peer.pid()), Resource::As, Rlimit { current: Some(bytes), maximum: None }).unwrap();

    let mut reply = String::new();
    _ = peer.send("POST /v1/call/grower/key/grow", &[], "").into_stream().read_to_string(&mut reply);
    assert_eq!(reply, "");
    assert!(!peer.wait().success() && peer.log().contains("memory allocation"), "{}", peer.log());
    assert_eq!(ChildPeer::start(&peer.data, &[]).joined().call("grower/other/grow", ""), 0);
}

#[test]
fn a_lock_on_a_plain_file_keeps_a_second_peer_out_as_it_must_on_nfs() {
    let mut network = LoopbackNetwork::new(1, "10s");
    let identity = File::open(network.peers[0].data.join("identity")).unwrap();
    assert!(identity.try_lock_shared().is_err());
    network.peers[0].kill();
    identity.lock().unwrap();
    let refusal = outcome(&mut in_folder(&network.peers[0].data, &["start"])).unwrap_err();
    assert!(refusal.contains("locked by a running peer"), "{refusal}");
}

#[test]
fn a_file_that_the_peer_may_not_use_is_named_with_its_owner() {
    let mut peer = LoggedPeer::lone(|_| {});
    peer.stop();
    let (run, copy) = (peer.data.join("run"), peer.folder.path().join("momonga"));
    fs::copy(PROGRAM, &copy).unwrap();
    let mut start = program(&copy, &["start", "--data", peer.data.to_str().unwrap()]);
    if geteuid().is_root() {
        let others = files(&peer.data, "").into_iter().filter(|file| *file != run);
        for path in others.chain([peer.data.clone(), peer.folder.path().to_owned()]) {
            std::os::unix::fs::chown(path, Some(NOBODY), None).unwrap();
        }
        start.uid(NOBODY);
    } else {
        fs::set_permissions(&run, fs::Permissions::from_mode(0o000)).unwrap();
    }
    let refusal = outcome(&mut start).unwrap_err();
    assert!(
        refusal.contains(&format!("{run:?}: Permission denied")) && refusal.contains("chown"),
        "{refusal}"
    );
    assert_eq!(refusal.contains("belongs to root"), geteuid().is_root(), "{refusal}");
}
