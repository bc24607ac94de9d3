//! Reads the files for tables, through a cache.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, Mutex, MutexGuard, PoisonError, Weak},
};

use bytes::Bytes;
use foldhash::fast::FixedState;
use momonga_base::disk::Disk;
use quick_cache::{
    Weighter,
    unsync::{Cache, DefaultLifecycle},
};

use crate::{
    cursor::Cursor,
    file::{Damage, Extent, FileId, SortedFile},
    lookup::Lookup,
    manifest::{StoredTable, TableId},
    preload::preload,
    sorted_list::Key,
};

/// What a block takes in the cache beside its bytes.
const OVERHEAD_BYTES: u64 = 256;
/// A prefetch leaves out the records in larger blocks, which bounds its memory.
const MAX_PREFETCHED_BLOCK_BYTES: u32 = 32 << 10;

/// Verified blocks, by file and offset. One serves a whole peer.
pub struct BlockCache(Mutex<Cache<(FileId, u64), Bytes, ByBytes, FixedState>>);

#[derive(Clone)]
struct ByBytes;

impl Weighter<(FileId, u64), Bytes> for ByBytes {
    fn weight(&self, _: &(FileId, u64), block: &Bytes) -> u64 {
        OVERHEAD_BYTES + block.len() as u64
    }
}

impl BlockCache {
    pub fn new(bytes: u64) -> Self {
        Self(Mutex::new(Cache::with(bytes, ByBytes, FixedState::default(), DefaultLifecycle::default())))
    }
}

/// A read that fails finds nothing, and is remembered. So its owner must call [`Self::take_damage`] before it lets
/// out anything that rests on a read.
pub struct Reader {
    cache: Arc<BlockCache>,
    disk: Arc<Mutex<dyn Disk + Send>>,
    damage: Mutex<Option<Damage>>,
    prefetched: Mutex<BTreeMap<TableId, Prefetched>>,
}

/// What the latest prefetch has found in these very files.
struct Prefetched {
    table: Weak<StoredTable>,
    values: HashMap<Key, Option<Bytes>, FixedState>,
}

fn lock<T: ?Sized>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Reader {
    pub fn new(cache: Arc<BlockCache>, disk: Arc<Mutex<dyn Disk + Send>>) -> Self {
        Self { cache, disk, damage: Mutex::new(None), prefetched: Mutex::default() }
    }

    /// The first since this was last called.
    pub fn take_damage(&self) -> Option<Damage> {
        lock(&self.damage).take()
    }

    pub(crate) fn get(&self, (id, table): (TableId, &Arc<StoredTable>), key: &[u8]) -> Option<Bytes> {
        let is_current = |it: &&Prefetched| it.table.as_ptr() == Arc::as_ptr(table);
        if let Some(value) =
            lock(&self.prefetched).get(&id).filter(is_current).and_then(|it| it.values.get(key))
        {
            return value.clone();
        }
        let mut lookup = Lookup::new(table, key);
        while let Some((file, extent)) = lookup.wanted() {
            self.note(self.read(file, extent).and_then(|block| lookup.advance(&block)))?;
        }
        lookup.value
    }

    /// Looks the keys up together, for [`Self::get`] to find. So their reads overlap, from memory and from the disk.
    pub(crate) fn prefetch(&self, (id, table): (TableId, &Arc<StoredTable>), keys: &[&[u8]]) {
        let mut lookups = Vec::from_iter(keys.iter().map(|key| Lookup::new(table, key)));
        if self.note(self.complete(lookups.iter_mut().collect())).is_some() {
            let mut values = HashMap::with_capacity_and_hasher(keys.len(), FixedState::default());
            values.extend(
                lookups.into_iter().filter(|it| it.wanted().is_none()).map(|it| (it.key.into(), it.value)),
            );
            lock(&self.prefetched).insert(id, Prefetched { table: Arc::downgrade(table), values });
        }
    }

    /// It waits for the disk only when no lookup can go on without.
    fn complete(&self, mut lookups: Vec<&mut Lookup>) -> Result<(), Damage> {
        let mut waiting = Vec::new();
        while !lookups.is_empty() {
            for lookup in self.advance_by_cache(&mut lookups)? {
                let Some((file, extent)) = lookup.wanted() else { continue };
                match self.read_with(file, extent, |disk| file.try_read(disk, extent).transpose())? {
                    Some(block) => lookups.push(lookup.advance(&block).map(|()| lookup)?),
                    None => waiting.push(lookup),
                }
            }
            if lookups.is_empty() {
                for lookup in waiting.drain(..) {
                    let Some((file, extent)) = lookup.wanted() else { continue };
                    lookups.push(lookup.advance(&self.read(file, extent)?).map(|()| lookup)?);
                }
            }
        }
        Ok(())
    }

    /// Advances each lookup by one block. Drops those that have ended, and takes out those whose block is not cached.
    fn advance_by_cache<'a, 'b>(
        &self,
        lookups: &mut Vec<&'a mut Lookup<'b>>,
    ) -> Result<Vec<&'a mut Lookup<'b>>, Damage> {
        /// The blocks of so many lookups fit in the processor's cache together.
        const AT_ONCE: usize = 32;
        lookups
            .retain(|it| it.wanted().is_some_and(|(_, extent)| extent.length <= MAX_PREFETCHED_BLOCK_BYTES));
        let cache = lock(&self.cache.0);
        let cached =
            |it: &&mut Lookup| it.wanted().and_then(|(file, extent)| cache.get(&(*file.id, extent.offset)));
        let blocks = Vec::from_iter(lookups.iter().map(cached));
        preload(blocks.iter().flatten().map(|block| block.len()));
        for (lookups, blocks) in lookups.chunks_mut(AT_ONCE).zip(blocks.chunks(AT_ONCE)) {
            lookups
                .iter()
                .zip(blocks)
                .for_each(|(lookup, block)| block.iter().for_each(|it| lookup.preload(it)));
            for (lookup, block) in lookups.iter_mut().zip(blocks) {
                block.map_or(Ok(()), |block| lookup.advance(block))?;
            }
        }
        let mut blocks = blocks.into_iter();
        Ok(lookups.extract_if(.., |_| blocks.next().flatten().is_none()).collect())
    }

    /// It bypasses the cache, where a long scan would push out the blocks that calls need.
    pub(crate) fn advance(&self, cursor: &mut Cursor) {
        let result = cursor.advance(&mut *lock(&self.disk));
        self.note(result);
    }

    pub(crate) fn read(&self, file: &SortedFile, extent: Extent) -> Result<Bytes, Damage> {
        self.read_with(file, extent, |disk| file.read(disk, extent).map(Some)).map(Option::unwrap_or_default)
    }

    fn read_with(
        &self,
        file: &SortedFile,
        extent: Extent,
        read: impl FnOnce(&mut dyn Disk) -> Result<Option<Bytes>, Damage>,
    ) -> Result<Option<Bytes>, Damage> {
        let key = (*file.id, extent.offset);
        if let Some(block) = lock(&self.cache.0).get(&key) {
            return Ok(Some(block.clone()));
        }
        let block = read(&mut *lock(&self.disk))?;
        Ok(block.inspect(|block| lock(&self.cache.0).insert(key, block.clone())))
    }

    pub(crate) fn note<T>(&self, result: Result<T, Damage>) -> Option<T> {
        result.map_err(|damage| _ = lock(&self.damage).get_or_insert(damage)).ok()
    }
}
