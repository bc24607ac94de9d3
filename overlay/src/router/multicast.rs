//! Split-forward broadcasting (Banno, Fujino, Takeuchi and Takemoto): a peer cuts its subrange of the
//! range at its own keys and at their neighbours, and hands each part to the key at its start.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use momonga_base::{Contact, PeerId};

use super::MAX_HOPS;
use crate::{
    OverlayOutput,
    env::OverlayEnv,
    key::{Key, KeyPlace, Side},
    levels::Levels,
    message::{MulticastMessage, Note, RouteRequest, RoutedRequest, Subrange},
    ring::{Ring, RingNode},
};

const MAX_SUBRANGES_PER_NOTE: usize = 512;
/// A peer with several keys in a range may get several subranges of it. One that arrives after
/// this many other multicasts is delivered a second time.
const REMEMBERED_MULTICASTS: usize = 1 << 14;

/// The origin, its incarnation, and its number for the multicast.
type MulticastId = (PeerId, u64, u64);

#[derive(Default)]
pub struct Multicaster {
    delivered: BTreeSet<MulticastId>,
    oldest_first: VecDeque<MulticastId>,
}

impl Multicaster {
    /// Covers `subranges`, which have come `hops` hops, and delivers if they hold a key of ours.
    pub fn spread(
        &mut self,
        from: &Contact,
        (cast, subranges, hops): (MulticastMessage, Vec<Subrange>, u8),
        ring: &Ring,
        levels: &Levels,
        env: &mut OverlayEnv,
    ) {
        if hops >= MAX_HOPS {
            return;
        }
        let hops = hops + 1;
        let reroute = |first: KeyPlace, until: KeyPlace| {
            let request = RouteRequest::Multicast { cast: cast.clone(), until, least_only: false };
            RoutedRequest { hops, ..RoutedRequest::new(first, request) }
        };
        let mut onward: BTreeMap<Contact, Vec<Subrange>> = BTreeMap::new();
        let mut is_holder = false;
        for Subrange { first, until } in subranges {
            let mut next = if from.id == env.me.id { ring.node(&first) } else { ring.visible_node(&first) };
            if next.is_none() {
                let route = RoutedRequest { avoid: vec![first.clone()], ..reroute(first, until) };
                env.send(from, Note::Route(route));
                continue;
            }
            while let Some(node) = next {
                let own = &node.key.place;
                is_holder |= ring.is_wanted(own);
                next = ring.next(own, Side::Right).filter(|next| next.key.place < until);
                let mut end = next.map_or(&until, |next| &next.key.place);
                if node.is_frozen() {
                    env.start(reroute(own.just_after(), end.clone()));
                    continue;
                }
                for cut in cuts(node, end, levels, env) {
                    let subrange = Subrange { first: cut.place.clone(), until: end.clone() };
                    onward.entry(cut.holder()).or_default().push(subrange);
                    end = &cut.place;
                }
            }
        }
        for (holder, subranges) in onward {
            for subranges in subranges.chunks(MAX_SUBRANGES_PER_NOTE) {
                env.send(&holder, Note::Spread { cast: cast.clone(), subranges: subranges.to_vec(), hops });
            }
        }
        if is_holder && self.is_new(&cast) {
            env.report(OverlayOutput::Deliver { origin: cast.origin, payload: cast.payload });
        }
    }

    fn is_new(&mut self, cast: &MulticastMessage) -> bool {
        let id = (cast.origin.id, cast.origin.incarnation, cast.number);
        if !self.delivered.insert(id) {
            return false;
        }
        self.oldest_first.push_back(id);
        if self.oldest_first.len() > REMEMBERED_MULTICASTS
            && let Some(oldest) = self.oldest_first.pop_front()
        {
            self.delivered.remove(&oldest);
        }
        true
    }
}

/// Where to cut the keys between `node` and `end`, farthest first. The last is the right link, so
/// that the subranges cover every key whatever the hints are.
fn cuts<'a>(node: &'a RingNode, end: &KeyPlace, levels: &'a Levels, env: &OverlayEnv) -> Vec<&'a Key> {
    let (own, right) = (&node.key.place, &node.right.place);
    if !Side::Right.spans(own, right, Some(end)) {
        return Vec::new();
    }
    let is_usable = |key: &&Key| Side::Right.spans(right, &key.place, Some(end)) && env.is_alive(&key.place);
    let mut cuts: Vec<&Key> = levels.shortcuts(own, Side::Right).filter(is_usable).collect();
    cuts.push(&node.right);
    cuts.sort_by(|a, b| b.place.cmp(&a.place));
    cuts.dedup();
    cuts
}
