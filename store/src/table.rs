//! A sorted map of bytes, with its latest changes in memory and the rest in files.

use std::{mem, sync::Arc};

use bytes::Bytes;

use crate::{
    cursor::Cursor,
    file::record_bytes,
    manifest::{Manifest, StoredTable, TableId},
    memtable::Memtable,
    range::KeyRange,
    reader::Reader,
};

/// A clone is cheap, and stays as it was. See [`Reader`] for reads that fail.
#[derive(Clone)]
pub struct Table {
    pub(crate) id: TableId,
    memtable: Memtable,
    /// The changes before those, which are being flushed.
    frozen: Memtable,
    pub(crate) stored: Option<Arc<StoredTable>>,
    /// It has files, or is about to.
    keeps_tombstones: bool,
    live_bytes: u64,
    pub(crate) reader: Arc<Reader>,
}

/// The keys and values of a table as it was when the scan began, in order.
pub struct Scan {
    cursor: Cursor,
    reader: Arc<Reader>,
}

fn weight(key: &[u8], value: &Option<Bytes>) -> u64 {
    value.as_ref().map_or(0, |value| record_bytes(key, value.len()))
}

impl Table {
    pub fn new(id: TableId, reader: Arc<Reader>) -> Self {
        Self {
            id,
            memtable: Memtable::default(),
            frozen: Memtable::default(),
            stored: None,
            keeps_tombstones: false,
            live_bytes: 0,
            reader,
        }
    }

    pub fn id(&self) -> TableId {
        self.id
    }

    /// About what its records would take in a file.
    pub fn live_bytes(&self) -> u64 {
        self.live_bytes
    }

    pub fn memtable_bytes(&self) -> usize {
        self.memtable.bytes() + self.frozen.bytes()
    }

    pub fn get(&self, key: &[u8]) -> Option<Bytes> {
        self.memtable.get(key).map_or_else(|| self.get_older(key), |value| value.cloned())
    }

    /// Makes the next reads and changes of these keys cheaper, until the next prefetch. Give it a few hundred at most.
    pub fn prefetch(&self, keys: impl Iterator<Item = impl AsRef<[u8]>>) {
        let Some(stored) = &self.stored else { return };
        let keys = Vec::from_iter(keys);
        let mut keys = Vec::from_iter(keys.iter().map(AsRef::as_ref));
        self.memtables().iter().rev().for_each(|memtable| memtable.keep_absent(&mut keys));
        if keys.len() > 1 {
            self.reader.prefetch((self.id, stored), &keys);
        }
    }

    /// As [`Self::prefetch`], for [`Self::overwrite`], which reads no file.
    pub fn prepare_overwrites<'a>(&self, keys: impl Iterator<Item = &'a [u8]>) {
        self.memtable.keep_absent(&mut keys.collect());
    }

    /// Creates, changes or deletes a record. `change` also returns whether it has done any of that.
    pub fn update<R>(&mut self, key: &[u8], change: impl FnOnce(&mut Option<Bytes>) -> (bool, R)) -> R {
        let found = self.memtable.find(key).map_err(|place| (place, self.get_older(key)));
        let live_bytes = &mut self.live_bytes;
        let change = |value: &mut Option<Bytes>| {
            let (before, result) = (weight(key, value), change(value));
            *live_bytes = (*live_bytes + weight(key, value)).saturating_sub(before);
            (result, value.is_some())
        };
        match found {
            Ok(place) => {
                let ((_, result), exists) = self.memtable.change(place, change);
                if !exists && !self.keeps_tombstones {
                    self.memtable.remove(place);
                }
                result
            }
            Err((place, mut value)) => {
                let existed = value.is_some();
                let ((has_changed, result), exists) = change(&mut value);
                if has_changed && (existed || exists) {
                    self.memtable.insert(place, key, value);
                }
                result
            }
        }
    }

    /// Returns the value that it had. `None` deletes it.
    pub fn replace(&mut self, key: &[u8], value: Option<Bytes>) -> Option<Bytes> {
        self.update(key, |old| (true, mem::replace(old, value)))
    }

    /// Like [`Self::replace`], but it spares the read. `old_length` is that of the value that the key has.
    pub fn overwrite(&mut self, key: &[u8], old_length: Option<usize>, value: Option<Bytes>) {
        let before = old_length.map_or(0, |length| record_bytes(key, length));
        self.live_bytes = (self.live_bytes + weight(key, &value)).saturating_sub(before);
        self.restore(key, value);
    }

    pub fn scan(&self, range: KeyRange) -> Scan {
        Scan { cursor: self.cursor(range), reader: self.reader.clone() }
    }

    /// Like [`Self::scan`], for a query. It reads through the cache. It shows tombstones too, so that its caller can
    /// bound the work however many there are.
    pub fn walk(
        &self,
        range: KeyRange,
        is_descending: bool,
    ) -> impl Iterator<Item = (Bytes, Option<Bytes>)> + use<> {
        let (cursor, reader) = (self.cursor(range), self.reader.clone());
        let mut cursor = if is_descending { cursor.descending() } else { cursor };
        std::iter::from_fn(move || {
            reader.note(cursor.advance_through(&mut |file, extent| reader.read(file, extent)))?;
            Some((Bytes::copy_from_slice(cursor.record()?.key), cursor.value()))
        })
    }

    /// What the files lack, with tombstones. A snapshot holds these.
    pub fn changes(&self) -> impl Iterator<Item = (Bytes, Option<Bytes>)> + use<> {
        let mut cursor = Cursor::new(&self.memtables(), &[], KeyRange::default());
        std::iter::from_fn(move || {
            cursor.advance_in_memory();
            Some((Bytes::copy_from_slice(cursor.record()?.key), cursor.value()))
        })
    }

    /// Takes back one of the [`Self::changes`]. It does not count for [`Self::live_bytes`].
    pub fn restore(&mut self, key: &[u8], value: Option<Bytes>) {
        if value.is_some() || self.keeps_tombstones {
            self.memtable.set(key, value);
        } else if let Ok(place) = self.memtable.find(key) {
            self.memtable.remove(place);
        }
    }

    pub fn set_live_bytes(&mut self, bytes: u64) {
        self.live_bytes = bytes;
    }

    /// Whether its files hold much more than it does. Only a flush lets a merge give that space back.
    pub fn has_shrunk(&self) -> bool {
        self.stored.as_ref().is_some_and(|stored| self.live_bytes < stored.live_bytes / 2)
    }

    /// When the oldest of its runs will have expired.
    pub fn next_expiry(&self) -> Option<u64> {
        self.stored.as_ref()?.next_expiry()
    }

    /// Call this before taking the clone that is to be flushed.
    pub fn prepare_flush(&mut self) {
        self.keeps_tombstones = true;
        let latest = mem::take(&mut self.memtable);
        match self.frozen.bytes() {
            0 => self.frozen = latest,
            // The last flush was given up.
            _ => latest.iter().for_each(|(key, value)| self.frozen.set(key, value.clone())),
        }
    }

    /// The manifest must have the same records as its last, or else those of the clone `flushed`.
    pub fn use_manifest(&mut self, manifest: &Manifest, flushed: Option<&Self>) {
        self.stored = manifest.tables.get(&self.id).cloned();
        self.keeps_tombstones |= self.stored.is_some();
        if let Some(flushed) = flushed {
            self.frozen = Memtable::default();
            self.drop_shared(&flushed.memtable);
            // Runs that have expired may have been dropped.
            let stored_bytes = self.stored.as_ref().map_or(0, |stored| stored.live_bytes);
            self.live_bytes = (self.live_bytes + stored_bytes).saturating_sub(flushed.live_bytes);
        }
    }

    /// Oldest first.
    pub(crate) fn memtables(&self) -> [&Memtable; 2] {
        [&self.frozen, &self.memtable]
    }

    fn cursor(&self, range: KeyRange) -> Cursor {
        Cursor::new(&self.memtables(), self.stored.as_ref().map_or(&[], |stored| &stored.runs), range)
    }

    fn get_older(&self, key: &[u8]) -> Option<Bytes> {
        let stored = || self.reader.get((self.id, self.stored.as_ref()?), key);
        self.frozen.get(key).map_or_else(stored, |value| value.cloned())
    }

    /// Drops the very values that were also given to the clone before it was flushed. One that is merely equal has been
    /// written again, which a member that fetches the changes since some position must learn.
    fn drop_shared(&mut self, flushed: &Memtable) {
        for (key, value) in flushed.iter() {
            let Some(value) = value.as_deref().filter(|value| !value.is_empty()) else { continue };
            if let Ok(place) = self.memtable.find(key)
                && self.memtable.at(place).and_then(|it| it.1).is_some_and(|own| std::ptr::eq(&**own, value))
            {
                self.memtable.remove(place);
            }
        }
    }
}

impl Iterator for Scan {
    type Item = (Bytes, Bytes);

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            self.reader.advance(&mut self.cursor);
            let key = self.cursor.record()?.key;
            if let Some(value) = self.cursor.value() {
                return Some((Bytes::copy_from_slice(key), value));
            }
        }
    }
}
