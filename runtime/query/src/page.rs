//! A page of the actors of some shards.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::query::Paging;

/// A page ends before the item that would take it past this, unless that is its first.
pub const MAX_PAGE_BYTES: usize = 1_000_000;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct PartialPage {
    /// In the query's order.
    pub items: Vec<Item>,
    /// No actor up to and with this position is missing. `None` if none is missing at all.
    pub complete_to: Option<Bytes>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Item {
    pub position: Bytes,
    pub json: Bytes,
}

impl PartialPage {
    /// The result reaches only as far as both do, since an item beyond that might follow one that is missing.
    pub fn merge(&mut self, other: Self, paging: &Paging) {
        let ends = self.complete_to.take().into_iter().chain(other.complete_to);
        self.complete_to = ends.min_by(|one, other| paging.compare(one, other));
        self.items.extend(other.items);
        self.items.sort_by(|one, other| paging.compare(&one.position, &other.position));
        if let Some(end) = &self.complete_to {
            self.items.retain(|item| paging.compare(&item.position, end).is_le());
        }
        let mut bytes = 0;
        let fits = |item: &&Item| {
            bytes += item.json.len();
            bytes <= MAX_PAGE_BYTES
        };
        let count = self.items.iter().take(paging.limit).take_while(fits).count().max(1);
        if count < self.items.len() {
            self.items.truncate(count);
            self.complete_to = self.items.last().map(|item| item.position.clone());
        }
    }

    pub fn to_json(&self, paging: &Paging) -> Bytes {
        let items = Vec::from_iter(self.items.iter().map(|item| &item.json[..])).join(&b',');
        let next = serde_json::Value::from(self.complete_to.as_ref().map(|end| paging.cursor(end)));
        [br#"{"items":["#, &items[..], br#"],"next":"#, next.to_string().as_bytes(), b"}"].concat().into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pages_merge_in_any_order_and_never_pass_a_gap() {
        for seed in 0..200 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (is_descending, limit) = (rng.bool(), rng.usize(1..20));
            let paging = Paging { order: None, is_descending, limit, after: None, method: None };
            let mut all = Vec::from_iter((0..rng.u8(..30)).map(|byte| Bytes::from(vec![byte])));
            all.sort_by(|one, other| paging.compare(one, other));
            let mut pages = vec![PartialPage::default(); 4];
            for position in all.iter().cloned() {
                let page = &mut pages[rng.usize(..4)];
                if page.complete_to.is_none() {
                    page.complete_to = Some(position.clone()).filter(|_| rng.u8(..20) == 0);
                    page.items.push(Item { position, json: vec![0; rng.usize(..300_000)].into() });
                }
            }
            rng.shuffle(&mut pages);
            let mut page = PartialPage::default();
            pages.into_iter().for_each(|other| page.merge(other, &paging));
            assert!(page.items.len() <= limit && page.items.is_empty() == all.is_empty());
            all.retain(|it| page.complete_to.as_ref().is_none_or(|end| paging.compare(it, end).is_le()));
            assert!(page.items.iter().map(|item| &item.position).eq(&all), "seed {seed}");
        }
    }
}
