//! `momonga dev`, broken from the command line.

use std::{
    io::{BufRead, BufReader},
    process::{Child, Stdio},
};

use serde_json::Value;
use tempfile::TempDir;

use crate::harness::{LoopbackNetwork, momonga, outcome, send, wait_for};

struct DevProcess {
    child: Child,
    url: String,
    folder: TempDir,
}

impl DevProcess {
    fn start() -> Self {
        let folder = TempDir::new().unwrap();
        let mut command = momonga(&["dev", "--stop-with-stdin"]);
        let mut child = command
            .env("TMPDIR", folder.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let line = BufReader::new(child.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        Self { child, url: line.rsplit(' ').next().unwrap().to_owned(), folder }
    }

    fn run(&self, words: &str) -> Result<String, String> {
        outcome(momonga(&Vec::from_iter(words.split(' '))).args(["--url", &self.url]))
    }

    fn json(&self, words: &str) -> Value {
        self.run(words).map_or(Value::Null, |text| serde_json::from_str(&text).unwrap())
    }

    /// Waits until everything is healthy without this peer, and the load has gone on.
    fn settle(&self, without: &Value) {
        wait_for("health", || {
            let status = self.run("status").ok()?;
            (status.matches(" healthy ").count() == 6
                && without.as_str().is_none_or(|id| !status.contains(id)))
            .then_some(())
        });
        let calls = || self.json("fault show")["calls"]["acknowledged"].as_u64();
        let before = calls();
        wait_for("more calls", || (calls() > before).then_some(()));
    }
}

impl Drop for DevProcess {
    fn drop(&mut self) {
        // This closes its standard input first.
        _ = self.child.wait();
    }
}

#[test]
fn each_fault_takes_effect_and_loses_nothing() {
    let mut dev = DevProcess::start();
    assert_eq!(dev.run(r#"call visits/home add {"amount":7}"#).unwrap(), "7");
    for fault in ["kill", "freeze", "partition", "wipe"] {
        dev.settle(&Value::Null);
        let leader = dev.json("status visits --json")["virtual_peers"][0]["leader"].take();
        dev.run(&format!("fault {fault} {}", leader.as_str().unwrap())).unwrap();
        dev.settle(&leader);
        dev.run("fault heal").unwrap();
    }
    assert!(dev.run("fault slow leader:visits").unwrap().starts_with("Slowed "));
    assert_eq!(dev.run("fault add").unwrap(), "Added F.");
    dev.settle(&Value::Null);

    assert!(dev.run("fault kill a b c d e f Q").unwrap_err().contains(r#"no peer "Q""#));
    dev.run("fault kill a b c d e f").unwrap();
    assert!(dev.run("fault wipe A").unwrap_err().contains("needs another that runs"));
    dev.run("fault heal").unwrap();
    dev.settle(&Value::Null);
    assert_eq!(dev.run("call visits/home get").unwrap(), "7");

    let events = || dev.json("fault show")["deeds"].as_array().unwrap().len();
    let before = events();
    dev.run("fault churn on").unwrap();
    wait_for("churn", || (events() > before).then_some(()));
    let calls = dev.json("fault show")["calls"].take();
    assert!(calls["lost"] == 0 && calls["doubled"] == 0, "{calls}");

    let foreign = send(
        &dev.url["http://".len()..],
        "POST /dev/faults",
        &["Origin: http://example.org"],
        r#"{"fault": "add"}"#,
    );
    assert_eq!(foreign.reply().problem(), "403 foreign_site no");
    assert!(dev.child.wait().unwrap().success());
    assert_eq!(dev.folder.path().read_dir().unwrap().count(), 0);
}

#[test]
fn a_peer_that_was_started_has_the_dashboard_and_no_controls() {
    let network = LoopbackNetwork::new(1, "10s");
    let peer = &network.peers[0];
    let page = peer.request("GET /", "");
    assert!(page.head.contains("content-security-policy") && !page.body.contains("/dev/"), "{page:?}");
    assert_eq!(peer.request("GET /dashboard/overview", "").json()["peers"][0]["id"], peer.id);
    assert!(peer.command(&["fault", "kill", "A"]).unwrap_err().contains("not served by `momonga dev`"));
    assert!(outcome(&mut momonga(&["dev", "--http", "0.0.0.0:0"])).unwrap_err().contains("only on loopback"));
}
