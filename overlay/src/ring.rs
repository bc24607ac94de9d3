//! The bottom ring, after Abe and Yoshida, "Constructing Distributed Doubly Linked Lists without
//! Distributed Locking".
//!
//! A key owns the arc up to its right link, and only the owner changes it. A join takes over the
//! end of an arc; a leave freezes its arc and hands it back. So without faults every place has one
//! owner at most, and no right link skips a key.
//!
//! Unlike in the paper, a request is routed to the owner instead of naming the link it expects.
//! Joins therefore never refuse each other, and left links need no versions: they are hints.
//!
//! Repair is the same request again. A key whose left neighbour does not point at it asks to be
//! linked, which may displace another key, which does the same. Each step shortens a link.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    ops::Bound::{Excluded, Unbounded},
    time::Duration,
};

use momonga_base::Time;

use crate::{
    context::OverlayEnv,
    key::{Key, Place, Side},
    levels::{Finding, Levels},
    message::{Note, Route, RouteRequest},
};

/// How long a request to link or unlink may go unanswered before it is repeated.
const RETRY: Duration = Duration::from_secs(1);
/// How long a right neighbour may deny being in the ring: the news that it is may still be on its
/// way from another peer.
const GRACE: Duration = Duration::from_millis(750);

/// One of our keys that is in the ring.
pub struct Node {
    pub key: Key,
    pub left: Key,
    pub right: Key,
    status: Status,
    /// While `left` is known not to point at us: when to ask again to be linked.
    relink_due: Option<Time>,
}

#[derive(Clone, Copy)]
enum Status {
    In { may_leave: Time },
    Leaving { ticket: u64, asked: Time },
}

impl Node {
    pub fn link(&self, side: Side) -> &Key {
        match side {
            Side::Left => &self.left,
            Side::Right => &self.right,
        }
    }

    pub fn owns(&self, target: &Place) -> bool {
        *target == self.right.place || target.is_between(&self.key.place, &self.right.place)
    }

    /// A frozen key may have handed over its arc already, so it must not speak for it.
    pub fn is_frozen(&self) -> bool {
        matches!(self.status, Status::Leaving { .. })
    }
}

pub struct Ring {
    home: Key,
    /// Never empty.
    nodes: BTreeMap<Place, Node>,
    /// What the caller holds. `nodes` follows it in the background.
    wanted: BTreeSet<Place>,
    /// Wanted keys that have asked to be linked, and when each asks again.
    joining: BTreeMap<Place, Time>,
    /// How many right links lead to other peers.
    outward_links: usize,
    /// This run has never shared a ring, so no other peer depends on its links.
    newcomer: bool,
}

impl Ring {
    pub fn new(home: Key, cx: &mut OverlayEnv) -> Self {
        let mut ring = Self {
            home: home.clone(),
            nodes: BTreeMap::new(),
            wanted: BTreeSet::from([home.place.clone()]),
            joining: BTreeMap::new(),
            outward_links: 0,
            newcomer: true,
        };
        ring.add(home.clone(), home.clone(), home, cx);
        ring
    }

    pub fn home(&self) -> &Key {
        &self.home
    }

    pub fn is_newcomer(&self) -> bool {
        self.newcomer
    }

    pub fn is_joined(&self) -> bool {
        self.outward_links > 0 && self.nodes.contains_key(&self.home.place)
    }

    pub fn is_wanted(&self, key: &Place) -> bool {
        self.wanted.contains(key)
    }

    pub fn node(&self, key: &Place) -> Option<&Node> {
        self.nodes.get(key)
    }

    /// The node that another peer may address. A newcomer shows none: if it is addressed, then the
    /// news of its true links is still on its way.
    pub fn visible_node(&self, key: &Place) -> Option<&Node> {
        self.node(key).filter(|_| !self.newcomer)
    }

    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.nodes.values()
    }

    /// Our nearest node strictly to one side of a place, without wrapping round.
    pub fn next(&self, from: &Place, side: Side) -> Option<&Node> {
        let entry = match side {
            Side::Left => self.nodes.range(..from).next_back(),
            Side::Right => self.nodes.range((Excluded(from), Unbounded)).next(),
        };
        entry.map(|(_, node)| node)
    }

    pub fn next_around(&self, from: &Place, side: Side) -> &Node {
        let wrapped = || match side {
            Side::Left => self.nodes.values().next_back(),
            Side::Right => self.nodes.values().next(),
        };
        self.next(from, side).or_else(wrapped).expect("a peer always has a key in its ring")
    }

    pub fn want(&mut self, key: Place, cx: &mut OverlayEnv) {
        cx.agenda.mark(&key);
        self.wanted.insert(key);
    }

    pub fn give_up(&mut self, key: &Place, cx: &mut OverlayEnv) {
        if *key != self.home.place && self.wanted.remove(key) {
            self.joining.remove(key);
            cx.agenda.mark(key);
        }
    }

    /// Takes the next step in joining, mending or leaving for one key.
    pub fn attend(&mut self, key: &Place, levels: &Levels, cx: &mut OverlayEnv) {
        if self.nodes.contains_key(key) {
            self.replace_dead_links(key, levels, cx);
            if self.is_wanted(key) {
                self.relink_if_skipped(key, levels, cx);
            }
            self.leave_if_due(key, cx);
        } else if self.is_wanted(key) {
            let due = self.joining.entry(key.clone()).or_insert(cx.now);
            request_link(key, due, cx);
        }
    }

    /// Serves [`RouteRequest::Link`] at an `owner` that is not frozen.
    pub fn link(&mut self, owner: &Place, key: Key, cx: &mut OverlayEnv) {
        let Some(node) = self.nodes.get(owner) else { return };
        if !cx.is_alive(&key.place) {
            // An answer clears the suspicion in time for the next request.
            return cx.send(&key.holder(), Note::Ping);
        }
        let right = (node.right != key).then(|| node.right.clone());
        cx.send(&key.holder(), Note::Linked { key: key.place.clone(), left: node.key.clone(), right });
        self.set_right(owner, key, cx);
    }

    /// Serves [`RouteRequest::Unlink`] at `owner`.
    pub fn unlink(&mut self, owner: &Place, key: Key, right: Key, ticket: u64, cx: &mut OverlayEnv) {
        let Some(node) = self.nodes.get(owner) else { return };
        let granted = !node.is_frozen();
        if granted && node.right == key {
            self.set_right(owner, right, cx);
        }
        cx.send(&key.holder(), Note::Unlinked { key: key.place, ticket, granted });
    }

    /// Returns whether a key that we took to be in the ring had been missing from the sender's.
    pub fn handle_linked(&mut self, key: &Place, left: Key, right: Option<Key>, cx: &mut OverlayEnv) -> bool {
        if !cx.is_mine(key) {
            return false;
        }
        let first_contact = self.newcomer && !cx.is_mine(&left.place);
        let Some(right) = right else {
            if !first_contact {
                self.offer_left(key, left, true, cx);
            }
            return false;
        };
        if first_contact {
            // Our other keys would skip the whole ring that we are entering. They join it afresh.
            mem::take(&mut self.nodes).keys().for_each(|key| cx.agenda.mark(key));
            self.newcomer = false;
        }
        // Even an unwanted key takes up the arc that it is handed, to hand it back in good order.
        // If it was leaving, then that has been granted and a late request has linked it again.
        let Some(node) = self.nodes.get(key).filter(|node| !node.is_frozen()) else {
            self.add(Key::new(key.name.clone(), &cx.me), left, right, cx);
            return false;
        };
        // Of the two right links one is left over. It may be the last thread between two rings, so
        // it is passed on to its rightful owner, never dropped.
        if right.place.is_between(key, &node.right.place) {
            cx.start(Route::link(&node.right));
            self.set_right(key, right, cx);
        } else {
            cx.start(Route::link(&right));
        }
        self.offer_left(key, left, true, cx);
        true
    }

    pub fn handle_unlinked(&mut self, key: &Place, ticket: u64, granted: bool, cx: &mut OverlayEnv) {
        let is_last = self.nodes.len() == 1;
        let Some(node) = self.nodes.get_mut(key) else { return };
        let Status::Leaving { ticket: expected, asked } = node.status else { return };
        if ticket != expected {
            return;
        }
        if granted && !is_last {
            return self.discard(key, cx);
        }
        // Neighbours that leave together would refuse each other for ever, but for a random wait
        // on the scale of their round trip.
        let longest = (cx.now - asked).min(RETRY) * 2 + Duration::from_millis(40);
        let wait = Duration::from_micros(cx.rng.u64(1..=longest.as_micros() as u64));
        node.status = Status::In { may_leave: cx.now + wait };
        cx.agenda.mark(key);
    }

    /// `left` points at our `key`, or did a moment ago. It is taken if it is nearer than the
    /// present link, or if it was `requested` in place of that.
    pub fn offer_left(&mut self, key: &Place, left: Key, requested: bool, cx: &mut OverlayEnv) {
        let Some(node) = self.nodes.get_mut(key).filter(|node| node.left != left) else { return };
        if left.place.is_between(&node.left.place, key) || (requested && node.relink_due.is_some()) {
            node.left = left;
            node.relink_due = None;
            cx.agenda.mark(key);
        }
    }

    fn replace_dead_links(&mut self, key: &Place, levels: &Levels, cx: &mut OverlayEnv) {
        for side in Side::BOTH {
            let Some(node) = self.nodes.get(key) else { return };
            let link = &node.link(side).place;
            let missing = match levels.finding(key, side, link) {
                Finding::Missing { since, checked } => side == Side::Left || checked - since >= GRACE,
                _ => false,
            };
            if !missing && cx.is_alive(link) {
                continue;
            }
            let mut substitute = &self.next_around(key, side).key;
            for hint in levels.known(key, side).filter(|hint| hint.place != *link) {
                if side.is_nearer(key, &hint.place, &substitute.place) && cx.is_alive(&hint.place) {
                    substitute = hint;
                }
            }
            let substitute = substitute.clone();
            if side == Side::Right {
                self.set_right(key, substitute, cx);
            } else if let Some(node) = self.nodes.get_mut(key) {
                node.left = substitute;
                node.relink_due = None;
            }
        }
    }

    fn relink_if_skipped(&mut self, key: &Place, levels: &Levels, cx: &mut OverlayEnv) {
        let Some(node) = self.nodes.get_mut(key) else { return };
        if levels.finding(key, Side::Left, &node.left.place) == (Finding::Present { points_back: false }) {
            request_link(key, node.relink_due.get_or_insert(cx.now), cx);
        } else {
            node.relink_due = None;
        }
    }

    fn leave_if_due(&mut self, key: &Place, cx: &mut OverlayEnv) {
        let Some(node) = self.nodes.get_mut(key) else { return };
        let due = match node.status {
            Status::In { .. } if self.wanted.contains(key) => return,
            Status::In { may_leave } => may_leave,
            Status::Leaving { asked, .. } => asked + RETRY,
        };
        if cx.now < due {
            return cx.agenda.mark_at(due, key);
        }
        let ticket = cx.ticket();
        node.status = Status::Leaving { ticket, asked: cx.now };
        let errand = RouteRequest::Unlink { key: node.key.clone(), right: node.right.clone(), ticket };
        cx.start(Route::new(key.clone(), errand));
        cx.agenda.mark_at(cx.now + RETRY, key);
    }

    fn add(&mut self, key: Key, left: Key, right: Key, cx: &mut OverlayEnv) {
        let place = key.place.clone();
        self.discard(&place, cx);
        self.joining.remove(&place);
        let status = Status::In { may_leave: cx.now };
        self.nodes.insert(place.clone(), Node { right: key.clone(), key, left, status, relink_due: None });
        self.set_right(&place, right, cx);
    }

    fn discard(&mut self, key: &Place, cx: &mut OverlayEnv) {
        if let Some(node) = self.nodes.remove(key) {
            self.outward_links -= usize::from(node.right.place.peer != key.peer);
        }
        cx.agenda.mark(key);
        // The tables of our keys on either side end at this one.
        for neighbour in Side::BOTH.into_iter().filter_map(|side| self.next(key, side)) {
            cx.agenda.mark(&neighbour.key.place);
        }
    }

    fn set_right(&mut self, key: &Place, right: Key, cx: &mut OverlayEnv) {
        let Some(node) = self.nodes.get_mut(key).filter(|node| node.right != right) else { return };
        self.outward_links -= usize::from(node.right.place.peer != key.peer);
        self.outward_links += usize::from(right.place.peer != key.peer);
        self.newcomer &= self.outward_links == 0;
        node.right = right;
        cx.agenda.mark(key);
    }
}

fn request_link(key: &Place, due: &mut Time, cx: &mut OverlayEnv) {
    if *due <= cx.now {
        *due = cx.now + RETRY;
        cx.start(Route::link(&Key::new(key.name.clone(), &cx.me)));
    }
    cx.agenda.mark_at(*due, key);
}
