//! Lets two distant peers watch each other at no cost, after Dunagan et al., "FUSE: Lightweight
//! Guaranteed Distributed Failure Notification".
//!
//! A tether lies along the route between them. Each two peers on it are neighbours, and so ping each
//! other anyway. If either has any doubt of the other, the tether snaps, and that spreads to both ends.
//! Word of a snap can be lost only with a silence or a gap in the numbers, which snap it too.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::Duration,
};

use momonga_base::{PeerId, Time};
use serde::{Deserialize, Serialize};

use crate::{OverlayOutput, context::OverlayEnv, message::Note, peers::ROUNDS_TO_SUSPECT};

/// A tether whose far end has not answered by then snaps.
const REACHED_WITHIN: Duration = Duration::from_secs(5);
/// On one peer, wherever they end. Further ones snap.
const MAX_TETHERS: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PathId {
    pub origin: PeerId,
    /// The origin never uses one twice, not even in another run.
    pub number: u64,
}

#[derive(Default)]
pub struct Tethers {
    strands: BTreeMap<PathId, Strand>,
    pairs: BTreeMap<PeerId, Pair>,
    deadlines: VecDeque<(Time, PathId)>,
}

/// This peer's piece of a tether.
#[derive(Default)]
struct Strand {
    /// One or two, unless the route was sent back or passed here twice.
    beside: Vec<PeerId>,
    is_end: bool,
    has_reached: bool,
}

#[derive(Default)]
struct Pair {
    tethers: BTreeSet<PathId>,
    silent_rounds: u32,
}

impl Tethers {
    pub fn begin(&mut self, now: Time, path: PathId) {
        self.strands.entry(path).or_default().is_end = true;
        self.deadlines.push_back((now + REACHED_WITHIN, path));
    }

    pub fn end_here(&mut self, path: PathId) {
        self.strands.entry(path).or_default().is_end = true;
    }

    pub fn has(&self, path: PathId) -> bool {
        self.strands.contains_key(&path)
    }

    pub fn is_overfull(&self) -> bool {
        self.strands.len() > MAX_TETHERS
    }

    /// The tether's route has come from this peer, or goes to it.
    pub fn lead_to(&mut self, path: PathId, peer: PeerId) {
        if self.pairs.entry(peer).or_default().tethers.insert(path) {
            self.strands.entry(path).or_default().beside.push(peer);
        }
    }

    pub fn handle_reached(&mut self, path: PathId) {
        self.strands.entry(path).and_modify(|strand| strand.has_reached = true);
    }

    pub fn hear(&mut self, peer: PeerId) {
        self.pairs.entry(peer).and_modify(|pair| pair.silent_rounds = 0);
    }
}

/// Call once per round. A pair that are no longer neighbours falls silent, so its tethers are laid anew.
pub fn upkeep(cx: &mut OverlayEnv) {
    let Tethers { strands, pairs, deadlines } = &mut cx.tethers;
    let mut doomed = Vec::new();
    for pair in pairs.values_mut() {
        pair.silent_rounds += 1;
        if pair.silent_rounds >= ROUNDS_TO_SUSPECT {
            doomed.extend(&pair.tethers);
        }
    }
    while let Some((_, path)) = deadlines.pop_front_if(|(due, _)| *due <= cx.now) {
        doomed.extend(strands.get(&path).filter(|strand| !strand.has_reached).map(|_| path));
    }
    doomed.into_iter().for_each(|path| snap(path, cx));
}

pub fn snap_all_to(peer: PeerId, cx: &mut OverlayEnv) {
    let tethers = cx.tethers.pairs.remove(&peer).into_iter().flat_map(|pair| pair.tethers);
    tethers.for_each(|path| snap(path, cx));
}

/// Even the peer that told us is told, since a route that we sent back to it may have revived its strand.
pub fn snap(path: PathId, cx: &mut OverlayEnv) {
    let Some(strand) = cx.tethers.strands.remove(&path) else { return };
    for peer in strand.beside {
        let is_last = |pair: &mut Pair| pair.tethers.remove(&path) && pair.tethers.is_empty();
        if cx.tethers.pairs.get_mut(&peer).is_some_and(is_last) {
            cx.tethers.pairs.remove(&peer);
        }
        if let Some(contact) = cx.peers.contact(peer).cloned() {
            cx.send(&contact, Note::Snap(path));
        }
    }
    if strand.is_end {
        // Unlike other results, this one is never dropped: nobody would ask again.
        cx.results.push_back(OverlayOutput::PathBroken(path));
    }
}
