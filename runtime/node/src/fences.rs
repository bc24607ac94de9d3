//! The latest era of each virtual peer that has been recovered by force.
//!
//! Every peer stores all of these, and tells each peer that it hears from. So an old member that returns learns
//! that its copy is void from whomever it meets first, and no caller that has heard goes to it meanwhile.

use std::collections::BTreeMap;

use momonga_base::{PeerId, VirtualPeerId, codec, disk::Disk};
use momonga_consensus::Era;
use serde::{Deserialize, Serialize};

use crate::{
    event::{DiskTag, Fatal, NodeAction},
    node::Shared,
    storage::files,
    wire::Message,
};

const FILE: &str = "fences";
/// No recovery begins that would make more.
pub const MAX_FENCES: usize = 1 << 16;
/// So few are sent without asking whether they are needed.
const FEW: usize = 64;

pub type Eras = BTreeMap<VirtualPeerId, Era>;

#[derive(Default)]
pub struct Fences {
    eras: Eras,
    /// Zero for none, which is also what a peer is taken to have been told.
    digest: u32,
    /// Since they were last stored.
    risen: Vec<VirtualPeerId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct News {
    digest: u32,
    eras: Eras,
}

impl Fences {
    pub fn load(disk: &mut dyn Disk) -> Result<Self, Fatal> {
        let is_there = disk.list()?.iter().any(|file| file == FILE);
        let eras: Eras = if is_there { files::read(disk, FILE)?.unwrap_or_default() } else { Eras::new() };
        Ok(Self { digest: digest(&eras), risen: Vec::new(), eras })
    }

    pub fn of(&self, id: VirtualPeerId) -> Era {
        self.eras.get(&id).copied().unwrap_or_default()
    }

    pub fn count(&self) -> usize {
        self.eras.len()
    }

    /// Only for an era that has had a leader. Its copies are then durable, and those of earlier ones may go.
    pub fn raise(&mut self, id: VirtualPeerId, era: Era) {
        if era > self.of(id) {
            self.eras.insert(id, era);
            self.risen.push(id);
        }
    }

    fn news(&self, is_whole: bool) -> Message {
        let eras = if is_whole || self.eras.len() <= FEW { self.eras.clone() } else { Eras::new() };
        Message::Fences(News { digest: self.digest, eras })
    }
}

impl Shared {
    /// Unless it has been told of just these.
    pub fn tell_fences(&mut self, peer: PeerId) {
        if self.fences.digest != 0 && self.network.note_told(peer, self.fences.digest) {
            self.network.send(peer, self.fences.news(false));
        }
    }

    pub fn handle_fences(&mut self, from: PeerId, news: News) {
        news.eras.into_iter().for_each(|(id, era)| self.fences.raise(id, era));
        if !self.fences.risen.is_empty() {
            self.fences.digest = digest(&self.fences.eras);
        }
        if self.fences.digest != news.digest {
            self.network.send(from, self.fences.news(true));
        }
    }

    /// Stores and passes on what has been raised. Returns what that was.
    pub fn spread_fences(&mut self) -> Vec<VirtualPeerId> {
        if self.fences.risen.is_empty() {
            return Vec::new();
        }
        self.fences.digest = digest(&self.fences.eras);
        let operation = files::replacement(FILE, &self.fences.eras);
        self.commands.push(NodeAction::Disk { tag: DiskTag::Unwatched, operation });
        self.network.overlay.neighbours().into_iter().for_each(|peer| self.tell_fences(peer.id));
        std::mem::take(&mut self.fences.risen)
    }
}

fn digest(eras: &Eras) -> u32 {
    if eras.is_empty() { 0 } else { crc32fast::hash(&codec::encode(eras)).max(1) }
}
