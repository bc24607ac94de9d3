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
    env::OverlayEnv,
    hints::{Hints, LinkStatus},
    key::{Key, KeyPlace, Side},
    message::{Note, RouteRequest, RoutedRequest},
};

/// How long a request to link or unlink may go unanswered before it is repeated.
const RETRY: Duration = Duration::from_secs(1);
/// How long a right neighbour may deny being in the ring: the news that it is may still be on its
/// way from another peer.
const GRACE: Duration = Duration::from_millis(750);

/// One of our keys that is in the ring.
pub struct RingNode {
    pub key: Key,
    pub left: Key,
    pub right: Key,
    phase: KeyPhase,
    /// While `left` is known not to point at us: when to ask again to be linked.
    relink_due: Option<Time>,
}

#[derive(Clone, Copy)]
enum KeyPhase {
    In { may_leave: Time },
    Leaving { request_id: u64, asked: Time },
}

impl RingNode {
    pub fn link(&self, side: Side) -> &Key {
        match side {
            Side::Left => &self.left,
            Side::Right => &self.right,
        }
    }

    pub fn owns(&self, target: &KeyPlace) -> bool {
        *target == self.right.place || target.is_between(&self.key.place, &self.right.place)
    }

    /// A frozen key may have handed over its arc already, so it must not speak for it.
    pub fn is_frozen(&self) -> bool {
        matches!(self.phase, KeyPhase::Leaving { .. })
    }
}

pub struct Ring {
    home: Key,
    /// Never empty.
    nodes: BTreeMap<KeyPlace, RingNode>,
    /// What the caller holds. `nodes` follows it in the background.
    wanted: BTreeSet<KeyPlace>,
    /// Wanted keys that have asked to be linked, and when each asks again.
    joining: BTreeMap<KeyPlace, Time>,
    /// How many right links lead to other peers.
    outward_links: usize,
    /// This run has never shared a ring, so no other peer depends on its links.
    newcomer: bool,
}

impl Ring {
    pub fn new(home: Key, env: &mut OverlayEnv) -> Self {
        let mut ring = Self {
            home: home.clone(),
            nodes: BTreeMap::new(),
            wanted: BTreeSet::from([home.place.clone()]),
            joining: BTreeMap::new(),
            outward_links: 0,
            newcomer: true,
        };
        ring.add(home.clone(), home.clone(), home, env);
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

    pub fn is_wanted(&self, key: &KeyPlace) -> bool {
        self.wanted.contains(key)
    }

    pub fn node(&self, key: &KeyPlace) -> Option<&RingNode> {
        self.nodes.get(key)
    }

    /// The node that another peer may address. A newcomer shows none: if it is addressed, then the
    /// news of its true links is still on its way.
    pub fn visible_node(&self, key: &KeyPlace) -> Option<&RingNode> {
        self.node(key).filter(|_| !self.newcomer)
    }

    pub fn nodes(&self) -> impl Iterator<Item = &RingNode> {
        self.nodes.values()
    }

    /// Our nearest node strictly to one side of a place, without wrapping round.
    pub fn next(&self, from: &KeyPlace, side: Side) -> Option<&RingNode> {
        let entry = match side {
            Side::Left => self.nodes.range(..from).next_back(),
            Side::Right => self.nodes.range((Excluded(from), Unbounded)).next(),
        };
        entry.map(|(_, node)| node)
    }

    pub fn next_around(&self, from: &KeyPlace, side: Side) -> &RingNode {
        let wrapped = || match side {
            Side::Left => self.nodes.values().next_back(),
            Side::Right => self.nodes.values().next(),
        };
        self.next(from, side).or_else(wrapped).expect("a peer always has a key in its ring")
    }

    pub fn want(&mut self, key: KeyPlace, env: &mut OverlayEnv) {
        env.schedule.mark(&key);
        self.wanted.insert(key);
    }

    pub fn give_up(&mut self, key: &KeyPlace, env: &mut OverlayEnv) {
        if *key != self.home.place && self.wanted.remove(key) {
            self.joining.remove(key);
            env.schedule.mark(key);
        }
    }

    /// Takes the next step in joining, mending or leaving for one key.
    pub fn maintain(&mut self, key: &KeyPlace, hints: &impl Hints, env: &mut OverlayEnv) {
        if self.nodes.contains_key(key) {
            self.replace_dead_links(key, hints, env);
            if self.is_wanted(key) {
                self.relink_if_skipped(key, hints, env);
            }
            self.leave_if_due(key, env);
        } else if self.is_wanted(key) {
            let due = self.joining.entry(key.clone()).or_insert(env.now);
            request_link(key, due, env);
        }
    }

    /// Serves [`RouteRequest::Link`] at an `owner` that is not frozen.
    pub fn link(&mut self, owner: &KeyPlace, key: Key, env: &mut OverlayEnv) {
        let Some(node) = self.nodes.get(owner) else { return };
        if !env.is_alive(&key.place) {
            // An answer clears the suspicion in time for the next request.
            return env.send(&key.holder(), Note::Ping);
        }
        let right = (node.right != key).then(|| node.right.clone());
        env.send(&key.holder(), Note::Linked { key: key.place.clone(), left: node.key.clone(), right });
        self.set_right(owner, key, env);
    }

    /// Serves [`RouteRequest::Unlink`] at `owner`.
    pub fn unlink(&mut self, owner: &KeyPlace, key: Key, right: Key, request_id: u64, env: &mut OverlayEnv) {
        let Some(node) = self.nodes.get(owner) else { return };
        let granted = !node.is_frozen();
        if granted && node.right == key {
            self.set_right(owner, right, env);
        }
        env.send(&key.holder(), Note::Unlinked { key: key.place, request_id, granted });
    }

    /// Returns whether a key that we took to be in the ring had been missing from the sender's.
    pub fn handle_linked(
        &mut self,
        key: &KeyPlace,
        left: Key,
        right: Option<Key>,
        env: &mut OverlayEnv,
    ) -> bool {
        if !env.is_mine(key) {
            return false;
        }
        let first_contact = self.newcomer && !env.is_mine(&left.place);
        let Some(right) = right else {
            if !first_contact {
                self.offer_left(key, left, true, env);
            }
            return false;
        };
        if first_contact {
            // Our other keys would skip the whole ring that we are entering. They join it afresh.
            mem::take(&mut self.nodes).keys().for_each(|key| env.schedule.mark(key));
            self.newcomer = false;
        }
        // Even an unwanted key takes up the arc that it is handed, to hand it back in good order.
        // If it was leaving, then that has been granted and a late request has linked it again.
        let Some(node) = self.nodes.get(key).filter(|node| !node.is_frozen()) else {
            self.add(Key::new(key.name.clone(), &env.me), left, right, env);
            return false;
        };
        // Of the two right links one is left over. It may be the last link between two rings, so
        // it is passed on to its rightful owner, never dropped.
        if right.place.is_between(key, &node.right.place) {
            env.start(RoutedRequest::link(&node.right));
            self.set_right(key, right, env);
        } else {
            env.start(RoutedRequest::link(&right));
        }
        self.offer_left(key, left, true, env);
        true
    }

    pub fn handle_unlinked(&mut self, key: &KeyPlace, request_id: u64, granted: bool, env: &mut OverlayEnv) {
        let is_last = self.nodes.len() == 1;
        let Some(node) = self.nodes.get_mut(key) else { return };
        let KeyPhase::Leaving { request_id: expected, asked } = node.phase else { return };
        if request_id != expected {
            return;
        }
        if granted && !is_last {
            return self.discard(key, env);
        }
        // Neighbours that leave together would refuse each other for ever, but for a random wait
        // on the scale of their round trip.
        let longest = (env.now - asked).min(RETRY) * 2 + Duration::from_millis(40);
        let wait = Duration::from_micros(env.rng.u64(1..=longest.as_micros() as u64));
        node.phase = KeyPhase::In { may_leave: env.now + wait };
        env.schedule.mark(key);
    }

    /// `left` points at our `key`, or did a moment ago. It is taken if it is nearer than the
    /// present link, or if it was `requested` in place of that.
    pub fn offer_left(&mut self, key: &KeyPlace, left: Key, requested: bool, env: &mut OverlayEnv) {
        let Some(node) = self.nodes.get_mut(key).filter(|node| node.left != left) else { return };
        if left.place.is_between(&node.left.place, key) || (requested && node.relink_due.is_some()) {
            node.left = left;
            node.relink_due = None;
            env.schedule.mark(key);
        }
    }

    fn replace_dead_links(&mut self, key: &KeyPlace, hints: &impl Hints, env: &mut OverlayEnv) {
        for side in Side::BOTH {
            let Some(node) = self.nodes.get(key) else { return };
            let link = &node.link(side).place;
            let missing = match hints.link_status(key, side, link) {
                LinkStatus::Missing { since, checked } => side == Side::Left || checked - since >= GRACE,
                _ => false,
            };
            if !missing && env.is_alive(link) {
                continue;
            }
            let mut replacement = &self.next_around(key, side).key;
            for hint in hints.known(key, side).iter().filter(|hint| hint.place != *link) {
                if side.is_nearer(key, &hint.place, &replacement.place) && env.is_alive(&hint.place) {
                    replacement = hint;
                }
            }
            let replacement = replacement.clone();
            if side == Side::Right {
                self.set_right(key, replacement, env);
            } else if let Some(node) = self.nodes.get_mut(key) {
                node.left = replacement;
                node.relink_due = None;
            }
        }
    }

    fn relink_if_skipped(&mut self, key: &KeyPlace, hints: &impl Hints, env: &mut OverlayEnv) {
        let Some(node) = self.nodes.get_mut(key) else { return };
        if hints.link_status(key, Side::Left, &node.left.place)
            == (LinkStatus::Present { points_back: false })
        {
            request_link(key, node.relink_due.get_or_insert(env.now), env);
        } else {
            node.relink_due = None;
        }
    }

    fn leave_if_due(&mut self, key: &KeyPlace, env: &mut OverlayEnv) {
        let Some(node) = self.nodes.get_mut(key) else { return };
        let due = match node.phase {
            KeyPhase::In { .. } if self.wanted.contains(key) => return,
            KeyPhase::In { may_leave } => may_leave,
            KeyPhase::Leaving { asked, .. } => asked + RETRY,
        };
        if env.now < due {
            return env.schedule.mark_at(due, key);
        }
        let request_id = env.next_request_id();
        node.phase = KeyPhase::Leaving { request_id, asked: env.now };
        let request = RouteRequest::Unlink { key: node.key.clone(), right: node.right.clone(), request_id };
        env.start(RoutedRequest::new(key.clone(), request));
        env.schedule.mark_at(env.now + RETRY, key);
    }

    fn add(&mut self, key: Key, left: Key, right: Key, env: &mut OverlayEnv) {
        let place = key.place.clone();
        self.discard(&place, env);
        self.joining.remove(&place);
        let phase = KeyPhase::In { may_leave: env.now };
        self.nodes.insert(place.clone(), RingNode { right: key.clone(), key, left, phase, relink_due: None });
        self.set_right(&place, right, env);
    }

    fn discard(&mut self, key: &KeyPlace, env: &mut OverlayEnv) {
        if let Some(node) = self.nodes.remove(key) {
            self.outward_links -= usize::from(node.right.place.peer != key.peer);
        }
        env.schedule.mark(key);
        // The tables of our keys on either side end at this one.
        for neighbour in Side::BOTH.into_iter().filter_map(|side| self.next(key, side)) {
            env.schedule.mark(&neighbour.key.place);
        }
    }

    fn set_right(&mut self, key: &KeyPlace, right: Key, env: &mut OverlayEnv) {
        let Some(node) = self.nodes.get_mut(key).filter(|node| node.right != right) else { return };
        self.outward_links -= usize::from(node.right.place.peer != key.peer);
        self.outward_links += usize::from(right.place.peer != key.peer);
        self.newcomer &= self.outward_links == 0;
        node.right = right;
        env.schedule.mark(key);
    }
}

fn request_link(key: &KeyPlace, due: &mut Time, env: &mut OverlayEnv) {
    if *due <= env.now {
        *due = env.now + RETRY;
        env.start(RoutedRequest::link(&Key::new(key.name.clone(), &env.me)));
    }
    env.schedule.mark_at(*due, key);
}
