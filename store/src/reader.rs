//! Reads the files for tables, through a cache.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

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
    filter::KeyHash,
    manifest::StoredTable,
};

/// What a block takes in the cache beside its bytes.
const OVERHEAD_BYTES: u64 = 256;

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
}

fn lock<T: ?Sized>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Reader {
    pub fn new(cache: Arc<BlockCache>, disk: Arc<Mutex<dyn Disk + Send>>) -> Self {
        Self { cache, disk, damage: Mutex::new(None) }
    }

    /// The first since this was last called.
    pub fn take_damage(&self) -> Option<Damage> {
        lock(&self.damage).take()
    }

    pub(crate) fn get(&self, table: &StoredTable, key: &[u8]) -> Option<Bytes> {
        let hash = KeyHash::of(key);
        let look_up =
            |file: &SortedFile| file.look_up((key, hash), |extent| self.read(file, extent)).transpose();
        let found = table.runs.iter().rev().filter_map(|run| run.file_for(key)).find_map(look_up)?;
        self.note(found)?
    }

    /// It bypasses the cache, where a long scan would push out the blocks that calls need.
    pub(crate) fn advance(&self, cursor: &mut Cursor) {
        let result = cursor.advance(&mut *lock(&self.disk));
        self.note(result);
    }

    pub(crate) fn read(&self, file: &SortedFile, extent: Extent) -> Result<Bytes, Damage> {
        let key = (*file.id, extent.offset);
        if let Some(block) = lock(&self.cache.0).get(&key) {
            return Ok(block.clone());
        }
        let block = file.read(&mut *lock(&self.disk), extent)?;
        lock(&self.cache.0).insert(key, block.clone());
        Ok(block)
    }

    pub(crate) fn note<T>(&self, result: Result<T, Damage>) -> Option<T> {
        result.map_err(|damage| _ = lock(&self.damage).get_or_insert(damage)).ok()
    }
}
