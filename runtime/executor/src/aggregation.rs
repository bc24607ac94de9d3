//! Adds up a shard's actors as they were at one moment, in as many tasks as that takes. Calls go on between those.

use std::collections::VecDeque;

use momonga_model::{Error, error::ErrorExt, query::PartialAnswer};
use momonga_query::Goal;

use crate::search::{Records, Search, Source};

/// For one shard.
const MAX_AGGREGATIONS: usize = 32;
/// One keeps files alive, so it is dropped once its query seems to have been given up.
const ABANDONED_AFTER_MILLIS: u64 = 10_000;

#[derive(Default)]
pub(crate) struct Aggregations(VecDeque<Aggregation>);

pub(crate) struct Aggregation {
    id: u64,
    last_used: u64,
    /// Whether it is for [`Goal::Values`].
    wants_values: bool,
    search: Search,
    source: Source,
    records: Records,
    answer: PartialAnswer,
}

impl Aggregation {
    /// `answer` is empty so far.
    pub fn new(id: u64, search: Search, goal: &Goal, mut answer: PartialAnswer, steps: &mut usize) -> Self {
        let mut sources = search.narrow_sources();
        let few = search
            .match_candidates(steps)
            .or_else(|| (sources.len() > 1).then(|| search.match_few(steps))?);
        sources.extend(search.main_index.map(|index| Source::Entries(index, search.ranges_of(index))));
        let source = sources.into_iter().next().unwrap_or_else(|| search.all_keys());
        let records = match few {
            Some(matches) => {
                matches.iter().for_each(|found| answer.totals.add(&found.key, found.value.as_ref()));
                Box::new(std::iter::empty())
            }
            None => search.records(&source, false),
        };
        Self {
            id,
            last_used: 0,
            wants_values: matches!(goal, Goal::Values(_)),
            search,
            source,
            records,
            answer,
        }
    }

    /// Returns whether it has ended.
    fn advance(&mut self, steps: &mut usize) -> bool {
        let limit = *steps + self.search.max_steps;
        while *steps < limit {
            let Some(record) = self.records.next() else { return true };
            if self.wants_values {
                record.into_live_scalar(steps).iter().for_each(|scalar| self.answer.values.insert(scalar));
            } else if let Some(found) = self.search.test(&self.source, &record, steps) {
                self.answer.totals.add(&found.key, found.value.as_ref());
            }
        }
        false
    }
}

impl Aggregations {
    pub fn expire(&mut self, unix_millis: u64) {
        self.0.retain(|it| unix_millis.saturating_sub(it.last_used) < ABANDONED_AFTER_MILLIS);
    }

    pub fn take(&mut self, id: u64) -> Option<Aggregation> {
        self.0.remove(self.0.iter().position(|it| it.id == id)?)
    }

    /// Returns its answer, or else keeps it.
    pub fn advance(
        &mut self,
        mut aggregation: Aggregation,
        unix_millis: u64,
        steps: &mut usize,
    ) -> Result<Option<PartialAnswer>, Error> {
        if aggregation.advance(steps) {
            return Ok(Some(aggregation.answer));
        }
        if self.0.len() >= MAX_AGGREGATIONS {
            return Err(Error::overloaded("it has too many aggregates under way"));
        }
        self.0.push_back(Aggregation { last_used: unix_millis, ..aggregation });
        Ok(None)
    }
}
