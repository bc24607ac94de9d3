//! The public face: turns calls and messages into work for the parts.

use bytes::Bytes;
use momonga_base::{Contact, PeerId, Time};

use crate::{
    KeyName, MAX_NAME_BYTES, MAX_SCAN_KEYS, NameRange, OverlayOutput,
    context::OverlayEnv,
    fan::{self, NameSpan},
    key::{Key, Place, Side},
    levels::{Finding, Levels, Topics},
    merge::Merge,
    message::{Cast, MAX_WEIGHT, Message, Note, Route, RouteRequest, Scan},
    peers::{ROUND, Sender},
    ring::{Node, Ring},
    router::{Multicast, Router},
    tethers::{self, PathId},
};

/// The most steps that one call takes. The next call carries on.
const MAX_STEPS: usize = 1 << 18;

/// One peer's share of the Skip Graph.
///
/// Call [`tick`](Self::tick) about every 20 ms, and drain [`poll`](Self::poll) after each call or
/// batch of calls. Time must not go back. Messages between two peers may be lost or late, but must
/// stay in order.
pub struct Overlay {
    cx: OverlayEnv,
    ring: Ring,
    levels: Levels,
    router: Router,
    multicast: Multicast,
    merge: Merge,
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
    pub fn new(now: Time, me: Contact, home: KeyName, seed: u64) -> Self {
        let mut cx = OverlayEnv::new(now, me, seed);
        let ring = Ring::new(Key::new(home, &cx.me), &mut cx);
        let upkeep_due = now + ROUND * cx.rng.u32(1..=100) / 100;
        let (levels, router, multicast, merge) = Default::default();
        let mut overlay = Self { cx, ring, levels, router, multicast, merge, upkeep_due };
        overlay.settle(now);
        overlay
    }

    /// Holds a name from now on. It can be found a few round trips later.
    pub fn insert(&mut self, now: Time, name: KeyName) {
        if name.len() > MAX_NAME_BYTES {
            return tracing::warn!(bytes = name.len(), "ignored a name that is too long for the overlay");
        }
        self.ring.want(Key::new(name, &self.cx.me).place, &mut self.cx);
        self.settle(now);
    }

    /// Gives up a name other than the home key. Multicasts to it stop at once; scans may list it
    /// for a few more round trips.
    pub fn remove(&mut self, now: Time, name: &KeyName) {
        self.ring.give_up(&Key::new(name.clone(), &self.cx.me).place, &mut self.cx);
        self.settle(now);
    }

    /// Merges our ring with that of `contact`. Costs one lookup if they are the same.
    pub fn introduce(&mut self, now: Time, contact: Contact) {
        self.merge.introduce(contact, &self.ring, &mut self.cx);
        self.settle(now);
    }

    /// As [`peer_down`](Self::peer_down), and snaps the tethers that pass that way.
    pub fn link_down(&mut self, now: Time, peer: PeerId) {
        self.cx.peers.interrupt(peer);
        self.peer_down(now, peer);
    }

    /// Routes round a peer until it is heard from again. Tethers hold, since one late message may be all there is to it.
    pub fn peer_down(&mut self, now: Time, peer: PeerId) {
        self.cx.peers.suspect(peer);
        self.settle(now);
    }

    pub fn handle(&mut self, now: Time, from: &Contact, message: Message) {
        if from.id == self.cx.me.id || message.notes.len() > MAX_WEIGHT {
            return;
        }
        match self.cx.peers.hear(from, message.number) {
            Sender::Ignored => return,
            Sender::Alive => {}
            Sender::Returned => self.merge.introduce(from.clone(), &self.ring, &mut self.cx),
        }
        self.cx.tethers.hear(from.id);
        // If the sender has restarted, its former keys must go before anything is routed to them.
        self.settle(now);
        message.notes.into_iter().for_each(|note| self.dispatch(from, note));
        self.settle(now);
    }

    pub fn tick(&mut self, now: Time) {
        self.router.tick(&mut self.cx);
        if now >= self.upkeep_due {
            self.upkeep_due = now + ROUND;
            self.cx.peers.upkeep();
            tethers::upkeep(&mut self.cx);
            self.merge.upkeep(&self.ring, &self.levels, &mut self.cx);
        }
        self.settle(now);
    }

    /// Looks up the first `limit` keys in `range`, at most [`MAX_SCAN_KEYS`]. Under faults
    /// [`OverlayOutput::Scanned`] may never come.
    pub fn scan(&mut self, now: Time, range: NameRange, limit: usize, tag: u64) {
        self.start_scan(now, range, limit, tag, Vec::new());
    }

    /// Looks up the first key in `range`, and notes the way there.
    pub fn trace(&mut self, now: Time, range: NameRange, tag: u64) {
        self.start_scan(now, range, 1, tag, vec![self.cx.me.id]);
    }

    fn start_scan(&mut self, now: Time, range: NameRange, limit: usize, tag: u64, trail: Vec<PeerId>) {
        let (origin, until) = (self.cx.me.clone(), Place::end_of(&range.last));
        let scan =
            Scan { origin, tag, until, limit: limit.min(MAX_SCAN_KEYS) as u16, keys: Vec::new(), trail };
        self.cx.start(Route::new(Place::start_of(range.first), RouteRequest::Scan(scan)));
        self.settle(now);
    }

    /// Sends to every peer that holds a name in `range`.
    pub fn multicast(&mut self, now: Time, range: NameRange, payload: Bytes) {
        self.cast(now, range, payload, false);
    }

    /// Sends to every holder of the least name in `range`.
    pub fn multicast_first(&mut self, now: Time, range: NameRange, payload: Bytes) {
        self.cast(now, range, payload, true);
    }

    /// Whom our key `name` hands the rest of `span` to. `None` if that key cannot speak for it.
    pub fn split(&self, name: &KeyName, span: &NameSpan) -> Option<Vec<(Contact, NameSpan)>> {
        let node = self.steady_node(name).filter(|_| span.contains(name))?;
        Some(fan::split(node, span, &self.levels, &self.cx))
    }

    /// The name after ours, once both neighbours know of ours. Without faults, no scan or split misses it from then on.
    pub fn successor(&self, name: &KeyName) -> Option<&KeyName> {
        let node = self.steady_node(name)?;
        let finding = self.levels.finding(&node.key.place, Side::Right, &node.right.place);
        matches!(finding, Finding::Present { .. }).then_some(&node.right.place.name)
    }

    /// Lays a tether to the peer with this home, which gets `label`. `number` is as in [`PathId`].
    pub fn open_path(&mut self, now: Time, home: KeyName, number: u64, label: Bytes) {
        let (path, origin) = (PathId { origin: self.cx.me.id, number }, self.cx.me.clone());
        self.cx.tethers.begin(now, path);
        self.cx.start(Route::new(Place::start_of(home), RouteRequest::Tie { path, origin, label }));
        self.settle(now);
    }

    /// Snaps a tether from either end.
    pub fn close_path(&mut self, now: Time, path: PathId) {
        tethers::snap(path, &mut self.cx);
        self.settle(now);
    }

    pub fn poll(&mut self) -> Option<OverlayOutput> {
        let result = self.cx.results.pop_front();
        result.or_else(|| self.cx.peers.poll().map(|(to, message)| OverlayOutput::Send { to, message }))
    }

    pub fn me(&self) -> &Contact {
        &self.cx.me
    }

    /// The neighbours, and the other peers that there was business with lately.
    pub fn known_peers(&self) -> usize {
        self.cx.peers.count()
    }

    /// The distinct other peers that our tables point at and believe alive.
    pub fn neighbours(&self) -> Vec<Contact> {
        self.cx.peers.neighbours().cloned().collect()
    }

    /// Whether the home key is linked in a ring with at least one other peer.
    pub fn is_joined(&self) -> bool {
        self.ring.is_joined()
    }

    /// The links of each of our keys that is in the ring, in order.
    pub fn links(&self) -> impl Iterator<Item = KeyLinks> {
        self.ring.nodes().map(|node| {
            let key = &node.key.place;
            let [left, right] = Side::BOTH.map(|side| self.levels.rungs(key, side).map(entry).collect());
            KeyLinks { name: key.name.clone(), left, right }
        })
    }

    fn steady_node(&self, name: &KeyName) -> Option<&Node> {
        self.ring.node(&Key::new(name.clone(), &self.cx.me).place).filter(|node| !node.is_frozen())
    }

    fn cast(&mut self, now: Time, range: NameRange, payload: Bytes, least_only: bool) {
        let cast = Cast { origin: self.cx.me.clone(), number: self.cx.ticket(), payload };
        let errand = RouteRequest::Cast { cast, until: Place::end_of(&range.last), least_only };
        self.cx.start(Route::new(Place::start_of(range.first), errand));
        self.settle(now);
    }

    /// Does all that needs no other peer.
    fn settle(&mut self, now: Time) {
        self.cx.now = now;
        for _ in 0..MAX_STEPS {
            if let Some(peer) = self.cx.peers.next_doubted() {
                self.levels.doubt_peer(peer, &mut self.cx);
            } else if let Some(peer) = self.cx.peers.next_interrupted() {
                tethers::snap_all_to(peer, &mut self.cx);
            } else if let Some(note) = self.cx.loopback.pop_front() {
                self.dispatch(&self.cx.me.clone(), note);
            } else if let Some(key) = self.cx.agenda.next(now) {
                self.ring.attend(&key, &self.levels, &mut self.cx);
                self.levels.attend(&key, &self.ring, &mut self.cx);
            } else {
                return;
            }
        }
    }

    fn dispatch(&mut self, from: &Contact, note: Note) {
        let Self { cx, ring, levels, router, multicast, merge, .. } = self;
        match note {
            Note::Ping => cx.peers.handle_ping(from),
            Note::Pong => {}
            Note::Missed => cx.peers.handle_missed(from.id),
            Note::Meet(contact) => merge.meet(contact, ring, cx),
            Note::Route(route) => {
                if let RouteRequest::Tie { path, .. } = route.errand {
                    if from.id != cx.me.id {
                        cx.tethers.lead_to(path, from.id);
                    }
                    // A route that has waited here may have lost its tether meanwhile.
                    if !cx.tethers.has(path) || cx.tethers.is_overfull() {
                        return tethers::snap(path, cx);
                    }
                }
                router.handle(from, route, ring, levels, cx)
            }
            Note::Reached(path) => cx.tethers.handle_reached(path),
            Note::Snap(path) => tethers::snap(path, cx),
            Note::Linked { key, left, right } => {
                if ring.handle_linked(&key, left, right, cx) {
                    merge.note_lead(from, ring, cx);
                }
            }
            Note::Unlinked { key, ticket, granted } => ring.handle_unlinked(&key, ticket, granted, cx),
            Note::Question(question) => {
                let points_at_us = question.side == Side::Right && question.topics.meets(Topics::RING);
                if points_at_us && (from.id == cx.me.id || !ring.is_newcomer()) {
                    ring.offer_left(&question.about, Key::new(question.asker.name.clone(), from), false, cx);
                }
                levels.handle_question(from, question, ring, cx);
            }
            Note::Answer(answer) => levels.handle_answer(answer, cx),
            Note::Changed { asker, side } => levels.handle_changed(from.id, &asker, side, cx),
            Note::Spread { cast, pieces, hops } => {
                multicast.spread(from, (cast, pieces, hops), ring, levels, cx)
            }
            Note::Found { incarnation, tag, keys, trail } => {
                if incarnation == cx.me.incarnation {
                    cx.report(OverlayOutput::Scanned {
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
