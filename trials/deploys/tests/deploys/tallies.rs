//! A network that runs the service `tallies`, and the steps that the tests take with it.

use std::path::Path;

use rustix::process::Signal;
use serde_json::Value;

use crate::{
    fixed_network::FixedNetwork,
    harness::{ChildPeer, wait_for},
    variants::FIRST,
};

pub const PUT: &str = "tallies/a/put";
pub const GET: &str = "tallies/a/get";
pub const TEN: &str = r#"{"count": 10}"#;

impl FixedNetwork {
    /// Each peer runs the first program, and is a member of `tallies`.
    pub fn with_tallies(members: usize) -> Self {
        let network = Self::new(members, &FIRST);
        network.deploy("tallies", "tally");
        network
    }

    pub fn deploy(&self, service: &str, actor: &str) {
        let replicas = self.peers.len().to_string();
        self.peers[0].command(&["deploy", service, "--actor", actor, "--replicas", &replicas]).unwrap();
        self.wait_until_healthy(0);
    }

    pub fn leader(&self) -> usize {
        let shard = self.peers[0].healthy("tallies", |_| true);
        self.peers.iter().position(|peer| shard["leader"] == peer.id).unwrap()
    }

    pub fn kill_all(&mut self) {
        self.peers.iter().for_each(|peer| peer.signal(Signal::KILL));
        self.peers.iter_mut().for_each(ChildPeer::kill);
    }

    pub fn start_all(&mut self, path: &Path) {
        (0..self.peers.len()).for_each(|index| self.start(index, path));
    }

    /// The total of the tally `a`, or else the warning with which its shard waits.
    pub fn total_or_warning(&self, service: &str) -> Result<Value, String> {
        wait_for(&format!("{service} to run or to wait"), || {
            let shard = self.peers[0].shards(service).pop()?;
            let warning = shard["warning"].as_str().unwrap_or_default();
            if shard["state"] == "unavailable" && warning.contains("accept-replay") {
                return Some(Err(warning.to_owned()));
            }
            let reply = self.peers[0].request(&format!("POST /v1/call/{service}/a/get?timeout=200ms"), "");
            (reply.status == 200).then(|| Ok(reply.json()))
        })
    }

    /// The status and the log must both name the method, and the two ways out.
    pub fn check_that_it_waits(&self, service: &str, method: &str) {
        let texts = [method, "earlier program", &format!("momonga accept-replay {service}")];
        let warning = self.total_or_warning(service).expect_err(service);
        assert!(texts.iter().all(|text| warning.contains(text)), "{warning}");
        self.wait_for_line(0..self.peers.len(), &texts);
    }

    pub fn check_that_no_actor_is_blamed(&self) {
        (0..self.peers.len()).for_each(|index| assert!(!self.log(index).contains("not deterministic")));
    }
}
