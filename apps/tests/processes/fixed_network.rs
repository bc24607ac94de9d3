//! Peers that keep their addresses and their logs while they are restarted into other programs.
//! `trials/deploys` uses this too.

use std::{
    fs,
    net::Ipv4Addr,
    path::{Path, PathBuf},
    thread,
};

use tempfile::TempDir;

use crate::harness::{ChildPeer, outcome, program, wait_for};

/// [`ChildPeer::stop`] or [`ChildPeer::kill`].
pub type End = fn(&mut ChildPeer);

pub struct FixedNetwork {
    pub peers: Vec<ChildPeer>,
    /// A loopback address of its own, so that no other test takes the ports of a peer that is down.
    host: Ipv4Addr,
    folder: TempDir,
}

impl FixedNetwork {
    pub fn new(peers: usize, path: &Path) -> Self {
        let host = Ipv4Addr::new(127, fastrand::u8(1..), fastrand::u8(..), fastrand::u8(1..255));
        let mut network = Self { peers: Vec::new(), host, folder: TempDir::new().unwrap() };
        outcome(program(path, &["init", "--data"]).arg(network.home(0).join("data"))).unwrap();
        for index in 0..peers {
            let ticket = network.peers.first().map(ChildPeer::ticket);
            network.peers.push(network.spawn(index, path, ticket).joined());
        }
        network
    }

    /// The working directory of a peer, which holds its data folder and its log.
    pub fn home(&self, index: usize) -> PathBuf {
        self.folder.path().join(index.to_string())
    }

    pub fn urls(&self) -> Vec<String> {
        self.peers.iter().map(|peer| format!("http://{}", peer.http)).collect()
    }

    /// Starts a peer that has ended.
    pub fn start(&mut self, index: usize, path: &Path) {
        self.peers[index] = self.spawn(index, path, None);
    }

    /// One step of a deploy script.
    pub fn restart(&mut self, index: usize, end: End, path: &Path) {
        end(&mut self.peers[index]);
        self.start(index, path);
        self.wait_until_healthy(index);
    }

    pub fn wait_until_healthy(&self, through: usize) {
        self.peers[through].command(&["status", "--wait", "1m"]).unwrap();
    }

    /// What a peer has logged, in all its runs.
    pub fn log(&self, index: usize) -> String {
        String::from_utf8_lossy(&fs::read(self.home(index).join("log")).unwrap()).into_owned()
    }

    /// Waits until one of these peers has logged a line with all of these texts.
    pub fn wait_for_line(&self, peers: impl Iterator<Item = usize> + Clone, texts: &[&str]) {
        let has_all = |line: &str| texts.iter().all(|text| line.contains(text));
        wait_for(&format!("a log line with {texts:?}"), || {
            peers.clone().find(|index| self.log(*index).lines().any(has_all))
        });
    }

    fn spawn(&self, index: usize, path: &Path, ticket: Option<String>) -> ChildPeer {
        let (home, host) = (self.home(index), self.host);
        fs::create_dir_all(&home).unwrap();
        // No member is replaced, so a shard is only healthy again once the restarted one works.
        let mut command = program(path, &["start", "--data", "data", "--replace-after", "1h"]);
        command
            .args(["--listen", &format!("{host}:{}", 17400 + index)])
            .args(["--http", &format!("{host}:{}", 17480 + index)])
            .envs(ticket.map(|ticket| ("MOMONGA_JOIN", ticket)))
            .env("RUST_LOG", "info")
            .current_dir(&home)
            .stderr(fs::File::options().create(true).append(true).open(home.join("log")).unwrap());
        ChildPeer::spawn(command, &home.join("data"))
    }
}

impl Drop for FixedNetwork {
    fn drop(&mut self) {
        for (index, peer) in self.peers.iter().enumerate().filter(|_| thread::panicking()) {
            let log = self.log(index);
            let lines = Vec::from_iter(log.lines());
            let last = lines[lines.len().saturating_sub(40)..].join("\n");
            eprintln!("the log of peer {index}, {}, ends with:\n{last}", peer.id);
        }
    }
}
