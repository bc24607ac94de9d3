//! Keys and values in the order of the keys, for the two levels of a memtable.

use std::ops::Deref;

use smallvec::SmallVec;

use crate::preload::preload;

pub(crate) type Key = SmallVec<[u8; 24]>;

#[derive(Clone, Default)]
pub(crate) struct SortedList<V> {
    items: Vec<(Key, V)>,
    /// How many bytes all its keys begin with alike, at the least.
    shared_bytes: usize,
    /// The next eight of each. A search among these touches little memory, and mostly leaves one key to compare.
    prefixes: Vec<u64>,
}

fn prefix(key: &[u8], skipped: usize) -> u64 {
    let rest = key.get(skipped..).unwrap_or_default();
    let short = || (0..).zip(rest).map(|(index, byte)| u64::from(*byte) << (56 - 8 * index)).sum();
    rest.first_chunk().map_or_else(short, |bytes| u64::from_be_bytes(*bytes))
}

fn shared_bytes(one: &[u8], other: &[u8]) -> usize {
    one.iter().zip(other).take_while(|(one, other)| one == other).count()
}

impl<V> Deref for SortedList<V> {
    type Target = [(Key, V)];

    fn deref(&self) -> &Self::Target {
        &self.items
    }
}

impl<V> SortedList<V> {
    fn new(items: Vec<(Key, V)>) -> Self {
        let ends = items.first().zip(items.last());
        let shared_bytes = ends.map_or(0, |(first, last)| shared_bytes(&first.0, &last.0));
        Self {
            prefixes: items.iter().map(|(key, _)| prefix(key, shared_bytes)).collect(),
            shared_bytes,
            items,
        }
    }

    /// Where the key is, or else where it belongs.
    pub fn search(&self, key: &[u8]) -> Result<usize, usize> {
        if let Some((first, _)) = self.items.first().filter(|_| !self.begins_alike(key)) {
            return Err(if *key < **first { 0 } else { self.items.len() });
        }
        let wanted = prefix(key, self.shared_bytes);
        let start = self.prefixes.partition_point(|other| *other < wanted);
        let count = match self.prefixes[start..] {
            [_, second, ..] if second == wanted => self.prefixes[start..].partition_point(|it| *it == wanted),
            [first, ..] => usize::from(first == wanted),
            [] => 0,
        };
        let found = self.items[start..start + count].binary_search_by(|(other, _)| (**other).cmp(key));
        found.map(|index| start + index).map_err(|index| start + index)
    }

    /// Has the processor fetch what [`Self::search`] begins with.
    pub fn preload(&self) {
        preload(self.prefixes.iter().step_by(8).chain(self.prefixes.last()).copied());
        preload(self.items.first().map(|(key, _)| key.len()));
    }

    pub fn value_mut(&mut self, index: usize) -> &mut V {
        &mut self.items[index].1
    }

    pub fn insert(&mut self, index: usize, key: Key, value: V) {
        let begins_alike = self.begins_alike(&key);
        self.prefixes.insert(index, prefix(&key, self.shared_bytes));
        self.items.insert(index, (key, value));
        if !begins_alike {
            *self = Self::new(std::mem::take(&mut self.items));
        }
    }

    pub fn remove(&mut self, index: usize) -> (Key, V) {
        if self.items.len() <= self.items.capacity() / 4 {
            self.items.shrink_to(self.items.len() * 2);
        }
        self.prefixes.remove(index);
        self.items.remove(index)
    }

    pub fn split_off(&mut self, index: usize) -> Self {
        let upper = self.items.split_off(index);
        *self = Self::new(std::mem::take(&mut self.items));
        Self::new(upper)
    }

    fn begins_alike(&self, key: &[u8]) -> bool {
        let shared = |(first, _): &(Key, V)| shared_bytes(&first[..self.shared_bytes], key);
        self.items.first().is_some_and(|first| shared(first) == self.shared_bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_finds_what_a_plain_search_does() {
        for seed in 0..200 {
            let (mut rng, mut list) = (fastrand::Rng::with_seed(seed), SortedList::default());
            for _ in 0..200 {
                let stem = vec![1; if rng.u8(..30) == 0 { rng.usize(..12) } else { 12 }];
                let key = Key::from_iter(stem.into_iter().chain((0..rng.u8(..11)).map(|_| rng.u8(..3) / 2)));
                let found = list.search(&key);
                assert_eq!(found, list.binary_search_by(|(other, ())| other.cmp(&key)), "seed {seed}");
                match found {
                    Ok(index) if rng.u8(..9) == 0 => list = list.split_off(index),
                    Ok(index) => _ = list.remove(index),
                    Err(index) => list.insert(index, key, ()),
                }
            }
        }
    }
}
