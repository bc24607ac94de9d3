//! The timers of one shard's actors. Times are those of the log, in milliseconds since 1970.
//!
//! They are in two tables of the store: by actor and name, and by due time. The next few to fire are also in memory.

use std::{collections::BTreeSet, sync::Arc};

use bytes::Bytes;
use momonga_base::codec;
use momonga_model::method::MethodCall;
use momonga_store::{KeyRange, Reader, Table};
use serde::{Deserialize, Serialize};

use crate::table_ids::{TIMERS, TIMERS_BY_DUE};

/// The due time of the timers that tell actors of a failed group. No actor can set a timer for then.
pub(crate) const AT_ONCE: u64 = 0;
/// So many of the next timers are read at once, and up to twice as many are kept.
const SOON_COUNT: usize = 512;

/// An actor's key, and the timer's name.
pub(crate) type TimerId = (String, String);

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Timer {
    pub due: u64,
    pub period: Option<u64>,
    pub message: MethodCall,
}

pub(crate) struct Timers {
    pub by_id: Table,
    pub by_due: Table,
    totals: TimerTotals,
    /// All keys of `by_due` below `unread`. It is empty only if there is no timer.
    soon: BTreeSet<Bytes>,
    unread: Option<Bytes>,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct TimerTotals {
    bytes: usize,
    /// By how much the shard's time has been set back. The tables have each due time with this added.
    set_back: u64,
}

fn weight((key, name): &TimerId, timer: &Timer) -> usize {
    key.len() + name.len() + timer.message.weight()
}

/// These sort as the pairs do. No byte of UTF-8 is 255, so adding one frees zero to end the actor's key.
fn id_key(key: &str, name: &str) -> Vec<u8> {
    key.bytes().map(|byte| byte + 1).chain([0]).chain(name.bytes()).collect()
}

fn parse_id(id_key: &[u8]) -> TimerId {
    let key = Vec::from_iter(id_key.iter().map_while(|byte| byte.checked_sub(1)));
    let name = id_key.get(key.len() + 1..).unwrap_or_default();
    (String::from_utf8_lossy(&key).into_owned(), String::from_utf8_lossy(name).into_owned())
}

fn due_key(stored_due: u64, id_key: &[u8]) -> Bytes {
    [&stored_due.to_be_bytes(), id_key].concat().into()
}

impl TimerTotals {
    fn real_due(self, stored_due: u64) -> u64 {
        if stored_due == AT_ONCE { AT_ONCE } else { stored_due.saturating_sub(self.set_back).max(1) }
    }
}

impl Timers {
    pub fn new(reader: &Arc<Reader>) -> Self {
        let [by_id, by_due] = [TIMERS, TIMERS_BY_DUE].map(|id| Table::new(id, reader.clone()));
        Self { by_id, by_due, totals: TimerTotals::default(), soon: BTreeSet::new(), unread: None }
    }

    pub fn bytes(&self) -> usize {
        self.totals.bytes
    }

    pub fn totals(&self) -> TimerTotals {
        self.totals
    }

    /// Call this once the tables have been loaded.
    pub fn restore(&mut self, totals: TimerTotals) {
        (self.totals, self.soon, self.unread) = (totals, BTreeSet::new(), Some(Bytes::new()));
        self.read_soon();
    }

    pub fn set(&mut self, id: TimerId, mut timer: Timer) {
        self.totals.bytes += weight(&id, &timer);
        if timer.due != AT_ONCE {
            timer.due = timer.due.saturating_add(self.totals.set_back);
        }
        self.replace(&id, Some(&timer));
    }

    pub fn cancel(&mut self, id: &TimerId) {
        self.replace(id, None);
    }

    pub fn cancel_where(&mut self, key: &str, should_cancel: fn(&MethodCall) -> bool) {
        let cancelled = self.of_actor(key).filter(|(_, timer)| should_cancel(&timer.message));
        Vec::from_iter(cancelled).iter().for_each(|(id, _)| self.cancel(id));
    }

    /// The shard's time has gone back by this much, and each timer keeps the time that it had left.
    pub fn set_back(&mut self, millis: u64) {
        self.totals.set_back = self.totals.set_back.saturating_add(millis);
    }

    pub fn next_due(&self) -> Option<u64> {
        Some(self.totals.real_due(u64::from_be_bytes(*self.soon.first()?.first_chunk()?)))
    }

    /// Takes a timer that is due. One that repeats is set again, and skips the periods that it missed.
    pub fn fire(&mut self, now: u64) -> Option<(String, MethodCall)> {
        let due = self.next_due().filter(|due| *due <= now)?;
        let id = parse_id(self.soon.first()?.get(size_of::<u64>()..)?);
        let timer = self.replace(&id, None)?;
        if let Some(period) = timer.period {
            let next = due.saturating_add(period);
            self.set(
                id.clone(),
                Timer { due: if next > now { next } else { now.saturating_add(period) }, ..timer.clone() },
            );
        }
        Some((id.0, timer.message))
    }

    /// As they are now, by actor and name.
    pub fn iter(&self) -> impl Iterator<Item = (TimerId, Timer)> + use<> {
        self.scan(KeyRange::default())
    }

    pub fn starting_at(&self, (key, name): &TimerId) -> impl Iterator<Item = (TimerId, Timer)> + use<> {
        self.scan(KeyRange::starting_at(id_key(key, name).into()))
    }

    pub fn of_actor(&self, key: &str) -> impl Iterator<Item = (TimerId, Timer)> + use<> {
        let start = id_key(key, "");
        let end = [&start[..start.len() - 1], &[1]].concat();
        self.scan(KeyRange { start: start.into(), end: Some(end.into()) })
    }

    fn scan(&self, range: KeyRange) -> impl Iterator<Item = (TimerId, Timer)> + use<> {
        let totals = self.totals;
        self.by_id.scan(range).filter_map(move |(key, value)| {
            let timer: Timer = codec::decode(&value).ok()?;
            Some((parse_id(&key), Timer { due: totals.real_due(timer.due), ..timer }))
        })
    }

    /// Takes and returns a timer as the tables have it.
    fn replace(&mut self, id: &TimerId, new: Option<&Timer>) -> Option<Timer> {
        let key = id_key(&id.0, &id.1);
        let old = self.by_id.replace(&key, new.map(|timer| codec::encode(timer).into_boxed_slice().into()));
        let old: Option<Timer> = old.and_then(|old| codec::decode(&old).ok());
        if let Some(old) = &old {
            self.totals.bytes = self.totals.bytes.saturating_sub(weight(id, old));
            let key = due_key(old.due, &key);
            self.by_due.overwrite(&key, Some(0), None);
            self.soon.remove(&key);
        }
        if let Some(key) = new.map(|new| due_key(new.due, &key)) {
            self.by_due.overwrite(&key, None, Some(Bytes::new()));
            if self.unread.as_ref().is_none_or(|unread| key < unread) {
                self.soon.insert(key);
            }
            if self.soon.len() > 2 * SOON_COUNT {
                self.unread = self.soon.pop_last();
            }
        }
        self.read_soon();
        old
    }

    /// It goes on where it has stopped, so it does not pass the same tombstones again and again.
    fn read_soon(&mut self) {
        if let Some(start) = self.unread.take_if(|_| self.soon.is_empty()) {
            let mut keys = self.by_due.scan(KeyRange::starting_at(start)).map(|(key, _)| key);
            self.soon.extend(keys.by_ref().take(SOON_COUNT));
            self.unread = keys.next();
        }
    }
}
