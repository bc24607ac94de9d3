//! The public API: turns calls and messages into work for the parts.

use std::collections::BTreeMap;

use bytes::Bytes;
use momonga_base::{Contact, PeerId, Time};

use crate::{
    KeyName, MAX_NAME_BYTES, MAX_SCAN_KEYS, NameRange, OverlayOutput,
    division::{self, Share},
    env::OverlayEnv,
    fan_out::{self, NameSpan},
    hints::{Hints, LinkStatus},
    key::{Key, KeyPlace, Side},
    levels::Levels,
    merge::Merge,
    message::{MAX_WEIGHT, Message, MulticastMessage, Note, PathId, RouteRequest, RoutedRequest, Scan},
    peers::{ROUND, SenderStatus},
    ring::{Ring, RingNode},
    router::{Multicaster, OverlayRouter},
    summaries::{Coverage, MergeValues, Subject, Summaries},
    table_parts::TableParts,
};

/// The most steps that one call takes. The next call carries on.
const MAX_STEPS: usize = 1 << 18;

/// One peer's share of the Skip Graph.
///
/// Call [`tick`](Self::tick) about every 20 ms, and drain [`poll`](Self::poll) after each call or
/// batch of calls. Time must not go back. Messages between two peers may be lost or late, but must
/// stay in order.
pub struct Overlay {
    env: OverlayEnv,
    ring: Ring,
    levels: Levels,
    router: OverlayRouter,
    multicast: Multicaster,
    merge: Merge,
    summaries: Summaries,
    upkeep_due: Time,
}

/// The links of one key, for inspection. Each side starts with the neighbour on the ring, followed
/// by the distinct neighbours on higher levels that come before the holder's own next key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyLinks {
    pub name: KeyName,
    pub left: Vec<(KeyName, Contact)>,
    pub right: Vec<(KeyName, Contact)>,
}

impl Overlay {
    /// Starts a ring of its own. `home` is this peer's own name, held for life and by nobody else.
    pub fn new(now: Time, me: Contact, home: KeyName, merge_values: MergeValues, seed: u64) -> Self {
        let mut env = OverlayEnv::new(now, me, seed);
        let ring = Ring::new(Key::new(home, &env.me), &mut env);
        let upkeep_due = now + ROUND * env.rng.u32(1..=100) / 100;
        let (levels, router, multicast, merge) = Default::default();
        let summaries = Summaries::new(merge_values);
        let mut overlay = Self { env, ring, levels, router, multicast, merge, summaries, upkeep_due };
        overlay.settle(now);
        overlay
    }

    /// Holds a name from now on. It can be found a few round trips later.
    pub fn insert(&mut self, now: Time, name: KeyName) {
        if name.len() > MAX_NAME_BYTES {
            return tracing::warn!(bytes = name.len(), "ignored a name that is too long for the overlay");
        }
        self.ring.want(Key::new(name, &self.env.me).place, &mut self.env);
        self.settle(now);
    }

    /// Gives up a name other than the home key. Multicasts to it stop at once; scans may list it
    /// for a few more round trips.
    pub fn remove(&mut self, now: Time, name: &KeyName) {
        self.ring.give_up(&Key::new(name.clone(), &self.env.me).place, &mut self.env);
        self.settle(now);
    }

    /// Merges our ring with that of `contact`. Costs one lookup if they are the same.
    pub fn introduce(&mut self, now: Time, contact: Contact) {
        self.merge.introduce(contact, &self.ring, &mut self.env);
        self.settle(now);
    }

    /// As [`peer_down`](Self::peer_down), and breaks the paths that pass that way.
    pub fn link_down(&mut self, now: Time, peer: PeerId) {
        self.env.peers.interrupt(peer);
        self.peer_down(now, peer);
    }

    /// Routes round a peer until it is heard from again. Paths hold, since one late message may be all there is to it.
    pub fn peer_down(&mut self, now: Time, peer: PeerId) {
        self.env.peers.suspect(peer);
        self.settle(now);
    }

    pub fn handle(&mut self, now: Time, from: &Contact, message: Message) {
        if from.id == self.env.me.id || message.notes.len() > MAX_WEIGHT {
            return;
        }
        match self.env.peers.hear(from, message.number) {
            SenderStatus::Ignored => return,
            SenderStatus::Alive => {}
            SenderStatus::Returned => self.merge.introduce(from.clone(), &self.ring, &mut self.env),
        }
        self.env.paths.hear(from.id);
        // If the sender has restarted, its former keys must go before anything is routed to them.
        self.settle(now);
        message.notes.into_iter().for_each(|note| self.dispatch(from, note));
        self.settle(now);
    }

    pub fn tick(&mut self, now: Time) {
        self.router.tick(&mut self.env);
        if now >= self.upkeep_due {
            self.upkeep_due = now + ROUND;
            self.env.peers.upkeep();
            self.env.paths.upkeep(self.env.now).into_iter().for_each(|path| self.env.break_path(path));
            self.merge.upkeep(&self.ring, &self.levels, &mut self.env);
        }
        self.settle(now);
        self.summaries.tick((&self.ring, &self.levels), &mut self.env);
    }

    /// Looks up the first `limit` keys in `range`, at most [`MAX_SCAN_KEYS`]. Under faults
    /// [`OverlayOutput::Scanned`] may never come.
    pub fn scan(&mut self, now: Time, range: NameRange, limit: usize, tag: u64) {
        self.start_scan(now, range, limit, tag, Vec::new());
    }

    /// Looks up the first key in `range`, and notes the way there.
    pub fn trace(&mut self, now: Time, range: NameRange, tag: u64) {
        self.start_scan(now, range, 1, tag, vec![self.env.me.id]);
    }

    fn start_scan(&mut self, now: Time, range: NameRange, limit: usize, tag: u64, trail: Vec<PeerId>) {
        let (origin, until) = (self.env.me.clone(), KeyPlace::end_of(&range.last));
        let scan =
            Scan { origin, tag, until, limit: limit.min(MAX_SCAN_KEYS) as u16, keys: Vec::new(), trail };
        self.env.start(RoutedRequest::new(KeyPlace::start_of(range.first), RouteRequest::Scan(scan)));
        self.settle(now);
    }

    /// Sends to every peer that holds a name in `range`.
    pub fn multicast(&mut self, now: Time, range: NameRange, payload: Bytes) {
        self.start_multicast(now, range, payload, false);
    }

    /// Sends to every holder of the least name in `range`.
    pub fn multicast_first(&mut self, now: Time, range: NameRange, payload: Bytes) {
        self.start_multicast(now, range, payload, true);
    }

    /// One step of a multicast whose messages the caller carries, so that it can merge answers on the way back. During
    /// a repair, some of the share may be left out.
    pub fn cover(&self, share: &Share, subject: Option<&Subject>) -> Coverage {
        let division = division::divide(share, false, &self.ring, &self.levels, &self.env);
        self.summaries.annotate(division, subject, &self.env)
    }

    /// Has summaries kept for a [whole](Share::whole) range, for [`WATCH_LASTS`](crate::WATCH_LASTS). It does nothing if
    /// they are kept already, or if too many are.
    pub fn watch(&mut self, now: Time, share: &Share, subject: &Subject) {
        self.env.now = now;
        self.summaries.begin(subject, share, (&self.ring, &self.levels), &mut self.env);
    }

    /// Gives the values of all our keys that have one. Returns false once nobody wants them any more.
    pub fn set_values(&mut self, subject: &Subject, values: BTreeMap<KeyName, Bytes>) -> bool {
        self.summaries.set_values(subject, values)
    }

    /// Whom our key `name` hands the rest of `span` to. `None` if that key cannot speak for it.
    pub fn split(&self, name: &KeyName, span: &NameSpan) -> Option<Vec<(Contact, NameSpan)>> {
        let node = self.steady_node(name).filter(|_| span.contains(name))?;
        Some(fan_out::split(node, span, &self.levels, &self.env))
    }

    /// The name after ours, once both neighbours know of ours. Without faults, no scan or split misses it from then on.
    pub fn successor(&self, name: &KeyName) -> Option<&KeyName> {
        let node = self.steady_node(name)?;
        let link_status = self.levels.link_status(&node.key.place, Side::Right, &node.right.place);
        matches!(link_status, LinkStatus::Present { .. }).then_some(&node.right.place.name)
    }

    /// Opens a liveness path to the peer with this home, which gets `label`. `number` is as in [`PathId`].
    pub fn open_path(&mut self, now: Time, home: KeyName, number: u64, label: Bytes) {
        let (path, origin) = (PathId { origin: self.env.me.id, number }, self.env.me.clone());
        self.env.paths.begin(now, path);
        self.env.start(RoutedRequest::new(
            KeyPlace::start_of(home),
            RouteRequest::OpenPath { path, origin, label },
        ));
        self.settle(now);
    }

    /// Breaks a liveness path from either end.
    pub fn close_path(&mut self, now: Time, path: PathId) {
        self.env.break_path(path);
        self.settle(now);
    }

    pub fn poll(&mut self) -> Option<OverlayOutput> {
        let result = self.env.results.pop_front();
        result.or_else(|| self.env.peers.poll().map(|(to, message)| OverlayOutput::Send { to, message }))
    }

    pub fn me(&self) -> &Contact {
        &self.env.me
    }

    /// The neighbours, and the other peers that there was business with lately.
    pub fn known_peers(&self) -> usize {
        self.env.peers.count()
    }

    /// The distinct other peers that our tables point at and believe alive.
    pub fn neighbours(&self) -> Vec<Contact> {
        self.env.peers.neighbours().cloned().collect()
    }

    /// Whether the home key is linked in a ring with at least one other peer.
    pub fn is_joined(&self) -> bool {
        self.ring.is_joined()
    }

    /// The links of each of our keys that is in the ring, in order.
    pub fn links(&self) -> impl Iterator<Item = KeyLinks> {
        self.ring.nodes().map(|node| {
            let key = &node.key.place;
            let [left, right] =
                Side::BOTH.map(|side| self.levels.level_links(key, side).map(entry).collect());
            KeyLinks { name: key.name.clone(), left, right }
        })
    }

    fn steady_node(&self, name: &KeyName) -> Option<&RingNode> {
        self.ring.node(&Key::new(name.clone(), &self.env.me).place).filter(|node| !node.is_frozen())
    }

    fn start_multicast(&mut self, now: Time, range: NameRange, payload: Bytes, least_only: bool) {
        let cast =
            MulticastMessage { origin: self.env.me.clone(), number: self.env.next_request_id(), payload };
        let request = RouteRequest::Multicast { cast, until: KeyPlace::end_of(&range.last), least_only };
        self.env.start(RoutedRequest::new(KeyPlace::start_of(range.first), request));
        self.settle(now);
    }

    /// Does all that needs no other peer.
    fn settle(&mut self, now: Time) {
        self.env.now = now;
        for _ in 0..MAX_STEPS {
            if let Some(peer) = self.env.peers.next_to_recheck() {
                self.levels.recheck_peer(peer, &mut self.env);
            } else if let Some(peer) = self.env.peers.next_interrupted() {
                self.env.paths.remove_neighbour(peer).into_iter().for_each(|path| self.env.break_path(path));
                self.summaries.handle_interrupted(peer, &mut self.env);
            } else if let Some(note) = self.env.loopback.pop_front() {
                self.dispatch(&self.env.me.clone(), note);
            } else if let Some(key) = self.env.schedule.next(now) {
                self.ring.maintain(&key, &self.levels, &mut self.env);
                self.levels.maintain(&key, &self.ring, &mut self.env);
                self.summaries.note_changed_links();
            } else {
                return;
            }
        }
    }

    fn dispatch(&mut self, from: &Contact, note: Note) {
        let Self { env, ring, levels, router, multicast, merge, summaries, .. } = self;
        match note {
            Note::Ping => env.peers.handle_ping(from),
            Note::Pong => {}
            Note::Missed => env.peers.handle_missed(from.id),
            Note::Meet(contact) => merge.meet(contact, ring, env),
            Note::Route(route) => {
                if let RouteRequest::OpenPath { path, .. } = route.request {
                    if from.id != env.me.id {
                        env.paths.add_hop(path, from.id);
                    }
                    // A route that has waited here may have lost its path meanwhile.
                    if !env.paths.has(path) || env.paths.is_overfull() {
                        return env.break_path(path);
                    }
                }
                router.handle(from, route, ring, levels, env)
            }
            Note::PathReached(path) => env.paths.handle_reached(path),
            Note::BreakPath(path) => env.break_path(path),
            Note::Watch(request) => summaries.handle_watch(Some(from), request, (ring, levels), env),
            Note::Unwatch(number) => summaries.handle_unwatch((from.id, number), env),
            Note::Summary { number, summary } => summaries.handle_summary(from, number, summary, env),
            Note::Linked { key, left, right } => {
                if ring.handle_linked(&key, left, right, env) {
                    merge.note_other_ring(from, ring, env);
                }
            }
            Note::Unlinked { key, request_id, granted } => {
                ring.handle_unlinked(&key, request_id, granted, env)
            }
            Note::Query(query) => {
                let points_at_us = query.side == Side::Right && query.parts.meets(TableParts::RING);
                if points_at_us && (from.id == env.me.id || !ring.is_newcomer()) {
                    ring.offer_left(&query.about, Key::new(query.asker.name.clone(), from), false, env);
                }
                levels.handle_query(from, query, ring, env);
            }
            Note::Reply(reply) => levels.handle_reply(reply, env),
            Note::Changed { asker, side } => levels.handle_changed(from.id, &asker, side, env),
            Note::Spread { cast, subranges, hops } => {
                multicast.spread(from, (cast, subranges, hops), ring, levels, env)
            }
            Note::Found { incarnation, tag, keys, trail } => {
                if incarnation == env.me.incarnation {
                    env.report(OverlayOutput::Scanned {
                        trail,
                        tag,
                        keys: keys.iter().take(MAX_SCAN_KEYS).map(entry).collect(),
                    });
                }
            }
        }
    }
}

fn entry(key: &Key) -> (KeyName, Contact) {
    (key.place.name.clone(), key.holder())
}

#[cfg(test)]
mod tests;
