//! What every part of the overlay acts through.

use std::collections::VecDeque;

use momonga_base::{Contact, Time};

use crate::{
    OverlayOutput,
    agenda::Agenda,
    key::Place,
    message::{Note, Route, RouteRequest},
    peers::Peers,
    tethers::Tethers,
};

/// Results beyond this many are dropped until the caller polls.
const MAX_RESULTS: usize = 1 << 16;

pub struct OverlayEnv {
    pub now: Time,
    pub me: Contact,
    pub rng: fastrand::Rng,
    pub agenda: Agenda,
    pub peers: Peers,
    pub tethers: Tethers,
    /// Notes to ourselves: two of our own keys speak the same protocol as any others.
    pub loopback: VecDeque<Note>,
    pub results: VecDeque<OverlayOutput>,
    tickets: u64,
}

impl OverlayEnv {
    pub fn new(now: Time, me: Contact, seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        Self {
            now,
            // Far from the tickets of our former runs, whose answers may still arrive.
            tickets: u64::from(rng.u16(..)).wrapping_add(me.incarnation << 32),
            me,
            rng,
            agenda: Agenda::default(),
            peers: Peers::default(),
            tethers: Tethers::default(),
            loopback: VecDeque::new(),
            results: VecDeque::new(),
        }
    }

    pub fn send(&mut self, to: &Contact, note: Note) {
        if to.id != self.me.id {
            if let Note::Route(Route { errand: RouteRequest::Tie { path, .. }, .. }) = note {
                self.tethers.lead_to(path, to.id);
            }
            self.peers.send(to, note);
        } else if to.incarnation == self.me.incarnation {
            self.loopback.push_back(note);
        }
    }

    pub fn start(&mut self, route: Route) {
        self.loopback.push_back(Note::Route(route));
    }

    pub fn report(&mut self, result: OverlayOutput) {
        if self.results.len() < MAX_RESULTS {
            self.results.push_back(result);
        }
    }

    /// A number that matches an answer to its request.
    pub fn ticket(&mut self) -> u64 {
        self.tickets = self.tickets.wrapping_add(1);
        self.tickets
    }

    pub fn is_mine(&self, key: &Place) -> bool {
        key.peer == self.me.id && key.incarnation == self.me.incarnation
    }

    /// Whether nothing suggests that the key's holder is gone.
    pub fn is_alive(&self, key: &Place) -> bool {
        if key.peer == self.me.id {
            self.is_mine(key)
        } else {
            self.peers.is_alive(key.peer, key.incarnation)
        }
    }
}
