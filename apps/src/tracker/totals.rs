//! What all trackers share beside the swarms: a secret, and the count that bounds their memory.

use serde::{Deserialize, Serialize};

/// The key of the actor that keeps the totals. A swarm's key is its info hash in hexadecimal.
pub(super) const KEY: &str = "census";

const MAX_SWARMS: i64 = 250_000;
const MAX_PLACES: i64 = 4_000_000;

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct TrackerTotals {
    /// Signs UDP connection ids. Empty until a tracker asks for it.
    pub(super) secret: String,
    pub(super) swarms: i64,
    /// The places for clients in all swarms. A swarm reserves a power of two, so it reports only now and then.
    pub(super) places: i64,
}

/// What the swarms may take more of. Trackers learn of the totals a second late, so the caps can be passed a little.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum TrackerCapacity {
    Plenty,
    NoMoreSwarms,
    NoMorePlaces,
}

impl TrackerTotals {
    pub(super) fn room(&self) -> TrackerCapacity {
        match (self.swarms < MAX_SWARMS, self.places < MAX_PLACES) {
            (_, false) => TrackerCapacity::NoMorePlaces,
            (false, true) => TrackerCapacity::NoMoreSwarms,
            (true, true) => TrackerCapacity::Plenty,
        }
    }
}
