//! The entries that have run here and are not yet confirmed, and the results that wait for them.
//!
//! An outcome may be told only once its digest is where other code will find it: in the log, or in the file of the run
//! that the entry names. That goes for replies, for reads of the state, and for the jobs that it has.

use std::collections::VecDeque;

use momonga_consensus::Entry;
use momonga_executor::{Jobs, RanEntry};
use momonga_model::{call::CallerId, entry, provenance::EntryDigests, shard_request::Answer};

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

    /// The first entry that a snapshot must not yet have: its outcome here may not be the one that gets confirmed.
    ///
    /// That is also so for this build's own entry, if another has run it otherwise, and has said so in `unapplied`.
    pub fn first_unsettled<'a>(&self, unapplied: impl Iterator<Item = &'a Entry>) -> Option<u64> {
        let trailers = unapplied.take_while(|_| !self.entries.is_empty()).filter_map(|entry| match entry {
            Entry::Data(bytes) => entry::decode(bytes).ok()?.1,
            Entry::Stop(_) => None,
        });
        let is_disputed = |logged: &EntryDigests| {
            let own = self.entries.binary_search_by_key(&logged.position, RanEntry::position);
            own.map(|at| &self.entries[at].digests)
                .is_ok_and(|own| own.build != logged.build && own.turns != logged.turns)
        };
        let disputed = trailers.flat_map(|trailer| trailer.digests).filter(is_disputed).map(|it| it.position);
        disputed.filter(|position| *position >= self.verified_below).chain(self.first_foreign()).min()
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

#[cfg(test)]
mod tests {
    use momonga_base::codec;
    use momonga_model::{
        entry::EntryData,
        program::Build,
        provenance::{Author, EntryTrailer},
    };

    use super::*;

    /// A build ran an entry that was never acknowledged, logged its outcome, and gave way to the entry's own build.
    #[test]
    fn an_own_entry_is_unsettled_while_another_builds_outcome_of_it_waits_in_the_log() {
        let [own, other] = [1, 2].map(|build| Author { build: Build(build), acknowledger: None });
        let digests =
            |by: Author, turn| EntryDigests { position: 27, build: by.build, turns: [turn][..].into() };
        let mut unconfirmed = Unconfirmed::default();
        unconfirmed.advance(&[RanEntry { author: own, digests: digests(own, 5) }], 0);
        for (turn, unsettled) in [(5, None), (6, Some(27))] {
            let data = EntryData { stamp: 0, elapsed: 0, inputs: Vec::new(), writes: Vec::new() };
            let trailer = EntryTrailer { author: other, digests: vec![digests(other, turn)], control: None };
            let entry = Entry::Data(codec::encode(&(data, trailer)).into());
            assert_eq!(unconfirmed.first_unsettled([&entry].into_iter()), unsettled);
        }
    }
}
