//! The number of a format: one set of layouts, and of rules for replaying a log.
//!
//! A program speaks every format up to its newest. Three things have a format of their own, and each moves on at its
//! own time: a link when it is made, a data folder when its network is upgraded, and a shard's state at one position
//! of its log.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Format(pub u8);

impl Format {
    pub const FIRST: Self = Self(1);
    /// From here on, the log records the code that ran it, and the outcomes.
    pub const SECOND: Self = Self(2);
    pub const NEWEST: Self = Self::SECOND;

    pub fn is_known(self) -> bool {
        (Self::FIRST..=Self::NEWEST).contains(&self)
    }
}

impl Default for Format {
    fn default() -> Self {
        Self::FIRST
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
