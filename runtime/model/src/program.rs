//! What a peer says of the program that it runs, whenever it makes or accepts a link.

use std::sync::Arc;

use momonga_base::Format;
use serde::{Deserialize, Serialize};

/// The version of Momonga in this program.
pub const RELEASE: &str = env!("CARGO_PKG_VERSION");

/// Tells programs apart: a digest of the executable, and of the actors that it has given its peer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Build(pub u64);

impl Build {
    /// Stands for every build, where the outcomes of the code are part of the format.
    pub const ANY: Self = Self(0);
}

impl std::fmt::Display for Build {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:08x}", self.0 >> 32)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Program {
    pub release: Arc<str>,
    /// `None` for the first release, which does not say.
    pub build: Option<Build>,
    /// The newest format that it speaks.
    pub speaks: Format,
    /// The format of its data folder. It has no links with a program that speaks only older ones.
    pub folder: Format,
    /// Where it serves clients, if it does.
    pub url: Option<Arc<str>>,
}

impl Program {
    /// The only release that says nothing of itself.
    pub fn first_release() -> Self {
        Self { release: "0.1.0".into(), build: None, speaks: Format::FIRST, folder: Format::FIRST, url: None }
    }

    /// Whether each of the two can read what the other may send.
    pub fn can_link_with(&self, other: &Self) -> bool {
        self.speaks >= other.folder && other.speaks >= self.folder
    }
}
