//! The answers to calls with an idempotency key.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};

use crate::{
    Error, ErrorCode,
    call::{Idempotency, Reply, reply_weight},
};

/// Ten minutes are promised. The rest allows for a call that waited long between its stamp and its answer.
const KEEP_MILLIS: u64 = 15 * 60_000;
/// When it is full, new keys are refused: dropping old ones would break the promise.
const MAX_BYTES: usize = 256 << 20;

#[derive(Default)]
pub(super) struct Keyed {
    /// In milliseconds.
    pub age: u64,
    records: BTreeMap<u128, Record>,
    oldest_first: VecDeque<u128>,
    bytes: usize,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Record {
    idempotency: Idempotency,
    age: u64,
    reply: Reply,
}

impl Keyed {
    pub fn pass_time(&mut self, millis: u64) {
        self.age = self.age.saturating_add(millis);
        while let Some(key) = self.oldest_first.pop_front_if(|key| {
            self.records.get(key).is_none_or(|record| self.age - record.age > KEEP_MILLIS)
        }) {
            self.bytes -= self.records.remove(&key).map_or(0, |record| reply_weight(&record.reply));
        }
    }

    /// What to answer without running the call, if anything.
    pub fn look_up(&self, idempotency: Idempotency) -> Option<Reply> {
        match self.records.get(&idempotency.key) {
            Some(record) if record.idempotency.fingerprint == idempotency.fingerprint => {
                Some(record.reply.clone())
            }
            Some(_) => Some(Err(Error::new(
                ErrorCode::IdempotencyMismatch,
                "this idempotency key was used with another method or other arguments; use a new key for a new call",
            ))),
            None => (self.bytes > MAX_BYTES)
                .then(|| Err(Error::overloaded("the table of idempotency keys is full"))),
        }
    }

    pub fn record(&mut self, idempotency: Idempotency, reply: Reply) {
        self.restore(Record { idempotency, age: self.age, reply });
    }

    pub fn records(&self) -> impl Iterator<Item = &Record> {
        self.oldest_first.iter().filter_map(|key| self.records.get(key))
    }

    pub fn restore(&mut self, record: Record) {
        self.bytes += reply_weight(&record.reply);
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
        let mut keyed = Keyed::default();
        keyed.record(FIRST, Ok("1".into()));
        keyed.pass_time(600_000);
        assert_eq!(keyed.look_up(FIRST), Some(Ok("1".into())));
        keyed.pass_time(3_000_000);
        assert_eq!((keyed.look_up(FIRST), keyed.bytes), (None, 0));
    }

    #[test]
    fn a_full_table_refuses_new_keys_and_keeps_the_old() {
        let (mut keyed, reply) = (Keyed::default(), bytes::Bytes::from(vec![0; 1 << 20]));
        (1..=256).for_each(|key| keyed.record(Idempotency { key, ..FIRST }, Ok(reply.clone())));
        let refusal = keyed.look_up(Idempotency { key: 0, ..FIRST }).unwrap().unwrap_err();
        assert_eq!(refusal.code(), ErrorCode::Overloaded);
        assert!(keyed.look_up(FIRST).unwrap().is_ok());
    }
}
