//! A peer whose log a test can read.

use std::{
    fs::{self, File},
    ops::{Deref, DerefMut},
    path::PathBuf,
    process::Command,
};

use tempfile::TempDir;

use crate::harness::{ChildPeer, in_folder, outcome, wait_for};

pub struct LoggedPeer {
    peer: ChildPeer,
    log: PathBuf,
    pub folder: TempDir,
}

impl LoggedPeer {
    /// A network's only peer, with a kv named `store`.
    pub fn lone(adjust: impl FnOnce(&mut Command)) -> Self {
        let folder = TempDir::new().unwrap();
        outcome(&mut in_folder(&folder.path().join("data"), &["init"])).unwrap();
        let peer = Self::start(folder, adjust);
        peer.command(&["deploy", "store", "--actor", "kv", "--replicas", "1"]).unwrap();
        peer
    }

    /// In the folder's `data`.
    pub fn start(folder: TempDir, adjust: impl FnOnce(&mut Command)) -> Self {
        let (data, log) = (folder.path().join("data"), folder.path().join("log"));
        let mut command = in_folder(&data, &["start"]);
        adjust(command.stderr(File::create(&log).unwrap()));
        Self { peer: ChildPeer::spawn(command, &data), log, folder }
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    pub fn await_log(&self, text: &str) {
        wait_for(text, || self.log().contains(text).then_some(()));
    }
}

impl Deref for LoggedPeer {
    type Target = ChildPeer;

    fn deref(&self) -> &ChildPeer {
        &self.peer
    }
}

impl DerefMut for LoggedPeer {
    fn deref_mut(&mut self) -> &mut ChildPeer {
        &mut self.peer
    }
}
