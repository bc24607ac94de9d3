//! What every part of the overlay shares: the time, the other peers, and the queues of notes and results.

use std::collections::VecDeque;

use momonga_base::{Contact, Time};

use crate::{
    OverlayOutput,
    key::KeyPlace,
    liveness_paths::LivenessPaths,
    message::{Note, PathId, RouteRequest, RoutedRequest},
    peers::PeerTable,
    schedule::KeySchedule,
};

/// Results beyond this many are dropped until the caller polls.
const MAX_RESULTS: usize = 1 << 16;

pub struct OverlayEnv {
    pub now: Time,
    pub me: Contact,
    pub rng: fastrand::Rng,
    pub schedule: KeySchedule,
    pub peers: PeerTable,
    pub paths: LivenessPaths,
    /// Notes to ourselves: two of our own keys speak the same protocol as any others.
    pub loopback: VecDeque<Note>,
    pub results: VecDeque<OverlayOutput>,
    last_request_id: u64,
}

impl OverlayEnv {
    pub fn new(now: Time, me: Contact, seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        Self {
            now,
            // Far from the request ids of our former runs, whose answers may still arrive.
            last_request_id: u64::from(rng.u16(..)).wrapping_add(me.incarnation << 32),
            me,
            rng,
            schedule: KeySchedule::default(),
            peers: PeerTable::default(),
            paths: LivenessPaths::default(),
            loopback: VecDeque::new(),
            results: VecDeque::new(),
        }
    }

    pub fn send(&mut self, to: &Contact, note: Note) {
        if to.id != self.me.id {
            if let Note::Route(RoutedRequest { request: RouteRequest::OpenPath { path, .. }, .. }) = note {
                self.paths.add_hop(path, to.id);
            }
            self.peers.send(to, note);
        } else if to.incarnation == self.me.incarnation {
            self.loopback.push_back(note);
        }
    }

    pub fn start(&mut self, route: RoutedRequest) {
        self.loopback.push_back(Note::Route(route));
    }

    pub fn report(&mut self, result: OverlayOutput) {
        if self.results.len() < MAX_RESULTS {
            self.results.push_back(result);
        }
    }

    /// Even the peer that told us is told, since a route that we sent back to it may have made its segment again.
    pub fn break_path(&mut self, path: PathId) {
        let Some(segment) = self.paths.remove(path) else { return };
        for peer in segment.beside {
            if let Some(contact) = self.peers.contact(peer).cloned() {
                self.send(&contact, Note::BreakPath(path));
            }
        }
        if segment.is_end {
            // Unlike other results, this one is never dropped: nobody would ask again.
            self.results.push_back(OverlayOutput::PathBroken(path));
        }
    }

    /// A number that matches an answer to its request.
    pub fn next_request_id(&mut self) -> u64 {
        self.last_request_id = self.last_request_id.wrapping_add(1);
        self.last_request_id
    }

    pub fn is_mine(&self, key: &KeyPlace) -> bool {
        key.peer == self.me.id && key.incarnation == self.me.incarnation
    }

    /// Whether nothing suggests that the key's holder is gone.
    pub fn is_alive(&self, key: &KeyPlace) -> bool {
        if key.peer == self.me.id {
            self.is_mine(key)
        } else {
            self.peers.is_alive(key.peer, key.incarnation)
        }
    }
}
