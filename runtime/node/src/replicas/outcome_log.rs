//! A leader's trailers: it signs each entry with its build, and adds the digests of those that have run since the last.

use std::time::Duration;

use momonga_base::Time;
use momonga_executor::RanEntry;
use momonga_model::provenance::{Author, Control, EntryTrailer};

use super::unconfirmed::Unconfirmed;

/// Digests wait this long for another entry to carry them, before they get one of their own.
const LONGEST_WAIT: Duration = Duration::from_secs(1);
/// Until it has them, a member of another build can neither lead nor take a snapshot.
const LONGEST_WAIT_IF_MIXED: Duration = Duration::from_millis(20);

/// It lasts for one leadership.
#[derive(Default)]
pub struct OutcomeLog {
    /// `None` in format 1.
    pub author: Option<Author>,
    /// Some member has another build.
    pub is_mixed: bool,
    /// The digests of the entries below this position have been proposed.
    logged_to: u64,
    unlogged_since: Option<Time>,
}

impl OutcomeLog {
    pub fn has_unlogged(&self, unconfirmed: &Unconfirmed) -> bool {
        unconfirmed.entries().back().is_some_and(|last| last.position() >= self.logged_to)
    }

    /// For the next entry, which must then be logged.
    pub fn trailer(&mut self, unconfirmed: &Unconfirmed, control: Option<Control>) -> Option<EntryTrailer> {
        let author = self.author?;
        let unlogged = unconfirmed.entries().iter().filter(|entry| entry.position() >= self.logged_to);
        let digests: Vec<_> = unlogged.map(|RanEntry { digests, .. }| digests.clone()).collect();
        self.logged_to = digests.last().map_or(self.logged_to, |last| last.position + 1);
        self.unlogged_since = None;
        Some(EntryTrailer { author, digests, control })
    }

    /// When digests need an entry of their own. `is_urgent`: something waits for them.
    pub fn due(&mut self, now: Time, unconfirmed: &Unconfirmed, is_urgent: bool) -> Option<Time> {
        if self.author.is_none() || !self.has_unlogged(unconfirmed) {
            return None;
        }
        let since = *self.unlogged_since.get_or_insert(now);
        Some(match is_urgent || unconfirmed.holds_results() {
            true => now,
            false => since + if self.is_mixed { LONGEST_WAIT_IF_MIXED } else { LONGEST_WAIT },
        })
    }
}
