//! A plain model of the catalog, and the checks of queries against it.
//!
//! Each shard answers at its own moment. So a product that is written during a query may be seen in any state that it
//! has had meanwhile. All others must be seen exactly.

use std::{collections::BTreeMap, time::Duration};

use momonga::Totals;
use serde::{Deserialize, Serialize};

pub(super) const TAGS: [&str; 4] = ["new", "red", "sale", "used"];
pub(super) const WORDS: [&str; 4] = ["Oak", "table", "tablet", "Öl"];

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Sheet {
    pub price: Option<i64>,
    pub tags: Vec<String>,
    pub title: String,
}

#[derive(Debug, Default)]
pub(super) struct Search {
    pub prefix: &'static str,
    pub criteria: Vec<Criterion>,
    /// For a listing. `None` sorts by key.
    pub by_price_descending: Option<bool>,
}

#[derive(Debug)]
pub(super) enum Criterion {
    Price(i64),
    PriceNot(i64),
    PriceIn([i64; 3]),
    PriceBetween(i64, i64),
    AllTags(Vec<&'static str>),
    AnyTag(Vec<&'static str>),
    Contains(&'static str),
    Phrase([&'static str; 2]),
}

/// By key: each state that a product has been given, and when that was acknowledged.
#[derive(Default)]
pub(super) struct History(BTreeMap<String, Vec<(Option<Sheet>, Duration)>>);

impl Search {
    pub fn draw(random: impl Fn(u64) -> u64, has_indexes: bool) -> Self {
        let pick = |words: &[&'static str]| words[random(words.len() as u64) as usize];
        let price = || random(12) as i64 - 2;
        let criteria = [
            Criterion::Price(price()),
            Criterion::PriceNot(price()),
            Criterion::PriceIn([price(), price(), price()]),
            Criterion::PriceBetween(price() - 3, price() + 3),
            Criterion::AllTags((0..=random(2)).map(|_| pick(&TAGS)).collect()),
            Criterion::AnyTag(vec![pick(&TAGS), pick(&TAGS)]),
            Criterion::Contains(pick(&["OAK T", "let", "öl", "e t"])),
            Criterion::Phrase([pick(&WORDS), pick(&WORDS)]),
        ];
        Self {
            prefix: pick(&["", "", "", "eu/", "z/1", "V"]),
            criteria: criteria.into_iter().filter(|_| has_indexes && random(7) == 0).collect(),
            by_price_descending: (has_indexes && random(2) == 0).then(|| random(2) == 0),
        }
    }

    pub fn has_text(&self) -> bool {
        self.criteria
            .iter()
            .any(|criterion| matches!(criterion, Criterion::Contains(_) | Criterion::Phrase(_)))
    }

    fn matches(&self, key: &str, sheet: &Sheet) -> bool {
        let has = |tag: &&str| sheet.tags.iter().any(|own| own == tag);
        let holds = |criterion: &Criterion| match criterion {
            Criterion::Price(wanted) => sheet.price == Some(*wanted),
            Criterion::PriceNot(other) => sheet.price.is_some_and(|price| price != *other),
            Criterion::PriceIn(prices) => sheet.price.is_some_and(|price| prices.contains(&price)),
            Criterion::PriceBetween(low, high) => {
                sheet.price.is_some_and(|price| (*low..*high).contains(&price))
            }
            Criterion::AllTags(tags) => tags.iter().all(has),
            Criterion::AnyTag(tags) => tags.iter().any(has),
            Criterion::Contains(part) => sheet.title.to_lowercase().contains(&part.to_lowercase()),
            Criterion::Phrase([first, second]) => {
                format!(" {} ", sheet.title).contains(&format!(" {first} {second} "))
            }
        };
        key.starts_with(self.prefix) && self.criteria.iter().all(holds)
    }
}

impl History {
    pub fn begin(&mut self, key: &str, sheet: Option<Sheet>) {
        self.0
            .entry(key.to_owned())
            .or_insert_with(|| vec![(None, Duration::ZERO)])
            .push((sheet, Duration::MAX));
    }

    pub fn end(&mut self, key: &str, now: Duration) {
        self.0
            .get_mut(key)
            .and_then(|states| states.last_mut())
            .into_iter()
            .for_each(|(_, ended)| *ended = now);
    }

    /// For each product, what a search that has just ended may have found of it. `None` stands for not finding it.
    fn findings<'a>(
        &'a self,
        search: &'a Search,
        began: Duration,
        needs_price: bool,
    ) -> impl Iterator<Item = (&'a str, Vec<Option<&'a Sheet>>)> {
        self.0.iter().map(move |(key, states)| {
            let first = states.iter().rposition(|(_, ended)| *ended < began).unwrap_or(0);
            let is_found =
                |sheet: &&Sheet| search.matches(key, sheet) && (sheet.price.is_some() || !needs_price);
            (key.as_str(), states[first..].iter().map(|(sheet, _)| sheet.as_ref().filter(is_found)).collect())
        })
    }

    /// `found` has all pages. A product whose price changes between two may be on both, or on neither.
    pub fn check_listing(
        &self,
        search: &Search,
        began: Duration,
        found: &[(String, Option<Sheet>)],
    ) -> Result<(), String> {
        let position = |(key, sheet): &(String, Option<Sheet>)| {
            (search.by_price_descending.and(sheet.as_ref()).map(|sheet| sheet.price), key.clone())
        };
        let is_descending = search.by_price_descending == Some(true);
        if !found
            .iter()
            .map(position)
            .is_sorted_by(|one, next| if is_descending { one > next } else { one < next })
        {
            return Err(format!("a listing is out of order, or has an item twice: {found:?}"));
        }
        let findings =
            BTreeMap::from_iter(self.findings(search, began, search.by_price_descending.is_some()));
        for (key, sheet) in found {
            if sheet.is_none() || findings.get(key.as_str()).is_none_or(|it| !it.contains(&sheet.as_ref())) {
                return Err(format!("a query found {key} as {sheet:?}, which it should not have"));
            }
        }
        let is_certain = |states: &[Option<&Sheet>]| {
            let stays = |sheet: &Sheet| {
                search.by_price_descending.is_none() || states[0].is_some_and(|it| it.price == sheet.price)
            };
            states.iter().all(|state| state.is_some_and(stays))
        };
        let missed =
            findings.iter().find(|(key, states)| is_certain(states) && found.iter().all(|it| it.0 != **key));
        missed.map_or(Ok(()), |(key, _)| Err(format!("a query missed {key}")))
    }

    pub fn check_count(&self, search: &Search, began: Duration, count: u64) -> Result<(), String> {
        self.check_sum("count", (search, began, false), |_| 1, count as i64)
    }

    pub fn check_totals(&self, search: &Search, began: Duration, totals: &Totals<i64>) -> Result<(), String> {
        self.check_sum("count", (search, began, true), |_| 1, totals.count as i64)?;
        let sum = totals.sum.as_i64().unwrap_or(i64::MAX);
        self.check_sum("sum", (search, began, true), |sheet| sheet.price.unwrap_or(0), sum)?;
        for (extreme, sign) in [(&totals.min, -1), (&totals.max, 1)] {
            let claimed = extreme.as_ref().map(|it| (sign * it.value, it.key.as_str()));
            let mut is_possible = claimed.is_none();
            for (key, states) in self.findings(search, began, true) {
                let mut prices = states.iter().map(|state| Some(sign * (*state)?.price?));
                is_possible |= prices.clone().any(|price| price.map(|price| (price, key)) == claimed);
                if prices.all(|price| price > claimed.map(|(price, _)| price)) {
                    return Err(format!("an aggregate has {extreme:?} as an extreme, which {key} is beyond"));
                }
            }
            if !is_possible {
                return Err(format!("an aggregate has {extreme:?} as an extreme, which no product had"));
            }
        }
        Ok(())
    }

    fn check_sum(
        &self,
        what: &str,
        (search, began, needs_price): (&Search, Duration, bool),
        term: fn(&Sheet) -> i64,
        sum: i64,
    ) -> Result<(), String> {
        let (mut least, mut most) = (0, 0);
        for (_, states) in self.findings(search, began, needs_price) {
            let terms = states.iter().map(|state| state.map_or(0, term));
            (least, most) = (least + terms.clone().min().unwrap_or(0), most + terms.max().unwrap_or(0));
        }
        if (least..=most).contains(&sum) {
            Ok(())
        } else {
            Err(format!("a {what} is {sum}, and should be {least} to {most}"))
        }
    }

    /// Of the products that exist.
    pub fn priced_and_unpriced(&self) -> (u64, u64) {
        let sheets = self.0.values().filter_map(|states| states.last()?.0.as_ref());
        let priced = sheets.clone().filter(|sheet| sheet.price.is_some()).count() as u64;
        (priced, sheets.count() as u64 - priced)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sheet(price: i64) -> Option<Sheet> {
        Some(Sheet { price: Some(price), tags: Vec::new(), title: String::new() })
    }

    #[test]
    fn only_a_product_that_is_being_written_may_be_seen_either_way() {
        let (mut history, all, began) = (History::default(), Search::default(), Duration::from_secs(2));
        for (key, price) in [("a", 1), ("a", 2), ("b", 3)] {
            history.begin(key, sheet(price));
            history.end(key, Duration::from_secs(1));
        }
        history.begin("b", None);
        let accepts = |found: &[(&str, i64)]| {
            let found = Vec::from_iter(found.iter().map(|(key, price)| ((*key).to_owned(), sheet(*price))));
            history.check_listing(&all, began, &found).is_ok()
        };
        assert!(accepts(&[("a", 2)]) && accepts(&[("a", 2), ("b", 3)]));
        for found in
            [&[][..], &[("a", 1)], &[("b", 3), ("a", 2)], &[("a", 2), ("a", 2)], &[("a", 2), ("c", 1)]]
        {
            assert!(!accepts(found), "{found:?}");
        }
        assert_eq!(
            [0, 1, 2, 3].map(|count| history.check_count(&all, began, count).is_ok()),
            [false, true, true, false]
        );
    }
}
