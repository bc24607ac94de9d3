//! Names the parts of a key's routing table, so that a query asks, and a change tells, only what matters.

use std::ops::BitOr;

use momonga_base::PeerId;
use serde::{Deserialize, Serialize};

use crate::key::{TOP_LEVEL, shared_digits};

/// How many distinct peers next to a key are known, so that the ring survives their crashes.
pub const BACKUPS: usize = 4;

/// The parts of a table that a question is about, or that a change touches.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct TableParts(u64);

impl TableParts {
    pub const NONE: Self = Self(0);
    pub const ALL: Self = Self(u64::MAX);
    /// The right link. Only a neighbour on the ring asks about it.
    pub const RING: Self = Self(1 << 63);
    /// The nearest keys of [`BACKUPS`] distinct peers.
    pub const NEAREST: Self = Self(1 << 62);
    /// Whether the table is still being found out.
    pub const PROGRESS: Self = Self(1 << 61);
    pub const EVERY_BRANCH: Self = Self::branches(0, TOP_LEVEL);

    /// The branches of these levels, both included. The branch of level `i` is the nearest key
    /// that is in our list on level `i` but not on level `i + 1`.
    pub const fn branches(lowest: u32, highest: u32) -> Self {
        Self((u64::MAX << lowest) & (u64::MAX >> (63 - highest)))
    }

    pub fn branch(a: PeerId, b: PeerId) -> Self {
        Self(1 << shared_digits(a, b))
    }

    pub fn meets(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl BitOr for TableParts {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}
