//! What the bottom ring needs from the upper levels to mend itself.
//!
//! The levels are built on the ring, so the ring sees them only through this trait.

use momonga_base::Time;

use crate::key::{Key, KeyPlace, Side};

/// What the holder of a key last said of it.
#[derive(Clone, Copy, PartialEq)]
pub enum LinkStatus {
    Unknown,
    Present { points_back: bool },
    Missing { since: Time, checked: Time },
}

pub trait Hints {
    /// What the holder of `link` last told our `key` about it.
    fn link_status(&self, key: &KeyPlace, side: Side, link: &KeyPlace) -> LinkStatus;

    /// Every other peer's key that our `key` knows of on one side.
    fn known(&self, key: &KeyPlace, side: Side) -> &[Key];
}
