//! Split-forward broadcasting (Banno, Fujino, Takeuchi and Takemoto): a peer cuts its piece of the
//! range at its own keys and at their neighbours, and hands each part to the key at its start.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use momonga_base::{Contact, PeerId};

use super::MAX_HOPS;
use crate::{
    OverlayOutput,
    context::OverlayEnv,
    key::{Key, Place, Side},
    levels::Levels,
    message::{Cast, Note, Piece, Route, RouteRequest},
    ring::{Node, Ring},
};

const MAX_PIECES_PER_NOTE: usize = 512;
/// A peer with several keys in a range may get several pieces of it. A piece that arrives after
/// this many other multicasts is delivered a second time.
const REMEMBERED_CASTS: usize = 1 << 14;

/// The origin, its incarnation, and its number for the multicast.
type CastId = (PeerId, u64, u64);

#[derive(Default)]
pub struct Multicast {
    delivered: BTreeSet<CastId>,
    oldest_first: VecDeque<CastId>,
}

impl Multicast {
    /// Covers `pieces`, which have come `hops` hops, and delivers if they hold a key of ours.
    pub fn spread(
        &mut self,
        from: &Contact,
        (cast, pieces, hops): (Cast, Vec<Piece>, u8),
        ring: &Ring,
        levels: &Levels,
        cx: &mut OverlayEnv,
    ) {
        if hops >= MAX_HOPS {
            return;
        }
        let hops = hops + 1;
        let reroute = |first: Place, until: Place| {
            let errand = RouteRequest::Cast { cast: cast.clone(), until, least_only: false };
            Route { hops, ..Route::new(first, errand) }
        };
        let mut onward: BTreeMap<Contact, Vec<Piece>> = BTreeMap::new();
        let mut is_holder = false;
        for Piece { first, until } in pieces {
            let mut next = if from.id == cx.me.id { ring.node(&first) } else { ring.visible_node(&first) };
            if next.is_none() {
                let route = Route { avoid: vec![first.clone()], ..reroute(first, until) };
                cx.send(from, Note::Route(route));
                continue;
            }
            while let Some(node) = next {
                let own = &node.key.place;
                is_holder |= ring.is_wanted(own);
                next = ring.next(own, Side::Right).filter(|next| next.key.place < until);
                let mut end = next.map_or(&until, |next| &next.key.place);
                if node.is_frozen() {
                    cx.start(reroute(own.just_after(), end.clone()));
                    continue;
                }
                for cut in cuts(node, end, levels, cx) {
                    let piece = Piece { first: cut.place.clone(), until: end.clone() };
                    onward.entry(cut.holder()).or_default().push(piece);
                    end = &cut.place;
                }
            }
        }
        for (holder, pieces) in onward {
            for pieces in pieces.chunks(MAX_PIECES_PER_NOTE) {
                cx.send(&holder, Note::Spread { cast: cast.clone(), pieces: pieces.to_vec(), hops });
            }
        }
        if is_holder && self.is_new(&cast) {
            cx.report(OverlayOutput::Deliver { origin: cast.origin, payload: cast.payload });
        }
    }

    fn is_new(&mut self, cast: &Cast) -> bool {
        let id = (cast.origin.id, cast.origin.incarnation, cast.number);
        if !self.delivered.insert(id) {
            return false;
        }
        self.oldest_first.push_back(id);
        if self.oldest_first.len() > REMEMBERED_CASTS
            && let Some(oldest) = self.oldest_first.pop_front()
        {
            self.delivered.remove(&oldest);
        }
        true
    }
}

/// Where to cut the keys between `node` and `end`, farthest first. The last is the right link, so
/// that the pieces cover every key whatever the hints are.
fn cuts<'a>(node: &'a Node, end: &Place, levels: &'a Levels, cx: &OverlayEnv) -> Vec<&'a Key> {
    let (own, right) = (&node.key.place, &node.right.place);
    if !Side::Right.spans(own, right, Some(end)) {
        return Vec::new();
    }
    let is_usable = |key: &&Key| Side::Right.spans(right, &key.place, Some(end)) && cx.is_alive(&key.place);
    let mut cuts: Vec<&Key> = levels.shortcuts(own, Side::Right).filter(is_usable).collect();
    cuts.push(&node.right);
    cuts.sort_by(|a, b| b.place.cmp(&a.place));
    cuts.dedup();
    cuts
}
