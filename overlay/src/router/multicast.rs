//! Spreads a multicast within its range, and delivers it once to each peer.

use std::collections::{BTreeSet, VecDeque};

use momonga_base::{Contact, PeerId};

use super::MAX_HOPS;
use crate::{
    OverlayOutput,
    division::{Division, Share, divide},
    env::OverlayEnv,
    key::KeyPlace,
    levels::Levels,
    message::{MulticastMessage, Note, RouteRequest, RoutedRequest, Subrange},
    ring::Ring,
};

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
        let Division { own, parts, misplaced, unsettled } =
            divide(&Share(subranges), from.id == env.me.id, ring, levels, env);
        for Subrange { first, until } in misplaced {
            env.send(
                from,
                Note::Route(RoutedRequest { avoid: vec![first.clone()], ..reroute(first, until) }),
            );
        }
        unsettled.into_iter().for_each(|Subrange { first, until }| env.start(reroute(first, until)));
        for (holder, Share(subranges)) in parts {
            env.send(&holder, Note::Spread { cast: cast.clone(), subranges, hops });
        }
        if !own.is_empty() && self.is_new(&cast) {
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
