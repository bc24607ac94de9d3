//! The replies to calls that have an idempotency key. A repeat under the same key gets the same reply, from any client.

use momonga_base::Format;
use std::collections::{BTreeMap, VecDeque};

use momonga_model::{Error, ErrorCode, call::Idempotency, error::ErrorExt, method::Reply};
use serde::{Deserialize, Serialize};

use crate::sessions::CachedReply;

/// Ten minutes are promised. The rest allows for a call that waited long between its stamp and its answer.
const KEEP_MILLIS: u64 = 15 * 60_000;
/// When the table is full, new keys are refused: dropping old ones would break the promise.
const MAX_BYTES: usize = 256 << 20;

#[derive(Default)]
pub(crate) struct IdempotencyTable {
    /// The shard's age in milliseconds: the time that its leaders have measured and logged. It never runs ahead.
    pub age: u64,
    records: BTreeMap<u128, IdempotencyRecord>,
    oldest_first: VecDeque<u128>,
    bytes: usize,
    format: Format,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct IdempotencyRecord {
    idempotency: Idempotency,
    age: u64,
    reply: CachedReply,
}

impl IdempotencyTable {
    pub fn set_format(&mut self, format: Format) {
        (self.bytes, self.format) = (self.records.values().map(|it| it.reply.weight(format)).sum(), format);
    }

    pub fn pass_time(&mut self, millis: u64) {
        self.age = self.age.saturating_add(millis);
        while let Some(key) = self.oldest_first.pop_front_if(|key| {
            self.records.get(key).is_none_or(|record| self.age - record.age > KEEP_MILLIS)
        }) {
            self.bytes -= self.records.remove(&key).map_or(0, |record| record.reply.weight(self.format));
        }
    }

    /// The call's earlier reply if it has one, or why it may not run.
    pub fn look_up(&self, idempotency: Idempotency) -> Result<Option<CachedReply>, Error> {
        match self.records.get(&idempotency.key) {
            Some(record) if record.idempotency.fingerprint == idempotency.fingerprint => {
                Ok(Some(record.reply.clone()))
            }
            Some(_) => Err(Error::new(
                ErrorCode::IdempotencyMismatch,
                "this idempotency key was used with another method or other arguments; use a new key for a new call",
            )),
            None if self.bytes > MAX_BYTES => Err(Error::overloaded("the table of idempotency keys is full")),
            None => Ok(None),
        }
    }

    pub fn record(&mut self, idempotency: Idempotency, reply: CachedReply) {
        self.restore(IdempotencyRecord { idempotency, age: self.age, reply });
    }

    /// Fills in a reply that the actor owed, unless its key has expired or has since passed to another call.
    pub fn complete(&mut self, key: u128, later: u64, reply: Reply) {
        if let Some(record) =
            self.records.get_mut(&key).filter(|record| record.reply == CachedReply::Later(later))
        {
            self.bytes -= std::mem::replace(&mut record.reply, CachedReply::Reply(reply)).weight(self.format);
            self.bytes += record.reply.weight(self.format);
        }
    }

    pub fn records(&self) -> impl Iterator<Item = &IdempotencyRecord> {
        self.oldest_first.iter().filter_map(|key| self.records.get(key))
    }

    pub fn restore(&mut self, record: IdempotencyRecord) {
        self.bytes += record.reply.weight(self.format);
        self.oldest_first.push_back(record.idempotency.key);
        self.records.insert(record.idempotency.key, record);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIRST: Idempotency = Idempotency { key: 1, fingerprint: 1 };

    #[test]
    fn a_key_outlives_ten_minutes_but_not_an_hour() {
        let mut table = IdempotencyTable::default();
        table.record(FIRST, CachedReply::Later(1));
        table.pass_time(600_000);
        assert_eq!(table.look_up(FIRST), Ok(Some(CachedReply::Later(1))));
        table.pass_time(3_000_000);
        assert_eq!((table.look_up(FIRST), table.bytes), (Ok(None), 0));
    }

    #[test]
    fn a_full_table_refuses_new_keys_and_keeps_the_old() {
        let (mut table, reply) =
            (IdempotencyTable::default(), CachedReply::Reply(Ok(vec![0; 1 << 20].into())));
        (1..=256).for_each(|key| table.record(Idempotency { key, ..FIRST }, reply.clone()));
        assert_eq!(table.look_up(Idempotency { key: 0, ..FIRST }).unwrap_err().code(), ErrorCode::Overloaded);
        assert_eq!(table.look_up(FIRST), Ok(Some(reply)));
    }
}
