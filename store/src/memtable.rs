//! A sorted map in memory whose clones are cheap. They share its leaves, and a write copies only the leaf that it changes.

use std::sync::Arc;

use bytes::Bytes;

use crate::{preload::preload, sorted_list::SortedList};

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
        let index = self.leaf_for(key);
        let Some((_, leaf)) = self.leaves.get(index) else { return Err(Place(0, 0)) };
        leaf.search(key).map(|record| Place(index, record)).map_err(|record| Place(index, record))
    }

    /// `Some(None)` for a tombstone.
    pub fn get(&self, key: &[u8]) -> Option<Option<&Bytes>> {
        Some(self.at(self.find(key).ok()?)?.1)
    }

    /// Takes out the keys that it has. It also has the processor fetch the places where the others belong.
    pub fn keep_absent(&self, keys: &mut Vec<&[u8]>) {
        let leaves =
            Vec::from_iter(keys.iter().map_while(|key| Some(&*self.leaves.get(self.leaf_for(key))?.1)));
        preload(leaves.iter().map(|leaf| leaf.len()));
        leaves.iter().for_each(|leaf| leaf.preload());
        let mut leaves = leaves.into_iter();
        keys.retain(|key| {
            let Some(leaf) = leaves.next() else { return true };
            leaf.search(key).inspect_err(|at| preload(leaf[*at..].iter().map(|(key, _)| key.len()))).is_err()
        });
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &Option<Bytes>)> {
        self.leaves.iter().flat_map(|(_, leaf)| leaf.iter()).map(|(key, value)| (&**key, value))
    }

    /// The place of the first record at or behind `key`.
    pub fn seek(&self, key: &[u8]) -> Place {
        self.skip_leaf_end(self.find(key).unwrap_or_else(|place| place))
    }

    /// The place of the last record before `end`.
    pub fn seek_before(&self, end: Option<&[u8]>) -> Place {
        self.before(end.map_or(Place(self.leaves.len(), 0), |end| self.seek(end)))
    }

    /// Before the first record is a place that has none.
    pub fn before(&self, Place(leaf, record): Place) -> Place {
        match record.checked_sub(1) {
            Some(record) => Place(leaf, record),
            None => {
                let leaf = leaf.wrapping_sub(1);
                Place(leaf, self.leaves.get(leaf).map_or(0, |(_, records)| records.len() - 1))
            }
        }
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

    pub fn set(&mut self, key: &[u8], value: Option<Bytes>) {
        match self.find(key) {
            Ok(place) => self.change(place, |old| *old = value),
            Err(place) => self.insert(place, key, value),
        }
    }

    fn leaf_for(&self, key: &[u8]) -> usize {
        self.leaves.search(key).unwrap_or_else(|behind| behind.saturating_sub(1))
    }

    fn skip_leaf_end(&self, Place(leaf, record): Place) -> Place {
        match self.leaves.get(leaf) {
            Some((_, records)) if record == records.len() => Place(leaf + 1, 0),
            _ => Place(leaf, record),
        }
    }
}
