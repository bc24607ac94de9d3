//! Which shard of a service owns which keys.
//!
//! A shard owns a range of *shard keys*. In an ordered service those are the actors' keys. In any other they are the
//! keys' hashes, as 16 hexadecimal digits. The *original* shards, which a service is deployed with, divide them evenly.
//! Each split then gives the lower part of one shard's range to a *child*.

use std::{
    collections::BTreeMap,
    ops::{Bound, Deref},
    sync::Arc,
};

use compact_str::CompactString;
use serde::{Deserialize, Serialize};

use crate::{hash::key_hash, service::ServiceRecord};

/// The original shards of an ordered service divide the keys that begin with these.
const DIGITS: &[u8; 62] = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";

/// What a shard is chosen by. A hash stands for any key that has it, except in an ordered service.
#[derive(Clone, Copy, Debug)]
pub enum ShardKey<'a> {
    Actor(&'a str),
    Hash(u64),
}

/// The shard keys from `start` up to, but without, `end`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ShardRange {
    pub start: String,
    pub end: Option<String>,
}

/// A shard that has come of a split. The directory stores it by the names of its fields.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChildShard {
    /// Higher than those of all earlier shards.
    pub number: u16,
    /// What it began with. It keeps the end for good.
    pub range: ShardRange,
    /// Its log goes on from its parent's at this position.
    pub born_at: u64,
}

/// Some of a service's children. A clone is cheap.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "Vec<Arc<ChildShard>>", into = "Vec<Arc<ChildShard>>")]
pub struct Children(Option<Arc<ChildIndex>>);

#[derive(Clone, Debug, Default, PartialEq)]
struct ChildIndex {
    by_number: BTreeMap<u16, Arc<ChildShard>>,
    /// The youngest child that began with the keys from each of these on, if any did.
    by_start: BTreeMap<String, Option<Arc<ChildShard>>>,
}

/// A service, and those of its children that are known. Any that are lacking only lead to a shard that knows more.
#[derive(Clone, Debug)]
pub struct ShardMap {
    pub service: Arc<ServiceRecord>,
    pub children: Children,
}

/// Every call to a shard that has been split needs this, so it neither formats nor allocates.
fn hash_text(hash: u64) -> CompactString {
    CompactString::new(hex::Buffer::<8>::new().format(&hash.to_be_bytes()))
}

impl ShardKey<'_> {
    pub fn text(self, service: &ServiceRecord) -> CompactString {
        match self {
            Self::Actor(key) if service.deployment.ordered => key.into(),
            _ => hash_text(self.hash()),
        }
    }

    pub fn hash(self) -> u64 {
        match self {
            Self::Actor(key) => key_hash(key),
            Self::Hash(hash) => hash,
        }
    }
}

impl ShardRange {
    pub fn contains(&self, service: &ServiceRecord, key: ShardKey) -> bool {
        self.contains_text(&key.text(service))
    }

    pub fn contains_text(&self, text: &str) -> bool {
        *self.start <= *text && self.end.as_deref().is_none_or(|end| text < end)
    }

    pub fn first_key(&self, service: &ServiceRecord) -> ShardKey<'_> {
        if service.deployment.ordered {
            ShardKey::Actor(&self.start)
        } else {
            ShardKey::Hash(self.first_hash())
        }
    }

    /// This and the next two are for a range of hashes.
    pub fn first_hash(&self) -> u64 {
        u64::from_str_radix(&self.start, 16).unwrap_or(0)
    }

    pub fn last_hash(&self) -> u64 {
        let end = self.end.as_deref().and_then(|end| u64::from_str_radix(end, 16).ok());
        end.map_or(u64::MAX, |end| end.saturating_sub(1))
    }

    fn middle_hash(&self) -> String {
        hash_text(self.first_hash().midpoint(self.last_hash()).saturating_add(1)).into()
    }

    /// Where to split it if nothing is known of its keys. `None` if it is too narrow.
    pub fn middle(&self, service: &ServiceRecord) -> Option<String> {
        if !service.deployment.ordered {
            return Some(self.middle_hash()).filter(|middle| self.can_split_at(middle));
        }
        let mut lengths = self.start.char_indices().map(|(length, _)| length).chain([self.start.len()]);
        lengths.find_map(|length| {
            let keys = DIGITS.iter().map(|digit| format!("{}{}", &self.start[..length], char::from(*digit)));
            let inside = Vec::from_iter(keys.filter(|key| self.can_split_at(key)));
            inside.get(inside.len() / 2).cloned()
        })
    }

    pub fn can_split_at(&self, text: &str) -> bool {
        self.contains_text(text) && *self.start != *text
    }
}

impl ServiceRecord {
    pub fn original_owner(&self, key: ShardKey) -> u16 {
        let count = self.original_shards();
        if count == 1 {
            return 0;
        }
        if !self.deployment.ordered {
            return ((u128::from(key.hash()) * u128::from(count)) >> 64) as u16;
        }
        let (text, mut low, mut high) = (key.text(self), 0, count);
        while high - low > 1 {
            let middle = low.midpoint(high);
            *(if *self.original_start(middle) <= *text { &mut low } else { &mut high }) = middle;
        }
        low
    }

    pub fn original_range(&self, shard: u16) -> ShardRange {
        let next = shard.checked_add(1).filter(|next| *next < self.original_shards());
        ShardRange { start: self.original_start(shard), end: next.map(|next| self.original_start(next)) }
    }

    fn original_start(&self, shard: u16) -> String {
        let (shard, count) = (usize::from(shard), usize::from(self.original_shards()));
        if shard == 0 {
            return String::new();
        }
        if !self.deployment.ordered {
            return hash_text(((shard as u128) << 64).div_ceil(count as u128) as u64).into();
        }
        let (base, number) = (DIGITS.len(), shard * DIGITS.len().pow(3) / count);
        [base * base, base, 1].iter().map(|unit| char::from(DIGITS[number / unit % base])).collect()
    }
}

impl Children {
    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    /// Oldest first.
    pub fn iter(&self) -> impl Iterator<Item = &Arc<ChildShard>> {
        self.0.iter().flat_map(|index| index.by_number.values())
    }

    pub fn get(&self, number: u16) -> Option<&Arc<ChildShard>> {
        self.0.as_ref()?.by_number.get(&number)
    }

    /// Returns whether any is new.
    pub fn add<'a>(&mut self, children: impl IntoIterator<Item = &'a Arc<ChildShard>>) -> bool {
        let new = Vec::from_iter(children.into_iter().filter(|child| self.get(child.number).is_none()));
        if !new.is_empty() {
            *self = Vec::from_iter(self.iter().chain(new.iter().copied()).cloned()).into();
        }
        !new.is_empty()
    }

    /// The youngest that began with the key.
    pub fn owner(&self, service: &ServiceRecord, key: ShardKey) -> Option<&Arc<ChildShard>> {
        self.0.as_ref()?.owner(&key.text(service))
    }
}

impl ChildIndex {
    fn owner(&self, text: &str) -> Option<&Arc<ChildShard>> {
        self.by_start.range::<str, _>((Bound::Unbounded, Bound::Included(text))).next_back()?.1.as_ref()
    }
}

impl From<Vec<Arc<ChildShard>>> for Children {
    fn from(children: Vec<Arc<ChildShard>>) -> Self {
        let by_number = BTreeMap::from_iter(children.into_iter().map(|child| (child.number, child)));
        let mut index = ChildIndex::default();
        // A range lies within one stretch of an older owner, or else beside it.
        for child in by_number.values() {
            if let Some(end) = &child.range.end {
                index.by_start.insert(end.clone(), index.owner(end).cloned());
            }
            index.by_start.insert(child.range.start.clone(), Some(child.clone()));
        }
        Self((!by_number.is_empty()).then(|| Arc::new(ChildIndex { by_number, ..index })))
    }
}

impl From<Children> for Vec<Arc<ChildShard>> {
    fn from(children: Children) -> Self {
        children.iter().cloned().collect()
    }
}

impl ShardMap {
    pub fn owner(&self, key: ShardKey) -> u16 {
        self.children.owner(self, key).map_or_else(|| self.original_owner(key), |child| child.number)
    }

    /// The numbers of its shards, in order.
    pub fn shards(&self) -> impl Iterator<Item = u16> {
        (0..self.original_shards()).chain(self.children.iter().map(|child| child.number))
    }

    pub fn shard_count(&self) -> usize {
        usize::from(self.original_shards()) + self.children.0.as_ref().map_or(0, |it| it.by_number.len())
    }

    /// What a shard began with.
    pub fn first_range(&self, shard: u16) -> ShardRange {
        self.children.get(shard).map_or_else(|| self.original_range(shard), |child| child.range.clone())
    }

    /// What a shard has not given away.
    pub fn range(&self, shard: u16) -> ShardRange {
        let mut range = self.first_range(shard);
        let below_end = (Bound::Unbounded, range.end.as_deref().map_or(Bound::Unbounded, Bound::Excluded));
        if let Some((start, _)) =
            self.children.0.as_ref().and_then(|it| it.by_start.range::<str, _>(below_end).next_back())
        {
            range.start = range.start.max(start.clone());
        }
        range
    }
}

impl Deref for ShardMap {
    type Target = ServiceRecord;

    fn deref(&self) -> &ServiceRecord {
        &self.service
    }
}

impl From<Arc<ServiceRecord>> for ShardMap {
    fn from(service: Arc<ServiceRecord>) -> Self {
        Self { service, children: Children::default() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Deployment;

    fn map(shards: u32, ordered: bool) -> ShardMap {
        let deployment = Deployment { ordered, ..Deployment::new("a", "b").with_shards(shards) };
        Arc::new(ServiceRecord::draft(1, deployment)).into()
    }

    #[test]
    fn the_original_shards_divide_the_hashes_as_in_the_first_release() {
        for map in [1, 2, 3, 7, 4096].map(|count| map(count, false)) {
            let count = map.original_shards();
            for shard in map.shards() {
                let last = map.original_range(shard).last_hash();
                assert_eq!(u128::from(last) + 1, ((u128::from(shard) + 1) << 64).div_ceil(count.into()));
                assert_eq!(map.owner(ShardKey::Hash(last)), shard);
                assert_eq!(map.owner(ShardKey::Hash(last.wrapping_add(1))), (shard + 1) % count);
            }
        }
    }

    #[test]
    fn the_original_shards_of_an_ordered_service_never_change() {
        let starts = [0, 1, 2].map(|shard| map(3, true).original_range(shard).start);
        assert_eq!(starts, ["", "KfK", "fKf"]);
        let owners =
            ["!", "Kf", "KfK", "apple", "zebra", "é"].map(|key| map(3, true).owner(ShardKey::Actor(key)));
        assert_eq!(owners, [0, 0, 1, 1, 2, 2]);
    }

    #[test]
    fn after_any_splits_each_key_is_in_the_range_of_its_owner_alone() {
        let mut rng = fastrand::Rng::with_seed(1);
        for mut map in [map(1, false), map(3, false), map(1, true), map(3, true)] {
            for number in map.original_shards()..60 {
                let range = map.range(rng.u16(..number));
                let range = ShardRange { end: Some(range.middle(&map).unwrap()), ..range };
                assert!(map.children.add([&Arc::new(ChildShard { number, range, born_at: 1 })]));
            }
            let some = Vec::from_iter(map.children.iter().filter(|_| rng.bool()).cloned());
            let partial = ShardMap { children: some.into(), ..map.clone() };
            for _ in 0..500 {
                let key = String::from_iter((0..rng.usize(1..4)).map(|_| rng.alphanumeric()));
                let key = ShardKey::Actor(&key);
                let holders =
                    Vec::from_iter(map.shards().filter(|shard| map.range(*shard).contains(&map, key)));
                assert_eq!(holders, [map.owner(key)]);
                // A shard gets all of its keys by way of a partial map, or none.
                let is_known = partial.shards().any(|shard| shard == holders[0]);
                assert_eq!(partial.owner(key) == holders[0], is_known);
                assert!(map.first_range(partial.owner(key)).contains(&map, key));
            }
        }
    }
}
