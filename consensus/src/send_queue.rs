//! Holds a replica's messages until the writes that they depend on are synced.
//!
//! The messages to one peer always leave in order. Empty queues are freed, since most replicas sleep.

use std::{collections::VecDeque, mem};

use momonga_base::{PeerId, planted};

use crate::{message::Envelope, wal::CommitNumber};

/// With so many held, the disk must have stalled, so messages that a timer repeats are dropped.
const MAX_HELD: usize = 256;

fn is_synced(batch: CommitNumber, durable: CommitNumber) -> bool {
    batch <= durable || planted("acknowledge-before-sync")
}

#[derive(Default)]
pub(crate) struct SendQueue {
    /// News of decisions goes with the next message to its peer. A follower that lacks it is soon probed.
    deferred: Vec<(PeerId, Envelope)>,
    /// Sent since the log was last written, so their batch is not yet known.
    fresh: Vec<(PeerId, Envelope)>,
    held: VecDeque<(CommitNumber, PeerId, Envelope)>,
}

impl SendQueue {
    pub fn push(&mut self, to: PeerId, envelope: Envelope) {
        if envelope.is_decision() {
            self.deferred.push((to, envelope));
        } else if self.held.len() < MAX_HELD || !envelope.is_repeated() {
            self.fresh.extend(self.deferred.extract_if(.., |(peer, _)| *peer == to));
            if self.deferred.is_empty() {
                self.deferred = Vec::new();
            }
            self.fresh.push((to, envelope));
        }
    }

    /// Sends the deferred messages too, for when no probe will follow.
    pub fn flush_deferred(&mut self) {
        self.fresh.append(&mut self.deferred);
    }

    pub fn release_held(&mut self, durable: CommitNumber, mut send: impl FnMut(PeerId, Envelope)) {
        while let Some((_, to, envelope)) = self.held.pop_front_if(|(batch, ..)| is_synced(*batch, durable)) {
            send(to, envelope);
        }
        if self.held.is_empty() {
            self.held = VecDeque::new();
        }
    }

    /// Makes the fresh messages wait for `written`, and lets out those that `durable` covers or that need no sync.
    pub fn release(
        &mut self,
        written: CommitNumber,
        durable: CommitNumber,
        out: &mut Vec<(PeerId, Envelope)>,
    ) {
        self.release_held(durable, |to, envelope| out.push((to, envelope)));
        for (to, envelope) in mem::take(&mut self.fresh) {
            if (is_synced(written, durable) || envelope.needs_no_sync())
                && self.held.iter().all(|(_, peer, _)| *peer != to)
            {
                out.push((to, envelope));
            } else {
                self.held.push_back((written, to, envelope));
            }
        }
    }
}
