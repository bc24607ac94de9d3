//! Finds the matches for one page of a query, with bounded work.
//!
//! It goes through a source that is in the page's order, and stops when the page is full. Where matches are rare that
//! could take long, so after a while it looks for a condition that few actors meet, and sorts those.

use bytes::Bytes;
use momonga_query::{Paging, Scalar};

use crate::search::{Match, Records, Search, Source};

/// It looks for such a condition after this share of a task's steps, and a few more for each item.
const FIRST_STEPS_SHARE: usize = 64;
const FIRST_STEPS_PER_ITEM: usize = 8;

#[derive(Default)]
pub(crate) struct PageOfKeys {
    /// Each with its position.
    pub keys: Vec<(Bytes, String)>,
    /// As in [`momonga_query::PartialPage`].
    pub complete_to: Option<Bytes>,
    pub steps: usize,
}

fn position(value: Option<&Scalar>, key: &str) -> Bytes {
    [value.map_or(&[][..], Scalar::as_bytes), key.as_bytes()].concat().into()
}

pub(crate) fn find_page(search: &Search, paging: &Paging) -> PageOfKeys {
    let mut page = PageOfKeys::default();
    if let Some(matches) = search.match_candidates(&mut page.steps) {
        page.take_first(matches, paging);
        return page;
    }
    let source = ordered_source(search, paging);
    let mut records = search.records(&source, paging.is_descending);
    let first_steps = search.max_steps / FIRST_STEPS_SHARE + FIRST_STEPS_PER_ITEM * paging.limit;
    if !page.collect(search, (&source, &mut records), paging.limit, first_steps) {
        match search.match_few(&mut page.steps) {
            Some(matches) => page.take_first(matches, paging),
            None => _ = page.collect(search, (&source, &mut records), paging.limit, search.max_steps),
        }
    }
    page
}

fn ordered_source(search: &Search, paging: &Paging) -> Source {
    let Some(index) = search.main_index else {
        let equal = search.narrow_sources().into_iter().find(|source| matches!(source, Source::Equal(..)));
        return equal.unwrap_or_else(|| search.all_keys());
    };
    let left = paging.positions();
    Source::Entries(index, search.ranges_of(index).iter().filter_map(|it| it.intersection(&left)).collect())
}

impl PageOfKeys {
    /// Returns false if it has run out of steps first.
    fn collect(
        &mut self,
        search: &Search,
        (source, records): (&Source, &mut Records),
        limit: usize,
        max_steps: usize,
    ) -> bool {
        self.complete_to = None;
        for record in records {
            let is_match = search.test(source, &record, &mut self.steps).is_some();
            let position =
                || position(record.scalar.as_ref().filter(|_| search.main_index.is_some()), &record.key);
            if is_match && self.keys.len() == limit {
                self.complete_to = self.keys.last().map(|(position, _)| position.clone());
                break;
            }
            self.keys.extend(is_match.then(|| (position(), record.key.clone())));
            if self.steps >= max_steps {
                self.complete_to = Some(position());
                return false;
            }
        }
        true
    }

    fn take_first(&mut self, matches: Vec<Match>, paging: &Paging) {
        let placed = matches.into_iter().map(|Match { key, value }| (position(value.as_ref(), &key), key));
        let left = paging.positions();
        self.keys = placed.filter(|(position, _)| left.contains(position)).collect();
        self.keys.sort_by(|one, other| paging.compare(&one.0, &other.0));
        let has_more = self.keys.len() > paging.limit;
        self.keys.truncate(paging.limit);
        self.complete_to = self.keys.last().filter(|_| has_more).map(|(position, _)| position.clone());
    }
}
