//! WebAssembly on real peers, and moving and forking.

use std::path::{Path, PathBuf};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{ChildPeer, LoopbackNetwork, in_folder, lacks, outcome, wait_for};

const GUEST: &str = include_str!("../../../runtime/tests/actors/guest.wat");

fn built(name: &str) -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("../wasm/{name}.wasm"))
}

impl LoopbackNetwork {
    fn deploy_file(&self, name: &str, file: &Path) -> Result<String, String> {
        self.peers[0].command(&["deploy", name, "--wasm", file.to_str().unwrap()])
    }

    fn deploy_bytes(&self, name: &str, module: &[u8]) -> Result<String, String> {
        let file = self.folder.path().join("a module.wasm");
        std::fs::write(&file, module).unwrap();
        self.deploy_file(name, &file)
    }

    /// Kills the first three peers one by one, each once a new one has joined.
    fn replace_founders(&mut self, services: &[&str], after_each: impl Fn(&ChildPeer)) {
        for first in 0..3 {
            self.add();
            self.peers[first].kill();
            for service in services.iter().chain(&["_directory"]) {
                self.peers[first + 3].healthy(service, |shard| lacks(shard, &self.peers[first]));
            }
            after_each(&self.peers[first + 3]);
        }
    }

    fn restart_newest_three(&mut self) {
        self.peers[3..].iter().for_each(|peer| peer.signal(Signal::KILL));
        self.peers[3..].iter_mut().for_each(ChildPeer::kill);
        self.peers[3] = ChildPeer::start(&self.peers[3].data, &[]);
        let contact = self.peers[3].address.clone();
        self.peers[4..]
            .iter_mut()
            .for_each(|peer| *peer = ChildPeer::start(&peer.data, &["--contact", &contact]));
    }
}

#[test]
fn a_module_of_nearly_the_largest_size_reaches_peers_that_never_saw_the_file() {
    let mut network = LoopbackNetwork::counting(3, "500ms");
    let padding = format!(r#"(@custom "padding" "{}") (memory"#, "x".repeat((16 << 20) - 4000));
    let module = wat::parse_str(GUEST.replacen("(memory", &padding, 1)).unwrap();
    assert_eq!(network.deploy_bytes("guests", &module).unwrap(), r#""guests" is deployed."#);
    assert_eq!(network.peers[1].call("guests/k/bump", ""), 1);
    network.replace_founders(&["guests"], |peer| _ = peer.call("guests/k/bump", ""));
    network.restart_newest_three();
    assert_eq!(network.peers[5].call("guests/k/count", ""), 4);
}

#[test]
fn unfit_modules_are_refused_by_the_command_and_over_http_and_only_an_admin_may_deploy() {
    let network = LoopbackNetwork::counting(3, "1h");
    let (peer, sound) = (&network.peers[0], wat::parse_str(GUEST).unwrap());
    let foreign = wat::parse_str(GUEST.replacen("\"momonga\"", "\"env\"", 1)).unwrap();
    for (module, problem, cause) in [
        (&b"\xef\xbb\xbfhello\r\n"[..], "400 bad_module no", "not WebAssembly"),
        (&sound[..sound.len() / 2], "400 bad_module no", "cut short"),
        (&foreign, "400 bad_module no", "imports"),
        (&vec![0; 17 << 20], "413 too_large no", "over the limit of 16777216"),
    ] {
        assert!(network.deploy_bytes("s", module).unwrap_err().contains(cause));
        let reply = peer.request("PUT /v1/services/s/module", module);
        assert!(reply.problem() == problem && reply.body.contains(cause), "{reply:?}");
    }
    assert!(network.deploy_file("s", Path::new("absent.wasm")).unwrap_err().contains("cannot be read"));
    assert!(network.deploy_bytes("visits", &sound).unwrap_err().contains("exists with actor"));
    let put = |query: &str| peer.request(&format!("PUT /v1/services/s/module{query}"), &sound).status;
    assert_eq!(
        [put("?shards=2&replicas=1"), put(""), put("?shards=3"), put("?shard=2")],
        [201, 200, 409, 400]
    );

    let data = network.folder.path().join("guarded");
    outcome(&mut in_folder(&data, &["init"])).unwrap();
    let guarded = ChildPeer::start(&data, &["--require-token"]);
    let token = outcome(&mut in_folder(&data, &["token", "--service", "s"])).unwrap();
    for (request, body) in [
        ("PUT /v1/services/s/module", &sound[..]),
        ("POST /v1/services/s/move", br#"{"to": "anywhere"}"#),
        ("POST /v1/services/s/scale", br#"{"shards": 2}"#),
        ("POST /v1/services/s/fork", br#"{"name": "t"}"#),
    ] {
        let reply = guarded.send(request, &[&format!("Authorization: Bearer {token}")], body).reply();
        assert_eq!(reply.problem(), "403 forbidden no");
    }
}

#[test]
fn a_guest_that_burns_all_its_fuel_without_end_holds_up_no_other_service_and_can_be_removed() {
    let network = LoopbackNetwork::counting(3, "1h");
    let peer = &network.peers[0];
    for name in ["haunted", "sound"] {
        network.deploy_bytes(name, &wat::parse_str(GUEST).unwrap()).unwrap();
    }
    peer.call("haunted/k/haunt", "");
    let spin = peer.send("POST /v1/call/haunted/k/spin?timeout=80s", &[], "");
    for total in 1..=200 {
        assert_eq!(peer.call("sound/k/bump", ""), total);
        assert_eq!(peer.call("visits/k/add", r#"{"amount": 1}"#), total);
    }
    assert_eq!(spin.reply().problem(), "500 actor_panicked no");
    peer.command(&["remove", "haunted"]).unwrap();
}

#[test]
fn a_service_is_moved_and_forked_by_the_commands_and_over_http() {
    let network = LoopbackNetwork::counting(4, "1h");
    let peer = &network.peers[0];
    peer.command(&["deploy", "solo", "--actor", "counter", "--replicas", "1"]).unwrap();
    for (total, to) in (1..).zip(&network.peers) {
        let call = peer.send("POST /v1/call/solo/k/add", &[], r#"{"amount": 1}"#);
        assert!(peer.command(&["move", "solo", "--to", &format!(" {} ", to.id)]).unwrap().contains(&to.id));
        assert_eq!(call.reply().json(), total);
    }
    let moved = peer.request("POST /v1/services/solo/move", json!({"to": {"peers": [peer.id]}}).to_string());
    assert_eq!(moved.json()["virtual_peers"][0]["members"], json!([peer.id]));
    assert!(peer.command(&["move", "solo", "--zone", "mars"]).unwrap_err().contains("0 answer in the zone"));

    peer.command(&["fork", "solo", "copy"]).unwrap();
    assert_eq!(peer.call("copy/k/add", r#"{"amount": 10}"#), 14);
    let fork = || peer.request("POST /v1/services/copy/fork", r#"{"name": "é/3"}"#).status;
    assert_eq!([fork(), fork()], [201, 409]);
    assert_eq!([peer.call("solo/k/get", ""), peer.call("%C3%A9%2F3/k/get", "")], [4, 14]);
}

#[test]
#[ignore = "needs examples/wasm/build"]
fn a_counter_and_a_workflow_in_mid_loop_outlive_all_their_members_and_a_restart_of_the_network() {
    const STEPS: usize = 12;
    let mut network = LoopbackNetwork::counting(3, "500ms");
    network.deploy_file("clicks", &built("counter")).unwrap();
    network.deploy_file("flows", &built("workflow")).unwrap();
    // While this peer is down, the workflow is held at an await, however long the rest takes.
    let mut keeper =
        ChildPeer::start(&network.folder.path().join("keeper"), &["--join", &network.peers[0].ticket()])
            .joined();
    keeper.command(&["deploy", "counters", "--actor", "counter", "--replicas", "1"]).unwrap();
    keeper.command(&["move", "counters", "--to", &keeper.id]).unwrap();
    keeper
        .call("flows/k/start", &json!({"counters": "counters", "steps": STEPS, "pause_ms": 500}).to_string());
    let progress = |peer: &ChildPeer| peer.call("flows/k/progress", "");
    wait_for("the second step", || progress(&keeper)["totals"].get(1).map(drop));
    keeper.kill();
    for service in ["clicks", "flows", "_directory"] {
        network.peers[0].healthy(service, |shard| lacks(shard, &keeper));
    }

    network.replace_founders(&["clicks", "flows"], |peer| _ = peer.call("clicks/k/add", r#"{"amount": 2}"#));
    network.restart_newest_three();
    assert_eq!(network.peers[4].call("clicks/k/get", ""), 6);
    assert_eq!(progress(&network.peers[4])["done"], false);

    let keeper = ChildPeer::start(&keeper.data, &["--contact", &network.peers[3].address]);
    let expected: Value = (1..=STEPS).map(|step| step * (step + 1) / 2).collect();
    let finished = wait_for("the end", || Some(progress(&network.peers[4])).filter(|it| it["done"] == true));
    assert_eq!((&finished["totals"], &keeper.call("counters/k/get", "")), (&expected, &expected[STEPS - 1]));
}

#[test]
#[ignore = "needs examples/wasm/build"]
fn suspended_methods_go_on_in_either_half_of_a_split() {
    let network = LoopbackNetwork::counting(3, "1h");
    let (peer, start) = (&network.peers[0], json!({"counters": "visits", "steps": 6, "pause_ms": 400}));
    network.deploy_file("flows", &built("workflow")).unwrap();
    (0..8).for_each(|key| _ = peer.call(&format!("flows/{key}/start"), &start.to_string()));
    ["flows", "visits"].iter().for_each(|name| _ = peer.command(&["scale", name, "--shards", "4"]).unwrap());
    for key in 0..8 {
        let progress =
            || Some(peer.call(&format!("flows/{key}/progress"), "")).filter(|it| it["done"] == true);
        assert_eq!(wait_for("the end", progress)["totals"], json!([1, 3, 6, 10, 15, 21]));
    }
}
