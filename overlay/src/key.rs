//! Keys, their order, and membership vectors.

use std::{cmp::Ordering, sync::Arc};

use momonga_base::{Contact, PeerId, Zone};
use serde::{Deserialize, Serialize};

use crate::KeyName;

/// Leaves room for a few flags beside one bit per level in a `u64`.
pub const TOP_LEVEL: u32 = 59;

/// How many leading digits the membership vectors of two peers share, which is the highest level
/// on which their keys are in one list.
pub fn shared_digits(a: PeerId, b: PeerId) -> u32 {
    (membership_vector(a) ^ membership_vector(b)).leading_zeros().min(TOP_LEVEL)
}

/// The SplitMix64 mixer, so that levels are independent of the order of ids.
fn membership_vector(peer: PeerId) -> u64 {
    let mut bits = peer.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

/// A point in the order of keys. The incarnation is part of it, so a link to a peer's former run
/// is a link to a dead key and is never mistaken for its successor.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct KeyPlace {
    pub name: KeyName,
    pub peer: PeerId,
    pub incarnation: u64,
}

impl KeyPlace {
    /// At or below every key with this name.
    pub fn start_of(name: KeyName) -> Self {
        Self { name, peer: PeerId(0), incarnation: 0 }
    }

    /// The least place above every key with this name.
    pub fn end_of(name: &KeyName) -> Self {
        Self::start_of([name.as_ref(), &[0]].concat().into())
    }

    pub fn just_after(&self) -> Self {
        Self { incarnation: self.incarnation.saturating_add(1), ..self.clone() }
    }

    /// Whether this lies strictly inside the arc that runs right from `from` to `to`. The arc from
    /// a place to itself is the whole ring.
    pub fn is_between(&self, from: &Self, to: &Self) -> bool {
        if from < to { from < self && self < to } else { from < self || self < to }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Key {
    pub place: KeyPlace,
    address: Arc<str>,
    zone: Zone,
}

impl Key {
    pub fn new(name: KeyName, holder: &Contact) -> Self {
        let place = KeyPlace { name, peer: holder.id, incarnation: holder.incarnation };
        Self { place, address: holder.address.clone(), zone: holder.zone.clone() }
    }

    pub fn holder(&self) -> Contact {
        let KeyPlace { peer: id, incarnation, .. } = self.place;
        Contact { id, incarnation, address: self.address.clone(), zone: self.zone.clone() }
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.place == other.place
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Side {
    Left,
    Right,
}

impl Side {
    pub const BOTH: [Self; 2] = [Self::Left, Self::Right];

    /// The order in which a walk to this side meets two places, without wrapping round.
    pub fn order(self, a: &KeyPlace, b: &KeyPlace) -> Ordering {
        match self {
            Self::Left => b.cmp(a),
            Self::Right => a.cmp(b),
        }
    }

    /// Whether a walk to this side meets `place` after `from` and before `until`.
    pub fn spans(self, from: &KeyPlace, place: &KeyPlace, until: Option<&KeyPlace>) -> bool {
        self.order(from, place).is_lt() && until.is_none_or(|until| self.order(place, until).is_lt())
    }

    /// Whether a walk round the ring from `from` to this side meets `a` before `b`.
    pub fn is_nearer(self, from: &KeyPlace, a: &KeyPlace, b: &KeyPlace) -> bool {
        match self {
            Self::Left => a.is_between(b, from),
            Self::Right => a.is_between(from, b),
        }
    }
}
