//! What a log of format 2 says of the code that ran it: the methods, the build behind each entry, and the outcomes.
//!
//! A member rebuilds its state by running the log again. With these it can tell whether its code gives each call the
//! outcome that was acknowledged.

use std::{collections::BTreeMap, sync::Arc};

use compact_str::CompactString;
use momonga_base::{Format, PeerId};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::{code::Code, program::Build};

/// It follows the [`EntryData`](crate::entry::EntryData) in an entry.
#[derive(Debug, Serialize, Deserialize)]
pub struct EntryTrailer {
    pub author: Author,
    /// Of earlier entries, in order. The first digests that are logged for an entry *confirm* it.
    pub digests: Vec<EntryDigests>,
    /// If set, the entry has no other content, runs no actor, and lets no time pass.
    pub control: Option<Control>,
}

/// The leader that logged an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Author {
    pub build: Build,
    /// This run may reply before the entry is confirmed, once it has the digests in a file. No other does.
    pub acknowledger: Option<PeerRun>,
}

/// One run of one peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PeerRun {
    pub peer: PeerId,
    pub incarnation: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Control {
    /// It only carries digests.
    Confirm,
    /// From here on the state has this format, and these methods. A module's methods are in the log already.
    Switch { format: Format, methods: Option<Arc<MethodList>> },
    /// The author has run the entries before this one with its own code, whatever the log says of them. Its state is
    /// the true one, and every other member must take its snapshot.
    Replayed,
    /// Members of another build are about to take over, with these methods.
    HandOver { methods: Option<Arc<MethodList>> },
}

/// What the turns of one entry did. An entry without turns has none.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EntryDigests {
    pub position: u64,
    /// The build that ran them.
    pub build: Build,
    /// Where there are many shards, most entries have only one.
    pub turns: SmallVec<[u64; 2]>,
}

/// The methods of one version of a native actor, each with its fingerprint.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MethodList {
    pub version: u32,
    pub fingerprints: BTreeMap<CompactString, u64>,
}

impl MethodList {
    pub fn of(version: u32, code: &Code) -> Self {
        let fingerprints = code.methods.iter().map(|it| (it.name.clone(), it.fingerprint)).collect();
        Self { version, fingerprints }
    }

    /// The methods of `logged` that are missing here, or differ.
    pub fn changes<'a>(&'a self, logged: &'a Self) -> impl Iterator<Item = &'a CompactString> {
        let differs =
            |(name, fingerprint): &(&CompactString, &u64)| self.fingerprints.get(*name) != Some(fingerprint);
        logged.fingerprints.iter().filter(differs).map(|(name, _)| name)
    }

    /// Whether code with these methods can run a log that names those. It may have more.
    pub fn covers(&self, logged: &Self) -> bool {
        self.version == logged.version && self.changes(logged).next().is_none()
    }
}

/// Where and why a member has stopped running a log.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Obstacle {
    /// Its state is sound only for the entries below this.
    pub position: u64,
    pub cause: ObstacleCause,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ObstacleCause {
    /// The entry may run a method that the member's program has changed or dropped.
    ChangedMethod {
        method: CompactString,
        /// A client calls it there. Otherwise the entry has timers or messages, which could run any.
        is_called: bool,
    },
    /// The member's outcome is not the logged one.
    Diverged {
        /// The actor's key and the method. `None` if it is the state of all actors at an upgrade that differs.
        turn: Option<(CompactString, CompactString)>,
        builds_differ: bool,
    },
    /// The entry is another member's [`Control::Replayed`].
    Replayed,
    /// The entry is a [`Control::HandOver`], and the member has run writes to large actors that may have had no digest.
    /// Or the member is stopping, and has never learned the entry's acknowledged outcome.
    Unchecked,
}
