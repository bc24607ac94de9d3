//! Keeps replicas from before a forced recovery out of the virtual peer that was recovered.
//!
//! A recovery begins a new era, and a *fence* is the latest era of a virtual peer. Every peer stores all fences, and
//! tells each peer that it hears from. So an old member that returns learns that its replica is void from whomever
//! it meets first, and no caller that has heard goes to it meanwhile.

use std::mem;

use momonga_base::{
    VirtualPeerId, codec,
    disk::{Disk, DiskOperation},
};
use momonga_consensus::Era;

use crate::{
    event::Fatal,
    storage::files,
    wire::{Eras, FenceNews, Message},
};

const FILE: &str = "fences";
/// No recovery begins that would make more.
pub const MAX_FENCES: usize = 1 << 16;
/// So few are sent without asking whether they are needed.
const FEW: usize = 64;

#[derive(Default)]
pub struct Fences {
    eras: Eras,
    digest: u32,
    /// Since they were last stored.
    risen: Vec<VirtualPeerId>,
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

    /// Zero for no fences, which is also what a peer is taken to have been told at first.
    pub fn digest(&self) -> u32 {
        self.digest
    }

    /// Only for an era that has had a leader. Its replicas are then durable, and those of earlier eras may go.
    pub fn raise(&mut self, id: VirtualPeerId, era: Era) {
        if era > self.of(id) {
            self.eras.insert(id, era);
            self.risen.push(id);
        }
    }

    /// With many fences it has only their digest. A peer whose own digest differs answers with all of its own.
    pub fn announcement(&self) -> Message {
        self.news(self.eras.len() <= FEW)
    }

    /// Returns the reply, if the sender lacks some of ours.
    pub fn handle_news(&mut self, news: FenceNews) -> Option<Message> {
        news.eras.into_iter().for_each(|(id, era)| self.raise(id, era));
        if !self.risen.is_empty() {
            self.digest = digest(&self.eras);
        }
        (self.digest != news.digest).then(|| self.news(true))
    }

    /// The fences that have risen since the last call, if any, and the write that stores them.
    pub fn take_risen(&mut self) -> Option<(Vec<VirtualPeerId>, DiskOperation)> {
        if self.risen.is_empty() {
            return None;
        }
        self.digest = digest(&self.eras);
        Some((mem::take(&mut self.risen), files::replacement(FILE, &self.eras)))
    }

    fn news(&self, is_whole: bool) -> Message {
        let eras = if is_whole { self.eras.clone() } else { Eras::new() };
        Message::Fences(FenceNews { digest: self.digest, eras })
    }
}

fn digest(eras: &Eras) -> u32 {
    if eras.is_empty() { 0 } else { crc32fast::hash(&codec::encode(eras)).max(1) }
}
