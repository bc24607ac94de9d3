//! One shard's actors by key. Snapshots and forks can read them as they were at one moment, while writes go on.
//!
//! Each actor has a record in the store. A small one is read from there for each call, and written back at once. A large
//! one stays decoded while it is busy. Its record then lacks the writes that were deferred, and is brought up to date
//! when the actor is evicted, or when a [`View`] needs it.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Mutex, Weak},
};

use bytes::Bytes;
use momonga_model::{Error, sync::lock};
use momonga_store::{KeyRange, Reader, Table};

use crate::{
    actor_record::{self, stored_key, stored_range},
    cell::{Cell, LargeCell, StoredCell},
    installed::ModuleChange,
    invoker::Invoker,
    memory::DecodedBudget,
    output::Halt,
    table_ids::ACTORS,
};

/// The records for so many calls are fetched together.
pub(crate) const PREFETCHED_CALLS: usize = 256;

pub(crate) struct ActorTable {
    pub records: Table,
    pub upgrades: Upgrades,
    decoded: DecodedActors,
    views: Vec<Weak<Mutex<ViewState>>>,
    /// An actor could not be loaded, and was taken for absent. Nothing that has run since counts.
    pub failure: Option<Halt>,
}

#[derive(Default)]
pub(crate) struct Upgrades {
    /// How many the shard has had. A record that says fewer is converted whenever it is read.
    pub count: u32,
    /// Those of the latest, for as long as sandboxed actors wait for their conversion.
    pub modules: Option<ModuleChange>,
}

/// The large actors that are decoded, or ahead of their records.
struct DecodedActors {
    cells: BTreeMap<Box<str>, Box<LargeCell>>,
    bytes: usize,
    budget: Arc<DecodedBudget>,
}

/// The actors as they were at one moment. It can be read once it has been [settled](ActorTable::settle).
#[derive(Clone)]
pub(crate) struct View(Arc<Mutex<ViewState>>);

struct ViewState {
    records: Table,
    /// The actors whose records were behind, and still are.
    unsettled: BTreeSet<Box<str>>,
}

impl View {
    pub fn records(&self) -> Table {
        lock(&self.0).records.clone()
    }

    /// In the order of their keys. No record may wait for its conversion.
    pub fn cells(&self, range: KeyRange) -> impl Iterator<Item = (String, StoredCell)> + use<> {
        let records = self.records();
        actor_record::scan(&records, range).map(move |(key, record)| {
            // It can fail only if a part could not be read, which the reader reports.
            let (stored, _) =
                actor_record::decode(&actor_record::join(&key, record, &records)).unwrap_or_default();
            (key, stored)
        })
    }
}

impl ActorTable {
    pub fn new(reader: &Arc<Reader>, budget: Arc<DecodedBudget>) -> Self {
        Self {
            records: Table::new(ACTORS, reader.clone()),
            upgrades: Upgrades::default(),
            decoded: DecodedActors { cells: BTreeMap::new(), bytes: 0, budget },
            views: Vec::new(),
            failure: None,
        }
    }

    /// The memory of the large actors that are decoded.
    pub fn decoded_bytes(&self) -> usize {
        self.decoded.bytes
    }

    pub fn prefetch<'a>(&self, keys: impl Iterator<Item = &'a str>) {
        self.records.prefetch(keys.map(stored_key));
    }

    /// The cell is mutable only for caching. A change of state must go through [`Self::change`].
    pub fn read<R>(&mut self, invoker: Invoker, read: impl FnOnce(Option<&mut Cell>) -> R) -> R {
        let (mut cell, is_converted) = match self.decoded.take(invoker.key) {
            Some(large) => (Some(Cell::Large(large)), false),
            None => load(invoker, &self.whole(invoker.key), &self.upgrades, &mut self.failure),
        };
        let result = read(cell.as_mut());
        // A read happens on one member only, so it must not decide which records an upgrade has yet to convert.
        if let (Some(Cell::Large(large)), false) = (cell, is_converted) {
            self.decoded.keep(invoker.key, large);
        }
        result
    }

    /// Creates, changes or deletes an actor.
    pub fn change<R>(&mut self, invoker: Invoker, change: impl FnOnce(&mut Option<Cell>) -> R) -> R {
        if let Some(mut large) = self.decoded.take(invoker.key) {
            if self.views.iter().filter_map(Weak::upgrade).any(|it| lock(&it).unsettled.contains(invoker.key))
            {
                self.save(invoker, &mut large);
            }
            return self.change_loaded(invoker, (Some(Cell::Large(large)), false), change);
        }
        // The usual actor is one record before and after, and is looked up only once.
        let in_place = |record: &mut Option<Bytes>| {
            if record.as_ref().is_some_and(|record| actor_record::has_parts(record.len())) {
                return (false, Err(change));
            }
            let (mut cell, is_converted) = load(invoker, record, &self.upgrades, &mut self.failure);
            let (result, mut in_parts) = (change(&mut cell), None);
            let has_changed = match &mut cell {
                Some(Cell::Small(state)) if actor_record::is_small(state) => {
                    actor_record::write_small(record, state, self.upgrades.count)
                }
                cell if !is_converted && can_stay_unwritten(cell) => false,
                cell => {
                    match cell.as_mut().map(|cell| encode(cell, invoker, self.upgrades.count)) {
                        Some(whole) if !actor_record::is_single(&whole) => in_parts = Some(whole),
                        whole => *record = whole,
                    }
                    true
                }
            };
            self.decoded.keep_if_large(invoker.key, cell);
            (has_changed, Ok((result, in_parts)))
        };
        match self.records.update(&stored_key(invoker.key), in_place) {
            Ok((result, None)) => result,
            Ok((result, whole)) => {
                actor_record::write(invoker.key, &mut self.records, whole);
                result
            }
            Err(change) => {
                let loaded = load(invoker, &self.whole(invoker.key), &self.upgrades, &mut self.failure);
                self.change_loaded(invoker, loaded, change)
            }
        }
    }

    fn change_loaded<R>(
        &mut self,
        invoker: Invoker,
        (mut cell, is_converted): (Option<Cell>, bool),
        change: impl FnOnce(&mut Option<Cell>) -> R,
    ) -> R {
        let result = change(&mut cell);
        if is_converted || !can_stay_unwritten(&cell) {
            let whole = cell.as_mut().map(|cell| encode(cell, invoker, self.upgrades.count));
            actor_record::write(invoker.key, &mut self.records, whole);
        }
        self.decoded.keep_if_large(invoker.key, cell);
        result
    }

    fn whole(&self, key: &str) -> Option<Bytes> {
        self.records.get(&stored_key(key)).map(|record| actor_record::join(key, record, &self.records))
    }

    /// Lets go of all but its record. Returns whether it was decoded, and could be encoded.
    pub fn evict(&mut self, invoker: Invoker) -> bool {
        let Some(mut large) = self.decoded.take(invoker.key) else { return false };
        if !large.is_saved {
            self.save(invoker, &mut large);
        }
        !large.has_deferred_calls()
    }

    pub fn decoded_keys(&self) -> impl Iterator<Item = &str> {
        self.decoded.cells.keys().map(|key| &**key)
    }

    /// Encodes a large actor afresh, to find out whether it has shrunk. Returns whether that has worked, and its size.
    pub fn compact(&mut self, invoker: Invoker) -> (Result<(), Error>, usize) {
        let compact = |cell: Option<&mut Cell>| match cell {
            Some(Cell::Large(large)) => {
                (large.encode_afresh(invoker), large.stored.state.len(), large.has_shrunk())
            }
            _ => (Ok(()), 0, false),
        };
        let (result, bytes, has_shrunk) = self.read(invoker, compact);
        if has_shrunk {
            self.evict(invoker);
        }
        (result, bytes)
    }

    /// From `start` on, in order.
    pub fn keys(&self, start: &str) -> impl Iterator<Item = String> + use<> {
        self.sizes(start).map(|(key, _)| key)
    }

    /// The same, each with the size of its first record.
    pub fn sizes(&self, start: &str) -> impl Iterator<Item = (String, usize)> + use<> {
        actor_record::scan(&self.records, stored_range(start, None)).map(|(key, record)| (key, record.len()))
    }

    /// The actor that about halves the bytes of those in the range.
    pub fn middle_key(&self, range: KeyRange) -> Option<String> {
        let rest = KeyRange { start: self.records.middle_key(&range)?, ..range };
        actor_record::scan(&self.records, rest).next().map(|(key, _)| key)
    }

    /// Deletes an actor without reading it, given its size from [`Self::sizes`].
    pub fn remove(&mut self, key: &str, record_bytes: usize) {
        self.decoded.take(key);
        match actor_record::has_parts(record_bytes) {
            true => actor_record::write(key, &mut self.records, None),
            false => self.records.overwrite(&stored_key(key), Some(record_bytes), None),
        }
    }

    /// The actor's record, if it is from before the latest upgrade.
    pub fn outdated(&self, key: &str) -> Option<StoredCell> {
        let record = self.records.get(&stored_key(key))?;
        let record = Some(record).filter(|it| actor_record::is_older(it, self.upgrades.count))?;
        Some(actor_record::decode(&actor_record::join(key, record, &self.records)).ok()?.0)
    }

    /// Converts the actor's record, if it is from before the latest upgrade. Returns its size and new digest if so.
    pub fn convert(&mut self, invoker: Invoker) -> Option<(usize, u32)> {
        let stored = self.outdated(invoker.key)?;
        let digest = self.change(invoker, |cell| cell.as_mut().and_then(|cell| cell.digest(invoker)));
        Some((stored.state.len(), digest.unwrap_or(0)))
    }

    pub fn open_view(&mut self) -> View {
        let unsaved = self.decoded.cells.iter().filter(|(_, large)| !large.is_saved);
        let unsettled = unsaved.map(|(key, _)| key.clone()).collect();
        let view = View(Arc::new(Mutex::new(ViewState { records: self.records.clone(), unsettled })));
        self.views.retain(|view| view.strong_count() > 0);
        self.views.push(Arc::downgrade(&view.0));
        view
    }

    /// Brings about `max_bytes` of the view's records up to date. Returns whether all are. The invoker's key is ignored.
    pub fn settle(&mut self, view: &View, invoker: Invoker, max_bytes: usize) -> bool {
        let mut bytes = 0;
        loop {
            let Some(key) = lock(&view.0).unsettled.first().cloned() else { return true };
            if bytes >= max_bytes {
                return false;
            }
            if let Some(mut large) = self.decoded.take(&key) {
                self.save(Invoker { key: &key, ..invoker }, &mut large);
                bytes += large.stored.state.len();
                self.decoded.keep(&key, large);
            }
            lock(&view.0).unsettled.remove(&key);
        }
    }

    /// Brings a large actor's record up to date, also in the views that wait for that.
    fn save(&mut self, invoker: Invoker, large: &mut LargeCell) {
        let whole = encode_large(large, invoker, self.upgrades.count);
        for view in self.views.iter().filter_map(Weak::upgrade) {
            let mut view = lock(&view);
            if view.unsettled.remove(invoker.key) {
                actor_record::write(invoker.key, &mut view.records, Some(whole.clone()));
            }
        }
        actor_record::write(invoker.key, &mut self.records, Some(whole));
    }

    /// Adds an actor from a snapshot of format 1, a fork or a backup.
    pub fn restore(&mut self, key: &str, mut stored: StoredCell) {
        actor_record::write(
            key,
            &mut self.records,
            Some(actor_record::encode(&mut stored, self.upgrades.count)),
        );
    }
}

/// Also returns whether it has been converted.
fn load(
    invoker: Invoker,
    whole: &Option<Bytes>,
    upgrades: &Upgrades,
    failure: &mut Option<Halt>,
) -> (Option<Cell>, bool) {
    if let Some(state) = whole.as_ref().and_then(|whole| actor_record::small_state(whole, upgrades.count)) {
        return (Some(Cell::Small(state.into())), false);
    }
    let loaded = whole.as_ref().map(|whole| match actor_record::decode(whole)? {
        (stored, written_after) if written_after < upgrades.count => {
            let cell = match &upgrades.modules {
                Some(modules) => modules.convert(&stored.state),
                None => (stored.upgrade(invoker.key, invoker.code))
                    .map(|mut state| Cell::encoded(invoker.code, &mut state, 0, None)),
            };
            Ok((cell.map_err(Halt::Upgrade)?, true))
        }
        (stored, _) => Ok((Some(Cell::restore(stored)), false)),
    });
    loaded.and_then(|loaded| loaded.map_err(|halt| _ = failure.get_or_insert(halt)).ok()).unwrap_or_default()
}

fn can_stay_unwritten(cell: &Option<Cell>) -> bool {
    matches!(cell, Some(Cell::Large(large)) if large.is_saved || large.has_deferred_calls())
}

fn encode(cell: &mut Cell, invoker: Invoker, upgrades: u32) -> Bytes {
    match cell {
        Cell::Small(state) => {
            let state = Bytes::copy_from_slice(state);
            actor_record::encode(&mut StoredCell { state, ..StoredCell::default() }, upgrades)
        }
        Cell::Large(large) => encode_large(large, invoker, upgrades),
    }
}

fn encode_large(large: &mut LargeCell, invoker: Invoker, upgrades: u32) -> Bytes {
    // Later code might replay its calls differently. If it cannot be encoded, the record has to keep them.
    _ = large.encode_afresh(invoker);
    large.note_saved();
    actor_record::encode(&mut large.stored, upgrades)
}

impl DecodedActors {
    fn take(&mut self, key: &str) -> Option<Box<LargeCell>> {
        let large = self.cells.remove(key)?;
        self.bytes -= large.memory_bytes();
        self.budget.give_back(large.memory_bytes());
        Some(large)
    }

    /// Unless its record says it all.
    fn keep(&mut self, key: &str, large: Box<LargeCell>) {
        if large.is_decoded() || !large.is_saved {
            self.bytes += large.memory_bytes();
            self.budget.take(large.memory_bytes());
            self.cells.insert(key.into(), large);
        }
    }

    fn keep_if_large(&mut self, key: &str, cell: Option<Cell>) {
        if let Some(Cell::Large(large)) = cell {
            self.keep(key, large);
        }
    }
}

impl Drop for DecodedActors {
    fn drop(&mut self) {
        self.budget.give_back(self.bytes);
    }
}
