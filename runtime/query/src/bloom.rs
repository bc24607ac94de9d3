//! A Bloom filter of the values in an index, by which a search skips shards (Iwamoto et al., "A Proposal of an Efficient
//! Multiple Keywords Search Method on P2P Network using Skip Graph and Bloom Filter").

use serde::{Deserialize, Serialize};

use crate::{
    filter::{Condition, Test},
    scalar::Scalar,
};

/// With four bits for each value, one absent value in 25 passes a filter of 10,000 others.
const WORDS: usize = 1024;

/// Peers exchange it, so its size and its hash are part of the protocol. One that is empty takes no room.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct BloomFilter(Vec<u64>);

/// Each as a word's place and a mask.
fn bits(scalar: &Scalar) -> [(usize, u64); 4] {
    // A checksum is linear, so similar values would share bits without the product and the shift.
    let hash = u64::from(crc32fast::hash(scalar.as_bytes())).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    let hash = hash ^ (hash >> 29);
    [0, 16, 32, 48].map(|shift| usize::from((hash >> shift) as u16)).map(|bit| (bit / 64, 1 << (bit % 64)))
}

impl BloomFilter {
    pub fn insert(&mut self, scalar: &Scalar) {
        self.0.resize(WORDS, 0);
        bits(scalar).into_iter().for_each(|(word, mask)| self.0[word] |= mask);
    }

    pub fn merge(&mut self, other: &Self) {
        self.0.resize(self.0.len().max(other.0.len()).min(WORDS), 0);
        self.0.iter_mut().zip(&other.0).for_each(|(word, other)| *word |= other);
    }

    /// False only if the condition holds for none of its values.
    pub fn may_match(&self, condition: &Condition) -> bool {
        let has = |(word, mask): (usize, u64)| self.0.get(word).is_some_and(|word| word & mask != 0);
        condition.wanted_values().is_none_or(|values| values.iter().any(|it| bits(it).into_iter().all(has)))
    }
}

impl Condition {
    /// Those of which an actor must have one, if it names them all.
    pub fn wanted_values(&self) -> Option<Vec<Scalar>> {
        let Test::Within(ranges) = &self.test else { return None };
        ranges.iter().map(|range| range.only_scalar()).collect()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::filter::Filter;

    #[test]
    fn merged_filters_pass_all_their_values_and_few_others() {
        let mut halves = [BloomFilter::default(), BloomFilter::default()];
        (0..10_000).for_each(|tag| halves[tag % 2].insert(&Scalar::of_text(&format!("tag{tag}"))));
        let mut all = BloomFilter::default();
        halves.iter().for_each(|half| all.merge(half));
        let passes = |wanted| {
            let filter = Filter::parse(json!({"f": wanted}).as_object().unwrap()).unwrap();
            filter.0.iter().all(|condition| all.may_match(condition))
        };
        assert!((0..10_000).all(|tag| passes(json!({"$any": ["none", format!("tag{tag}")]}))));
        assert!((10_000..20_000).filter(|tag| passes(json!(format!("tag{tag}")))).count() < 500);
        assert!(passes(json!({"$gt": "z"})) && passes(json!({"$ne": "tag1"})));
    }
}
