//! Holds a replica's messages until the writes that they depend on are synced.

use std::collections::VecDeque;

use momonga_base::{PeerId, planted};

use crate::{Envelope, wal::Batch};

/// With so many held, the disk has stopped, and questions that will be asked again are dropped.
const MANY: usize = 256;

#[derive(Default)]
pub(crate) struct Outbox {
    /// Sent since the log was last written, so their batch is not yet known.
    fresh: Vec<(PeerId, Envelope)>,
    held: VecDeque<(Batch, PeerId, Envelope)>,
}

impl Outbox {
    pub fn push(&mut self, to: PeerId, envelope: Envelope) {
        if self.held.len() < MANY || !envelope.is_repeated() {
            self.fresh.push((to, envelope));
        }
    }

    /// Makes the fresh messages wait for `written`, and lets out, in order, those that `durable` covers.
    pub fn release(&mut self, written: Batch, durable: Batch, out: &mut Vec<(PeerId, Envelope)>) {
        self.held.extend(self.fresh.drain(..).map(|(to, envelope)| (written, to, envelope)));
        let ready =
            self.held.partition_point(|(batch, ..)| *batch <= durable || planted("acknowledge-before-sync"));
        out.extend(self.held.drain(..ready).map(|(_, to, envelope)| (to, envelope)));
    }
}
