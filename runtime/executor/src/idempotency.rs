//! The replies to calls that have an idempotency key. A repeat under the same key gets the same reply, from any client.
//!
//! From format 2 no record is ever deleted. One that has expired is ignored, and the store drops whole runs of those.

use std::{collections::VecDeque, sync::Arc};

use bytes::{Bytes, BytesMut};
use momonga_base::{Format, codec};
use momonga_model::{Error, ErrorCode, call::Idempotency, error::ErrorExt, method::Reply};
use momonga_store::{Reader, Table};
use serde::{Deserialize, Serialize};

use crate::{sessions::CachedReply, table_ids::IDEMPOTENCY};

/// Ten minutes are promised. The rest allows for a call that waited long between its stamp and its answer.
pub(crate) const KEEP_MILLIS: u64 = 15 * 60_000;
/// In format 1 all is in memory. When that is full, new keys are refused: dropping old ones would break the promise.
const MAX_BYTES: usize = 256 << 20;
const WARN_BYTES: usize = MAX_BYTES / 10 * 9;
/// An idle shard logs an entry to let so much expire, but only once in [`LEAST_SWEEP_MILLIS`].
const SWEEP_BYTES: usize = 1 << 20;
const LEAST_SWEEP_MILLIS: u64 = 5000;
const BUFFER_BYTES: usize = 2048;

pub(crate) struct IdempotencyTable {
    /// The shard's age in milliseconds: the time that its leaders have measured and logged. It never runs ahead.
    pub age: u64,
    pub table: Table,
    /// Only in format 1.
    bounded: Option<BoundedKeys>,
    /// Records share its allocations, since they are flushed together.
    buffer: BytesMut,
}

#[derive(Default)]
struct BoundedKeys {
    /// Oldest first, each with its age.
    keys: VecDeque<(u64, Key)>,
    bytes: usize,
}

type Key = [u8; 16];

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct IdempotencyRecord {
    idempotency: Idempotency,
    age: u64,
    reply: CachedReply,
}

/// A record in the table: the call's fingerprint, the age, and the reply.
fn decode(key: Key, value: &[u8]) -> Option<IdempotencyRecord> {
    let (fingerprint, age, reply) = codec::decode(value).ok()?;
    Some(IdempotencyRecord {
        idempotency: Idempotency { key: u128::from_be_bytes(key), fingerprint },
        age,
        reply,
    })
}

impl IdempotencyTable {
    pub fn new(reader: &Arc<Reader>) -> Self {
        let (table, bounded) = (Table::new(IDEMPOTENCY, reader.clone()), Some(BoundedKeys::default()));
        Self { age: 0, table, bounded, buffer: BytesMut::new() }
    }

    pub fn set_format(&mut self, format: Format) {
        self.bounded.take_if(|_| format >= Format::SECOND);
    }

    pub fn pass_time(&mut self, millis: u64) {
        self.age = self.age.saturating_add(millis);
        let Some(bounded) = &mut self.bounded else { return };
        while let Some((_, key)) = bounded.keys.pop_front_if(|(age, _)| self.age - *age > KEEP_MILLIS) {
            let expired = self.table.replace(&key, None).and_then(|value| decode(key, &value));
            bounded.bytes -= expired.map_or(0, |record| record.reply.weight(Format::FIRST));
        }
    }

    /// Whether a flush would drop a run.
    pub fn has_expired_files(&self) -> bool {
        self.table.next_expiry().is_some_and(|expiry| expiry <= self.age)
    }

    /// In how many milliseconds an entry is needed, so that keys expire while no calls come.
    pub fn next_sweep(&self) -> Option<u64> {
        let millis = match &self.bounded {
            Some(bounded) => (bounded.bytes > SWEEP_BYTES).then(|| bounded.millis_to_expiry(self.age)),
            None => {
                self.table.next_expiry().filter(|expiry| *expiry > self.age).map(|expiry| expiry - self.age)
            }
        };
        Some(millis?.max(LEAST_SWEEP_MILLIS))
    }

    pub fn warning(&self) -> Option<String> {
        let bounded = self.bounded.as_ref().filter(|bounded| bounded.bytes > WARN_BYTES)?;
        let state = if bounded.bytes > MAX_BYTES { "full, and new keys are refused" } else { "nearly full" };
        let seconds = bounded.millis_to_expiry(self.age).div_ceil(1000);
        Some(format!(
            "its table of idempotency keys is {state}; the oldest expire in {seconds} s, and `momonga upgrade` lifts the limit"
        ))
    }

    pub fn prefetch(&self, calls: impl Iterator<Item = Idempotency>) {
        self.table.prefetch(calls.map(|call| call.key.to_be_bytes()));
    }

    /// The call's earlier reply if it has one, or why it may not run.
    pub fn look_up(&self, idempotency: Idempotency) -> Result<Option<CachedReply>, Error> {
        match self.get(idempotency.key) {
            Some(record) if record.idempotency.fingerprint == idempotency.fingerprint => {
                Ok(Some(record.reply))
            }
            Some(_) => Err(Error::new(
                ErrorCode::IdempotencyMismatch,
                "this idempotency key was used with another method or other arguments; use a new key for a new call",
            )),
            None if self.bounded.as_ref().is_some_and(|bounded| bounded.bytes > MAX_BYTES) => {
                Err(Error::overloaded("the table of idempotency keys is full"))
            }
            None => Ok(None),
        }
    }

    pub fn record(&mut self, idempotency: Idempotency, reply: CachedReply) {
        self.restore(IdempotencyRecord { idempotency, age: self.age, reply });
    }

    /// Fills in a reply that the actor owed, unless its key has expired or has since passed to another call.
    pub fn complete(&mut self, key: u128, later: u64, reply: Reply) {
        let Some(record) = self.get(key).filter(|it| it.reply == CachedReply::Later(later)) else { return };
        let reply = CachedReply::Reply(reply);
        if let Some(bounded) = &mut self.bounded {
            bounded.bytes = bounded.bytes + reply.weight(Format::FIRST) - record.reply.weight(Format::FIRST);
        }
        let value = self.encode(&IdempotencyRecord { reply, ..record });
        self.table.replace(&key.to_be_bytes(), Some(value));
    }

    /// For a snapshot of format 1: as they are now, oldest first.
    pub fn records(&self) -> impl Iterator<Item = IdempotencyRecord> + use<> {
        let (keys, table) = (self.bounded.as_ref().map(|bounded| bounded.keys.clone()), self.table.clone());
        keys.into_iter().flatten().filter_map(move |(_, key)| decode(key, &table.get(&key)?))
    }

    pub fn restore(&mut self, record: IdempotencyRecord) {
        let key = record.idempotency.key.to_be_bytes();
        if let Some(bounded) = &mut self.bounded {
            bounded.bytes += record.reply.weight(Format::FIRST);
            bounded.keys.push_back((record.age, key));
        }
        let value = self.encode(&record);
        self.table.overwrite(&key, None, Some(value));
    }

    fn encode(&mut self, IdempotencyRecord { idempotency, age, reply }: &IdempotencyRecord) -> Bytes {
        let mut value = Vec::with_capacity(64);
        codec::encode_into(&(idempotency.fingerprint, age, reply), &mut value);
        if value.len() > BUFFER_BYTES / 8 {
            return value.into_boxed_slice().into();
        }
        if self.buffer.capacity() < value.len() {
            self.buffer = BytesMut::with_capacity(BUFFER_BYTES);
        }
        self.buffer.extend_from_slice(&value);
        self.buffer.split().freeze()
    }

    fn get(&self, key: u128) -> Option<IdempotencyRecord> {
        let key = key.to_be_bytes();
        decode(key, &self.table.get(&key)?)
            .filter(|record| self.age.saturating_sub(record.age) <= KEEP_MILLIS)
    }
}

impl BoundedKeys {
    fn millis_to_expiry(&self, age: u64) -> u64 {
        self.keys.front().map_or(0, |(oldest, _)| (KEEP_MILLIS + 1).saturating_sub(age - oldest))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tests::harness::reader;

    const FIRST: Idempotency = Idempotency { key: 1, fingerprint: 1 };

    #[test]
    fn a_key_outlives_ten_minutes_but_not_an_hour() {
        for format in [Format::FIRST, Format::SECOND] {
            let mut table = IdempotencyTable::new(&reader());
            table.set_format(format);
            table.record(FIRST, CachedReply::Later(1));
            table.pass_time(600_000);
            assert_eq!(table.look_up(FIRST), Ok(Some(CachedReply::Later(1))));
            table.pass_time(3_000_000);
            assert_eq!(table.look_up(FIRST), Ok(None));
        }
    }

    #[test]
    fn a_full_table_of_format_1_refuses_new_keys_and_keeps_the_old() {
        let (mut table, reply) =
            (IdempotencyTable::new(&reader()), CachedReply::Reply(Ok(vec![0; 1 << 20].into())));
        (1..=256).for_each(|key| table.record(Idempotency { key, ..FIRST }, reply.clone()));
        assert_eq!(table.look_up(Idempotency { key: 0, ..FIRST }).unwrap_err().code(), ErrorCode::Overloaded);
        assert_eq!(table.look_up(FIRST), Ok(Some(reply)));
        assert!(table.warning().unwrap().contains("new keys are refused"));

        table.set_format(Format::SECOND);
        assert_eq!((table.look_up(Idempotency { key: 0, ..FIRST }), table.warning()), (Ok(None), None));
    }

    #[test]
    fn a_snapshot_has_the_records_of_its_moment_whatever_expires_or_is_answered_meanwhile() {
        let mut table = IdempotencyTable::new(&reader());
        let add = |table: &mut IdempotencyTable, key: u64| {
            table.pass_time(KEEP_MILLIS / 1000);
            table.record(Idempotency { key: key.into(), ..FIRST }, CachedReply::Later(key));
        };
        (0..1500).for_each(|key| add(&mut table, key));
        let records = table.records();
        table.complete(1499, 1499, Ok("done".into()));
        (1500..2000).for_each(|key| add(&mut table, key));
        assert!(records.map(|it| it.reply).eq((499..1500).map(CachedReply::Later)));
        let found = |key| table.look_up(Idempotency { key, ..FIRST }).unwrap();
        assert_eq!([998, 1499].map(found), [None, Some(CachedReply::Reply(Ok("done".into())))]);
    }
}
