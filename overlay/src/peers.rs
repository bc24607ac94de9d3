//! All that is kept per pair of peers, however many keys link them: liveness, the batch of notes
//! to send, and the message numbers that reveal loss.
//!
//! Time is counted in rounds of upkeep. A pause of this process is one round however long it
//! lasts, so it casts no suspicion on anyone.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    mem,
    time::Duration,
};

use momonga_base::{Contact, PeerId};

use crate::message::{MAX_WEIGHT, Message, Note};

pub const ROUND: Duration = Duration::from_millis(500);
const ROUNDS_PER_PING: u64 = 2;
pub const ROUNDS_TO_SUSPECT: u32 = 7;
const ROUNDS_TO_FORGET: u32 = 20;
const ROUNDS_TO_FORGET_LOST: u32 = 60;

/// At this many, strangers are neither heard nor written to.
const MAX_PEERS: usize = 1 << 16;
/// Further notes to one peer count as lost until the caller polls.
const MAX_QUEUED_NOTES: usize = 1 << 17;

#[derive(Clone, Copy, PartialEq)]
enum Liveness {
    Alive,
    Suspected,
    /// Suspected while a neighbour. It is pinged for a while after our links have let go of it,
    /// which undoes a cut that false suspicion made.
    Lost,
}

struct PeerEntry {
    contact: Contact,
    liveness: Liveness,
    /// How many of our links point at it.
    links: usize,
    /// Rounds as a neighbour since we last heard from it.
    silent_rounds: u32,
    /// Rounds since we last had any business with it.
    idle_rounds: u32,
    next_out: u64,
    next_in: u64,
    /// Its messages to us were lost, and it has not been told.
    lost_in: bool,
    /// Messages were lost in either direction, and our questions have not been repeated.
    out_of_step: bool,
    queue: VecDeque<Note>,
}

impl PeerEntry {
    fn new(contact: Contact, links: usize) -> Self {
        Self {
            contact,
            liveness: Liveness::Alive,
            links,
            silent_rounds: 0,
            idle_rounds: 0,
            next_out: 0,
            next_in: 0,
            lost_in: false,
            out_of_step: false,
            queue: VecDeque::new(),
        }
    }
}

pub enum SenderStatus {
    /// A former run of a peer, or one peer too many.
    Ignored,
    Alive,
    /// It was lost until now, and may have been cut out of our ring.
    Returned,
}

#[derive(Default)]
pub struct PeerTable {
    peers: BTreeMap<PeerId, PeerEntry>,
    with_notes: BTreeSet<PeerId>,
    to_recheck: BTreeSet<PeerId>,
    interrupted: BTreeSet<PeerId>,
    round: u64,
}

impl PeerTable {
    pub fn is_alive(&self, id: PeerId, incarnation: u64) -> bool {
        self.peers.get(&id).is_none_or(|peer| {
            let known = peer.contact.incarnation;
            incarnation > known || (incarnation == known && peer.liveness == Liveness::Alive)
        })
    }

    pub fn contact(&self, id: PeerId) -> Option<&Contact> {
        self.peers.get(&id).map(|peer| &peer.contact)
    }

    pub fn neighbours(&self) -> impl Iterator<Item = &Contact> {
        let linked = self.peers.values().filter(|peer| peer.links > 0 && peer.liveness == Liveness::Alive);
        linked.map(|peer| &peer.contact)
    }

    /// A neighbour all of whose links must be checked again.
    pub fn next_to_recheck(&mut self) -> Option<PeerId> {
        self.to_recheck.pop_first()
    }

    /// A peer that has restarted, or with which messages were lost.
    pub fn next_interrupted(&mut self) -> Option<PeerId> {
        self.interrupted.pop_first()
    }

    /// How many peers are known at all.
    pub fn count(&self) -> usize {
        self.peers.len()
    }

    pub fn add_link(&mut self, contact: &Contact) {
        if let Some(peer) = self.learn(contact) {
            peer.links += 1;
        }
    }

    pub fn drop_link(&mut self, id: PeerId) {
        if let Some(peer) = self.peers.get_mut(&id) {
            peer.links = peer.links.saturating_sub(1);
        }
    }

    pub fn send(&mut self, to: &Contact, note: Note) {
        let Some(peer) = self.learn(to) else { return };
        peer.idle_rounds = 0;
        if peer.queue.len() < MAX_QUEUED_NOTES {
            peer.queue.push_back(note);
        } else {
            peer.next_out += 1;
        }
        self.with_notes.insert(to.id);
    }

    pub fn poll(&mut self) -> Option<(Contact, Message)> {
        let id = self.with_notes.pop_first()?;
        let peer = self.peers.get_mut(&id)?;
        let mut weight = 0;
        let fitting = peer.queue.iter().take_while(|note| {
            weight += note.weight();
            weight <= MAX_WEIGHT
        });
        let count = fitting.count();
        let message = Message { number: peer.next_out, notes: peer.queue.drain(..count).collect() };
        peer.next_out += 1;
        if peer.queue.is_empty() {
            peer.queue.shrink_to(1);
        } else {
            self.with_notes.insert(id);
        }
        Some((peer.contact.clone(), message))
    }

    pub fn hear(&mut self, from: &Contact, number: u64) -> SenderStatus {
        let Some(peer) = self.learn(from).filter(|peer| peer.contact.incarnation == from.incarnation) else {
            return SenderStatus::Ignored;
        };
        peer.silent_rounds = 0;
        peer.idle_rounds = 0;
        if mem::replace(&mut peer.next_in, number.wrapping_add(1)) != number {
            peer.lost_in = true;
            peer.out_of_step = true;
        }
        let liveness = mem::replace(&mut peer.liveness, Liveness::Alive);
        if liveness != Liveness::Alive && peer.links > 0 {
            self.to_recheck.insert(from.id);
        }
        if liveness == Liveness::Lost { SenderStatus::Returned } else { SenderStatus::Alive }
    }

    pub fn handle_ping(&mut self, from: &Contact) {
        // A neighbour has our own pings for an answer.
        if self.peers.get(&from.id).is_some_and(|peer| peer.links == 0) {
            self.send(from, Note::Pong);
        }
    }

    pub fn handle_missed(&mut self, from: PeerId) {
        if let Some(peer) = self.peers.get_mut(&from) {
            peer.out_of_step = true;
        }
    }

    pub fn interrupt(&mut self, id: PeerId) {
        self.interrupted.insert(id);
    }

    pub fn suspect(&mut self, id: PeerId) {
        let Some(peer) = self.peers.get_mut(&id).filter(|peer| peer.liveness == Liveness::Alive) else {
            return;
        };
        if peer.links > 0 {
            peer.liveness = Liveness::Lost;
            self.to_recheck.insert(id);
        } else {
            peer.liveness = Liveness::Suspected;
        }
    }

    /// Call once per [`ROUND`]. Loss is made good only here, which paces the repeated questions.
    pub fn upkeep(&mut self) {
        self.round += 1;
        let pings_due = self.round.is_multiple_of(ROUNDS_PER_PING);
        self.peers.retain(|&id, peer| {
            let linked = peer.links > 0;
            peer.silent_rounds = peer.silent_rounds.saturating_add(linked.into());
            peer.idle_rounds = if linked { 0 } else { peer.idle_rounds + 1 };
            let lost = peer.liveness == Liveness::Lost;
            if peer.idle_rounds > if lost { ROUNDS_TO_FORGET_LOST } else { ROUNDS_TO_FORGET } {
                self.with_notes.remove(&id);
                return false;
            }
            if linked && !lost && peer.silent_rounds >= ROUNDS_TO_SUSPECT {
                peer.liveness = Liveness::Lost;
                peer.out_of_step = true;
            }
            if mem::take(&mut peer.out_of_step) {
                self.interrupted.insert(id);
                self.to_recheck.extend(linked.then_some(id));
            }
            if mem::take(&mut peer.lost_in) {
                peer.queue.push_back(Note::Missed);
            }
            if pings_due && (linked || lost) && peer.queue.len() < MAX_QUEUED_NOTES {
                peer.queue.push_back(Note::Ping);
            }
            if !peer.queue.is_empty() {
                self.with_notes.insert(id);
            }
            true
        });
    }

    /// The entry for the latest known run of a peer.
    fn learn(&mut self, contact: &Contact) -> Option<&mut PeerEntry> {
        if self.peers.len() >= MAX_PEERS && !self.peers.contains_key(&contact.id) {
            return None;
        }
        let peer = self.peers.entry(contact.id).or_insert_with(|| PeerEntry::new(contact.clone(), 0));
        if contact.incarnation > peer.contact.incarnation {
            *peer = PeerEntry::new(contact.clone(), peer.links);
            self.interrupted.insert(contact.id);
            if peer.links > 0 {
                self.to_recheck.insert(contact.id);
            }
        }
        Some(peer)
    }
}
