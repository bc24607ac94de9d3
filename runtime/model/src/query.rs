//! A query on its way from a client to its peer, and the answers of the shards.

use std::time::Duration;

use bytes::Bytes;
use momonga_base::codec;
use momonga_query::{BloomFilter, Paging, PartialPage, PartialTotals, Query};
use serde::{Deserialize, Serialize};

use crate::{
    error::{Error, ErrorExt},
    limits,
    shard_map::ShardRange,
};

/// A query as JSON, for programs that do not have the actor's type.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct JsonQuery {
    /// The service's name.
    pub service: String,
    /// A JSON object, as `POST /v1/query/{service}` takes it, or nothing.
    pub query: Bytes,
    /// How long to keep trying: 5 seconds unless set, and 5 minutes at most.
    pub timeout: Duration,
    /// Lets any member answer for its shard, with no majority, from a state that may be old.
    pub stale: bool,
}

impl JsonQuery {
    /// With the default timeout, and not stale.
    pub fn new(service: impl Into<String>, query: impl Into<Bytes>) -> Self {
        Self { service: service.into(), query: query.into(), timeout: limits::DEFAULT_TIMEOUT, stale: false }
    }
}

/// A query that has been checked.
pub struct ServiceQuery {
    pub service: String,
    pub query: Query,
    pub timeout: Duration,
    pub is_stale: bool,
}

impl ServiceQuery {
    pub fn parse(JsonQuery { service, query, timeout, stale }: JsonQuery) -> Result<Self, Error> {
        limits::check_service_name(&service).and(limits::check_timeout(timeout))?;
        let query = Query::parse(limits::tidy_json(&query)).map_err(Error::bad_request)?;
        Ok(Self { service, query, timeout, is_stale: stale })
    }
}

/// The answer of some shards. A shard that replies with none is to be asked again under the same id.
#[derive(Default, Serialize, Deserialize)]
pub struct PartialAnswer {
    /// The shard keys that it is for. They are in order, and none touches the next.
    pub covered: Vec<ShardRange>,
    /// A digest of the definitions of the indexes that it has used, if it has asked any shard.
    pub indexes: Option<u32>,
    /// Of these three, only the one for the query's goal is used.
    pub page: PartialPage,
    pub totals: PartialTotals,
    pub values: BloomFilter,
}

impl PartialAnswer {
    /// Returns false, and changes nothing, if the two have keys in common, or have used different indexes.
    pub fn merge(&mut self, other: Self, paging: Option<&Paging>) -> bool {
        let is_new = |range: &ShardRange| self.gaps_in(range) == [range.clone()];
        if !other.covered.iter().all(is_new) || self.indexes.zip(other.indexes).is_some_and(|(a, b)| a != b) {
            return false;
        }
        self.covered.extend(other.covered);
        self.covered.sort_by(|one, other| one.start.cmp(&other.start));
        self.covered.dedup_by(|next, range| {
            let touches = range.end.as_ref() == Some(&next.start);
            if touches {
                range.end = next.end.take();
            }
            touches
        });
        self.indexes = self.indexes.or(other.indexes);
        paging.into_iter().zip([other.page]).for_each(|(paging, page)| self.page.merge(page, paging));
        self.totals.merge(other.totals);
        self.values.merge(&other.values);
        true
    }

    /// The parts of a range that it does not cover.
    pub fn gaps_in(&self, range: &ShardRange) -> Vec<ShardRange> {
        let first = self.covered.partition_point(|it| it.end.as_ref().is_some_and(|end| *end <= range.start));
        let (mut gaps, mut start) = (Vec::new(), Some(range.start.clone()));
        for covered in
            self.covered[first..].iter().take_while(|it| range.end.as_ref().is_none_or(|end| it.start < *end))
        {
            let before =
                std::mem::replace(&mut start, covered.end.clone()).filter(|start| *start < covered.start);
            gaps.extend(before.map(|start| ShardRange { start, end: Some(covered.start.clone()) }));
        }
        let rest = start.filter(|start| range.contains_text(start));
        gaps.extend(rest.map(|start| ShardRange { start, end: range.end.clone() }));
        gaps
    }

    /// For the overlay's summaries. What does not merge leaves a gap, and so is asked for.
    pub fn merge_encoded(answers: &[Bytes]) -> Bytes {
        let mut merged = Self::default();
        answers
            .iter()
            .flat_map(|answer| codec::decode(answer))
            .for_each(|answer| _ = merged.merge(answer, None));
        codec::encode(&merged).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn range(start: u8, end: u8) -> ShardRange {
        ShardRange { start: format!("{start:02}"), end: (end < 12).then(|| format!("{end:02}")) }
    }

    #[test]
    fn answers_keep_their_layout() {
        momonga_base::layout::check::<PartialAnswer>("partial-answer");
    }

    #[test]
    fn each_key_is_either_covered_once_or_in_a_gap() {
        for seed in 0..300 {
            let (mut rng, mut merged) = (fastrand::Rng::with_seed(seed), PartialAnswer::default());
            let mut is_covered = [false; 12];
            for _ in 0..6 {
                let start = rng.u8(..12);
                let end = (start + rng.u8(1..5)).min(12);
                let keys = &mut is_covered[start.into()..end.into()];
                let gaps = merged.gaps_in(&range(start, end));
                let is_in_gap = |key| gaps.iter().any(|gap| gap.contains_text(&format!("{key:02}")));
                assert!(
                    (0..12).all(|key| is_in_gap(key)
                        == ((start..end).contains(&key) && !keys[usize::from(key - start)]))
                );
                let is_new = !keys.contains(&true);
                let answer = PartialAnswer { covered: vec![range(start, end)], ..PartialAnswer::default() };
                assert_eq!(merged.merge(answer, None), is_new, "seed {seed}");
                keys.iter_mut().for_each(|key| *key |= is_new);
            }
        }
    }
}
