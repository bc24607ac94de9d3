//! The entries that have run here, and whose digests the log has yet to bring.
//!
//! They are part of a snapshot. So a member that has restarted, or has loaded another's state, still compares them.

use std::collections::VecDeque;

use momonga_base::planted;
use momonga_model::{
    program::Build,
    provenance::{Author, EntryDigests, Obstacle, ObstacleCause, PeerRun},
};
use serde::{Deserialize, Serialize};

use crate::trace::{TurnDigest, TurnTrace};

#[derive(Default)]
pub(crate) struct Unconfirmed {
    /// Every entry below this position is confirmed.
    pub confirmed: u64,
    entries: VecDeque<(RanEntry, Vec<TurnTrace>)>,
}

/// An entry that has had turns.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RanEntry {
    pub author: Author,
    pub digests: EntryDigests,
}

impl RanEntry {
    pub(crate) fn new(position: u64, author: Author, build: Build, traces: &[TurnTrace]) -> Self {
        Self {
            author,
            digests: EntryDigests {
                position,
                build,
                turns: traces.iter().map(|trace| trace.digest.pack()).collect(),
            },
        }
    }

    /// Whether `run` may reply to it before its digests are logged, which they are below `confirmed`.
    pub fn is_acknowledged_by(&self, run: PeerRun, confirmed: u64) -> bool {
        self.author.acknowledger == Some(run) && self.position() >= confirmed
    }

    pub fn position(&self) -> u64 {
        self.digests.position
    }

    /// Whether another build than its author's has run it, and so may have done something else.
    pub fn is_foreign(&self) -> bool {
        self.digests.build != self.author.build
    }
}

impl Unconfirmed {
    pub fn push(&mut self, entry: RanEntry, traces: Vec<TurnTrace>) {
        self.entries.push_back((entry, traces));
    }

    pub fn iter(&self) -> impl Iterator<Item = &(RanEntry, Vec<TurnTrace>)> {
        self.entries.iter()
    }

    /// Fails if the oldest entry here has had another outcome than the one that is logged.
    pub fn confirm(&mut self, logged: &EntryDigests) -> Result<(), Obstacle> {
        if logged.position < self.confirmed {
            return Ok(());
        }
        self.confirmed = logged.position.saturating_add(1);
        let Some((RanEntry { digests: own, .. }, traces)) = self.entries.pop_front() else {
            let cause = ObstacleCause::Diverged { turn: None, builds_differ: true };
            return Err(Obstacle { position: logged.position, cause });
        };
        let differs = |(own, logged): (&TurnTrace, &u64)| own.digest.contradicts(TurnDigest::unpack(*logged));
        let first_difference = match own.position == logged.position {
            true if own.turns == logged.turns || planted("ignore-the-logged-outcomes") => return Ok(()),
            true => traces.iter().zip(&logged.turns).position(differs),
            false => Some(0),
        };
        if first_difference.is_none() && own.turns.len() == logged.turns.len() {
            return Ok(());
        }
        let trace = first_difference.map_or(traces.last(), |index| traces.get(index));
        let turn = trace.filter(|it| !it.method.is_empty()).map(|it| (it.key.clone(), it.method.clone()));
        let cause = ObstacleCause::Diverged { turn, builds_differ: own.build != logged.build };
        Err(Obstacle { position: own.position.min(logged.position), cause })
    }

    /// Takes the entries below `position` as they have run here.
    pub fn accept(&mut self, position: u64) {
        self.entries.retain(|(entry, _)| entry.position() >= position);
        self.confirmed = self.confirmed.max(position);
    }
}
