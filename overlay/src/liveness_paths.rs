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

use crate::{OverlayOutput, env::OverlayEnv, message::Note, peers::ROUNDS_TO_SUSPECT};

/// A tether whose far end has not answered by then snaps.
const REACHED_WITHIN: Duration = Duration::from_secs(5);
/// On one peer, wherever they end. Further ones snap.
const MAX_PATHS: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PathId {
    pub origin: PeerId,
    /// The origin never uses one twice, not even in another run.
    pub number: u64,
}

#[derive(Default)]
pub struct LivenessPaths {
    segments: BTreeMap<PathId, PathSegment>,
    by_neighbour: BTreeMap<PeerId, NeighbourPaths>,
    deadlines: VecDeque<(Time, PathId)>,
}

/// This peer's piece of a tether.
#[derive(Default)]
struct PathSegment {
    /// One or two, unless the route was sent back or passed here twice.
    beside: Vec<PeerId>,
    is_end: bool,
    has_reached: bool,
}

#[derive(Default)]
struct NeighbourPaths {
    paths: BTreeSet<PathId>,
    silent_rounds: u32,
}

impl LivenessPaths {
    pub fn begin(&mut self, now: Time, path: PathId) {
        self.segments.entry(path).or_default().is_end = true;
        self.deadlines.push_back((now + REACHED_WITHIN, path));
    }

    pub fn end_here(&mut self, path: PathId) {
        self.segments.entry(path).or_default().is_end = true;
    }

    pub fn has(&self, path: PathId) -> bool {
        self.segments.contains_key(&path)
    }

    pub fn is_overfull(&self) -> bool {
        self.segments.len() > MAX_PATHS
    }

    /// The tether's route has come from this peer, or goes to it.
    pub fn add_hop(&mut self, path: PathId, peer: PeerId) {
        if self.by_neighbour.entry(peer).or_default().paths.insert(path) {
            self.segments.entry(path).or_default().beside.push(peer);
        }
    }

    pub fn handle_reached(&mut self, path: PathId) {
        self.segments.entry(path).and_modify(|segment| segment.has_reached = true);
    }

    pub fn hear(&mut self, peer: PeerId) {
        self.by_neighbour.entry(peer).and_modify(|shared| shared.silent_rounds = 0);
    }
}

/// Call once per round. A pair that are no longer neighbours falls silent, so its tethers are laid anew.
pub fn upkeep(env: &mut OverlayEnv) {
    let LivenessPaths { segments, by_neighbour, deadlines } = &mut env.paths;
    let mut broken = Vec::new();
    for shared in by_neighbour.values_mut() {
        shared.silent_rounds += 1;
        if shared.silent_rounds >= ROUNDS_TO_SUSPECT {
            broken.extend(&shared.paths);
        }
    }
    while let Some((_, path)) = deadlines.pop_front_if(|(due, _)| *due <= env.now) {
        broken.extend(segments.get(&path).filter(|segment| !segment.has_reached).map(|_| path));
    }
    broken.into_iter().for_each(|path| break_path(path, env));
}

pub fn break_all_to(peer: PeerId, env: &mut OverlayEnv) {
    let paths = env.paths.by_neighbour.remove(&peer).into_iter().flat_map(|shared| shared.paths);
    paths.for_each(|path| break_path(path, env));
}

/// Even the peer that told us is told, since a route that we sent back to it may have revived its strand.
pub fn break_path(path: PathId, env: &mut OverlayEnv) {
    let Some(segment) = env.paths.segments.remove(&path) else { return };
    for peer in segment.beside {
        let is_last = |shared: &mut NeighbourPaths| shared.paths.remove(&path) && shared.paths.is_empty();
        if env.paths.by_neighbour.get_mut(&peer).is_some_and(is_last) {
            env.paths.by_neighbour.remove(&peer);
        }
        if let Some(contact) = env.peers.contact(peer).cloned() {
            env.send(&contact, Note::BreakPath(path));
        }
    }
    if segment.is_end {
        // Unlike other results, this one is never dropped: nobody would ask again.
        env.results.push_back(OverlayOutput::PathBroken(path));
    }
}
