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

use crate::{Output, context::Context, message::Note, peers::ROUNDS_TO_SUSPECT};

/// A tether whose far end has not answered by then snaps.
const REACHED_WITHIN: Duration = Duration::from_secs(5);
/// On one peer, wherever they end. Further ones snap.
const MAX_TETHERS: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Tether {
    pub origin: PeerId,
    /// The origin never uses one twice, not even in another run.
    pub number: u64,
}

#[derive(Default)]
pub struct Tethers {
    strands: BTreeMap<Tether, Strand>,
    pairs: BTreeMap<PeerId, Pair>,
    deadlines: VecDeque<(Time, Tether)>,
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
    tethers: BTreeSet<Tether>,
    silent_rounds: u32,
}

impl Tethers {
    pub fn begin(&mut self, now: Time, tether: Tether) {
        self.strands.entry(tether).or_default().is_end = true;
        self.deadlines.push_back((now + REACHED_WITHIN, tether));
    }

    pub fn end_here(&mut self, tether: Tether) {
        self.strands.entry(tether).or_default().is_end = true;
    }

    pub fn has(&self, tether: Tether) -> bool {
        self.strands.contains_key(&tether)
    }

    pub fn is_overfull(&self) -> bool {
        self.strands.len() > MAX_TETHERS
    }

    /// The tether's route has come from this peer, or goes to it.
    pub fn lead_to(&mut self, tether: Tether, peer: PeerId) {
        if self.pairs.entry(peer).or_default().tethers.insert(tether) {
            self.strands.entry(tether).or_default().beside.push(peer);
        }
    }

    pub fn handle_reached(&mut self, tether: Tether) {
        self.strands.entry(tether).and_modify(|strand| strand.has_reached = true);
    }

    pub fn hear(&mut self, peer: PeerId) {
        self.pairs.entry(peer).and_modify(|pair| pair.silent_rounds = 0);
    }
}

/// Call once per round. A pair that are no longer neighbours falls silent, so its tethers are laid anew.
pub fn upkeep(cx: &mut Context) {
    let Tethers { strands, pairs, deadlines } = &mut cx.tethers;
    let mut doomed = Vec::new();
    for pair in pairs.values_mut() {
        pair.silent_rounds += 1;
        if pair.silent_rounds >= ROUNDS_TO_SUSPECT {
            doomed.extend(&pair.tethers);
        }
    }
    while let Some((_, tether)) = deadlines.pop_front_if(|(due, _)| *due <= cx.now) {
        doomed.extend(strands.get(&tether).filter(|strand| !strand.has_reached).map(|_| tether));
    }
    doomed.into_iter().for_each(|tether| snap(tether, cx));
}

pub fn snap_all_to(peer: PeerId, cx: &mut Context) {
    let tethers = cx.tethers.pairs.remove(&peer).into_iter().flat_map(|pair| pair.tethers);
    tethers.for_each(|tether| snap(tether, cx));
}

/// Even the peer that told us is told, since a route that we sent back to it may have revived its strand.
pub fn snap(tether: Tether, cx: &mut Context) {
    let Some(strand) = cx.tethers.strands.remove(&tether) else { return };
    for peer in strand.beside {
        let is_last = |pair: &mut Pair| pair.tethers.remove(&tether) && pair.tethers.is_empty();
        if cx.tethers.pairs.get_mut(&peer).is_some_and(is_last) {
            cx.tethers.pairs.remove(&peer);
        }
        if let Some(contact) = cx.peers.contact(peer).cloned() {
            cx.send(&contact, Note::Snap(tether));
        }
    }
    if strand.is_end {
        // Unlike other results, this one is never dropped: nobody would ask again.
        cx.results.push_back(Output::Snapped(tether));
    }
}
