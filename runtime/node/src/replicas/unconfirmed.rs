//! The entries that have run here and are not yet confirmed, and the results that wait for them.
//!
//! An outcome may be told only once its digest is where other code will find it: in the log, or in the file of the run
//! that the entry names. That goes for replies, for reads of the state, and for the jobs that it has.

use std::collections::VecDeque;

use momonga_executor::{Jobs, RanEntry};
use momonga_model::{call::CallerId, shard_request::Answer};

#[derive(Default)]
pub struct Unconfirmed {
    entries: VecDeque<RanEntry>,
    confirmed: u64,
    /// The entries below this have been compared with their digests before, although those lie further on in the log.
    pub verified_below: u64,
    /// Each waits until the entries below its position are confirmed, and behind those before it.
    held: VecDeque<(u64, Results)>,
}

/// What the executor has for the world outside.
#[derive(Default)]
pub struct Results {
    pub answers: Vec<(CallerId, Answer)>,
    pub jobs: Jobs,
}

impl Unconfirmed {
    pub fn entries(&self) -> &VecDeque<RanEntry> {
        &self.entries
    }

    pub fn advance(&mut self, ran: &[RanEntry], confirmed: u64) {
        self.entries.extend(ran.iter().cloned());
        while self.entries.pop_front_if(|entry| entry.position() < confirmed).is_some() {}
        self.confirmed = confirmed;
    }

    /// Those that another build than their author's has run, and that have not been compared.
    pub fn foreign(&self) -> impl Iterator<Item = &RanEntry> {
        self.entries.iter().filter(|entry| entry.is_foreign() && entry.position() >= self.verified_below)
    }

    pub fn first_foreign(&self) -> Option<u64> {
        self.foreign().next().map(RanEntry::position)
    }

    /// The position just past the last entry that matches, or zero.
    pub fn end_of(&self, matches: impl Fn(&RanEntry) -> bool) -> u64 {
        self.entries.iter().rfind(|entry| matches(entry)).map_or(0, |entry| entry.position() + 1)
    }

    /// Returns the results if they need not wait for the entries below `until`.
    pub fn hold(&mut self, until: u64, results: Results) -> Option<Results> {
        if until <= self.confirmed && self.held.is_empty() {
            return Some(results);
        }
        if !results.answers.is_empty() || !results.jobs.is_empty() {
            self.held.push_back((until, results));
        }
        None
    }

    pub fn holds_results(&self) -> bool {
        !self.held.is_empty()
    }

    pub fn poll_released(&mut self) -> Option<Results> {
        self.held.pop_front_if(|(until, _)| *until <= self.confirmed).map(|(_, results)| results)
    }

    /// Their callers ask again.
    pub fn drop_results(&mut self) {
        self.held.clear();
    }
}
