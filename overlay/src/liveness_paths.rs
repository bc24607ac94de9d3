//! Lets two distant peers watch each other at no cost, after Dunagan et al., "FUSE: Lightweight
//! Guaranteed Distributed Failure Notification".
//!
//! A liveness path lies along the route between them. Each two peers next to each other on it are neighbours,
//! and so ping each other anyway. If either misses a message of the other, the path breaks, and that spreads to
//! both ends. News of a break can be lost only with a silence or a gap in the message numbers, which break it too.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    time::Duration,
};

use momonga_base::{PeerId, Time};

use crate::{message::PathId, peers::ROUNDS_TO_SUSPECT};

/// A path whose far end has not answered by then breaks.
const REACHED_WITHIN: Duration = Duration::from_secs(5);
/// On one peer, wherever they end. Further ones break.
const MAX_PATHS: usize = 1 << 20;

#[derive(Default)]
pub struct LivenessPaths {
    segments: BTreeMap<PathId, PathSegment>,
    by_neighbour: BTreeMap<PeerId, NeighbourPaths>,
    deadlines: VecDeque<(Time, PathId)>,
}

/// This peer's segment of a path.
#[derive(Default)]
pub struct PathSegment {
    /// One or two, unless the route was sent back or passed here twice.
    pub beside: Vec<PeerId>,
    pub is_end: bool,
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

    /// The path's route has come from this peer, or goes to it.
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

    /// Call once per round. Returns the paths to break. Two peers that are no longer neighbours stop
    /// pinging each other, so their paths break too, and are opened again along the new route.
    pub fn upkeep(&mut self, now: Time) -> Vec<PathId> {
        let mut broken = Vec::new();
        for shared in self.by_neighbour.values_mut() {
            shared.silent_rounds += 1;
            if shared.silent_rounds >= ROUNDS_TO_SUSPECT {
                broken.extend(&shared.paths);
            }
        }
        while let Some((_, path)) = self.deadlines.pop_front_if(|(due, _)| *due <= now) {
            broken.extend(self.segments.get(&path).filter(|segment| !segment.has_reached).map(|_| path));
        }
        broken
    }

    /// Forgets a neighbour. Returns the paths through it, which must be broken.
    pub fn remove_neighbour(&mut self, peer: PeerId) -> BTreeSet<PathId> {
        self.by_neighbour.remove(&peer).map(|shared| shared.paths).unwrap_or_default()
    }

    pub fn remove(&mut self, path: PathId) -> Option<PathSegment> {
        let segment = self.segments.remove(&path)?;
        for peer in &segment.beside {
            let is_last = |shared: &mut NeighbourPaths| shared.paths.remove(&path) && shared.paths.is_empty();
            if self.by_neighbour.get_mut(peer).is_some_and(is_last) {
                self.by_neighbour.remove(peer);
            }
        }
        Some(segment)
    }
}
