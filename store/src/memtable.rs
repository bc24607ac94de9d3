//! A sorted map in memory whose clones are cheap. They share its leaves, and a write copies only the leaf that it changes.

use std::sync::Arc;

use bytes::Bytes;

use crate::sorted_list::SortedList;

const MAX_LEAF_RECORDS: usize = 64;
/// What a record takes in memory beside its key and its value.
const OVERHEAD_BYTES: usize = 128;

/// `None` is a tombstone.
type Leaf = SortedList<Option<Bytes>>;

#[derive(Clone, Default)]
pub(crate) struct Memtable {
    /// Each with the least key that belongs in it. None is empty.
    leaves: Arc<SortedList<Arc<Leaf>>>,
    bytes: usize,
}

/// A leaf, and a record in it.
#[derive(Clone, Copy)]
pub(crate) struct Place(usize, usize);

fn weight(key: &[u8], value: &Option<Bytes>) -> usize {
    OVERHEAD_BYTES + key.len() + value.as_ref().map_or(0, Bytes::len)
}

impl Memtable {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Where the key is, or else where it belongs.
    pub fn find(&self, key: &[u8]) -> Result<Place, Place> {
        let index = self.leaves.search(key).unwrap_or_else(|behind| behind.saturating_sub(1));
        let Some((_, leaf)) = self.leaves.get(index) else { return Err(Place(0, 0)) };
        leaf.search(key).map(|record| Place(index, record)).map_err(|record| Place(index, record))
    }

    /// The place of the first record at or behind `key`.
    pub fn seek(&self, key: &[u8]) -> Place {
        self.skip_leaf_end(self.find(key).unwrap_or_else(|place| place))
    }

    pub fn behind(&self, Place(leaf, record): Place) -> Place {
        self.skip_leaf_end(Place(leaf, record + 1))
    }

    pub fn at(&self, Place(leaf, record): Place) -> Option<(&[u8], Option<&Bytes>)> {
        self.leaves.get(leaf)?.1.get(record).map(|(key, value)| (&**key, value.as_ref()))
    }

    /// Changes the value of a record that has been found.
    pub fn change<R>(&mut self, place: Place, change: impl FnOnce(&mut Option<Bytes>) -> R) -> R {
        let value = Arc::make_mut(Arc::make_mut(&mut self.leaves).value_mut(place.0)).value_mut(place.1);
        self.bytes -= weight(&[], value);
        let result = change(value);
        self.bytes += weight(&[], value);
        result
    }

    /// For a key that has not been found.
    pub fn insert(&mut self, Place(index, record): Place, key: &[u8], value: Option<Bytes>) {
        self.bytes += weight(key, &value);
        let leaves = Arc::make_mut(&mut self.leaves);
        if leaves.first().is_none_or(|(least, _)| *key < **least) {
            let first = if leaves.is_empty() { Arc::default() } else { leaves.remove(0).1 };
            leaves.insert(0, key.into(), first);
        }
        let leaf = Arc::make_mut(leaves.value_mut(index));
        if leaf.len() < MAX_LEAF_RECORDS {
            return leaf.insert(record, key.into(), value);
        }
        // Keys that come in order leave full leaves behind.
        let middle = if record == MAX_LEAF_RECORDS { record } else { MAX_LEAF_RECORDS / 2 };
        let mut upper = leaf.split_off(middle);
        match record.checked_sub(middle) {
            Some(record) => upper.insert(record, key.into(), value),
            None => leaf.insert(record, key.into(), value),
        }
        leaves.insert(index + 1, upper[0].0.clone(), Arc::new(upper));
    }

    pub fn remove(&mut self, Place(index, record): Place) {
        let leaves = Arc::make_mut(&mut self.leaves);
        let leaf = Arc::make_mut(leaves.value_mut(index));
        let (key, value) = leaf.remove(record);
        self.bytes -= weight(&key, &value);
        if leaf.is_empty() {
            leaves.remove(index);
        }
    }

    /// Only the records that have changed since `earlier` was cloned from this.
    pub fn changes_since(&self, earlier: &Self) -> Self {
        let mut changes = Self::default();
        for (_, leaf) in self.leaves.iter() {
            let mut place = earlier.seek(&leaf[0].0);
            if earlier.leaves.get(place.0).is_some_and(|(_, shared)| Arc::ptr_eq(shared, leaf)) {
                continue;
            }
            for (key, value) in leaf.iter() {
                while earlier.at(place).is_some_and(|(other, _)| *other < **key) {
                    place = earlier.behind(place);
                }
                // A value that `earlier` shares cannot have been changed in place.
                let address = |value: &Bytes| (value.as_ptr(), value.len());
                let is_same = |(other, old): (&[u8], Option<_>)| {
                    *other == **key && old.map(address) == value.as_ref().map(address)
                };
                if !earlier.at(place).is_some_and(is_same) {
                    let end = changes.leaves.last().map_or(0, |(_, last)| last.len());
                    changes.insert(Place(changes.leaves.len().saturating_sub(1), end), key, value.clone());
                }
            }
        }
        changes
    }

    fn skip_leaf_end(&self, Place(leaf, record): Place) -> Place {
        match self.leaves.get(leaf) {
            Some((_, records)) if record == records.len() => Place(leaf + 1, 0),
            _ => Place(leaf, record),
        }
    }
}
