//! The peers that have lately called a replica or asked for it.
//!
//! They are told when it gains or loses the leadership, so that they need not wait for a timeout to find out.

use std::{collections::BTreeSet, mem};

use momonga_base::PeerId;

const MAX_PEERS: usize = 256;

#[derive(Default)]
pub struct Audience(BTreeSet<PeerId>);

impl Audience {
    pub fn add(&mut self, peer: PeerId) {
        if self.0.insert(peer) && self.0.len() > MAX_PEERS {
            // Those that still call come back, and the others would find out by asking.
            self.0 = BTreeSet::from([peer]);
        }
    }

    pub fn take(&mut self) -> BTreeSet<PeerId> {
        mem::take(&mut self.0)
    }
}
