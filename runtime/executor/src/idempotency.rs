//! The replies to calls that have an idempotency key. A repeat under the same key gets the same reply, from any client.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use momonga_base::Format;
use momonga_model::{Error, ErrorCode, call::Idempotency, error::ErrorExt, method::Reply};
use serde::{Deserialize, Serialize};

use crate::sessions::CachedReply;

/// Ten minutes are promised. The rest allows for a call that waited long between its stamp and its answer.
const KEEP_MILLIS: u64 = 15 * 60_000;
/// When the table is full, new keys are refused: dropping old ones would break the promise.
const MAX_BYTES: usize = 256 << 20;
const WARN_BYTES: usize = MAX_BYTES / 10 * 9;
/// An idle shard logs an entry to let so much expire, but only once in [`LEAST_SWEEP_MILLIS`].
const SWEEP_BYTES: usize = 1 << 20;
const LEAST_SWEEP_MILLIS: u64 = 5000;
const RECORDS_PER_BLOCK: u64 = 256;

#[derive(Default)]
pub(crate) struct IdempotencyTable {
    /// The shard's age in milliseconds: the time that its leaders have measured and logged. It never runs ahead.
    pub age: u64,
    /// The number of each key's record.
    numbers: BTreeMap<u128, u64>,
    /// The records by number, oldest first. A snapshot shares the blocks, so it begins without copying the table.
    blocks: VecDeque<Arc<Vec<Option<IdempotencyRecord>>>>,
    /// The records below `oldest` have expired. Blocks begin at multiples of [`RECORDS_PER_BLOCK`].
    oldest: u64,
    next: u64,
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
        (self.bytes, self.format) = (self.records().map(|it| it.reply.weight(format)).sum(), format);
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn pass_time(&mut self, millis: u64) {
        self.age = self.age.saturating_add(millis);
        while self.get(self.oldest).is_some_and(|record| self.age - record.age > KEEP_MILLIS)
            && let Some(record) = self.slot(self.oldest).take()
        {
            self.numbers.remove(&record.idempotency.key);
            self.bytes -= record.reply.weight(self.format);
            self.oldest += 1;
            self.blocks.pop_front_if(|_| self.oldest.is_multiple_of(RECORDS_PER_BLOCK));
        }
    }

    /// In how many milliseconds an entry is needed, so that keys expire while no calls come.
    pub fn next_sweep(&self) -> Option<u64> {
        (self.bytes > SWEEP_BYTES).then(|| self.millis_to_expiry().max(LEAST_SWEEP_MILLIS))
    }

    pub fn warning(&self) -> Option<String> {
        (self.bytes > WARN_BYTES).then(|| {
            let state = if self.bytes > MAX_BYTES { "full, and new keys are refused" } else { "nearly full" };
            let seconds = self.millis_to_expiry().div_ceil(1000);
            format!("its table of idempotency keys is {state}; the oldest expire in {seconds} s, and more shards hold more")
        })
    }

    /// The call's earlier reply if it has one, or why it may not run.
    pub fn look_up(&self, idempotency: Idempotency) -> Result<Option<CachedReply>, Error> {
        match self.numbers.get(&idempotency.key).and_then(|number| self.get(*number)) {
            Some(record) if record.idempotency.fingerprint == idempotency.fingerprint => {
                Ok(Some(record.reply.clone()))
            }
            Some(_) => Err(Error::new(
                ErrorCode::IdempotencyMismatch,
                "this idempotency key was used with another method or other arguments; use a new key for a new call",
            )),
            None if self.bytes > MAX_BYTES => Err(self.refusal()),
            None => Ok(None),
        }
    }

    pub fn record(&mut self, idempotency: Idempotency, reply: CachedReply) {
        self.restore(IdempotencyRecord { idempotency, age: self.age, reply });
    }

    /// Fills in a reply that the actor owed, unless its key has expired or has since passed to another call.
    pub fn complete(&mut self, key: u128, later: u64, reply: Reply) {
        let (format, reply) = (self.format, CachedReply::Reply(reply));
        let Some(&number) = self.numbers.get(&key) else { return };
        if let Some(record) = self.slot(number).as_mut().filter(|it| it.reply == CachedReply::Later(later)) {
            let (added, freed) =
                (reply.weight(format), std::mem::replace(&mut record.reply, reply).weight(format));
            self.bytes = self.bytes + added - freed;
        }
    }

    /// As they are now, oldest first.
    pub fn records(&self) -> impl Iterator<Item = IdempotencyRecord> + use<> {
        self.blocks.clone().into_iter().flat_map(Arc::unwrap_or_clone).flatten()
    }

    pub fn restore(&mut self, record: IdempotencyRecord) {
        self.bytes += record.reply.weight(self.format);
        self.numbers.insert(record.idempotency.key, self.next);
        match self.blocks.back_mut().filter(|_| !self.next.is_multiple_of(RECORDS_PER_BLOCK)) {
            Some(block) => Arc::make_mut(block).push(Some(record)),
            None => self.blocks.push_back(vec![Some(record)].into()),
        }
        self.next += 1;
    }

    /// In format 1 its text is part of the state.
    fn refusal(&self) -> Error {
        if self.format < Format::SECOND {
            return Error::overloaded("the table of idempotency keys is full");
        }
        let cause = format!(
            "this shard holds {} MiB of replies under idempotency keys, which is all that it may; call without a key",
            MAX_BYTES >> 20
        );
        Error::overloaded_for(&cause, self.millis_to_expiry().div_ceil(1000))
    }

    fn millis_to_expiry(&self) -> u64 {
        self.get(self.oldest).map_or(0, |oldest| (KEEP_MILLIS + 1).saturating_sub(self.age - oldest.age))
    }

    /// The block, and the place in it.
    fn place(&self, number: u64) -> (usize, usize) {
        let block = number / RECORDS_PER_BLOCK - self.oldest / RECORDS_PER_BLOCK;
        (block as usize, (number % RECORDS_PER_BLOCK) as usize)
    }

    fn get(&self, number: u64) -> Option<&IdempotencyRecord> {
        let (block, index) = self.place(number);
        self.blocks.get(block)?.get(index)?.as_ref()
    }

    fn slot(&mut self, number: u64) -> &mut Option<IdempotencyRecord> {
        let (block, index) = self.place(number);
        &mut Arc::make_mut(&mut self.blocks[block])[index]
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

        table.set_format(Format::SECOND);
        table.pass_time(200_000);
        let refusal = table.look_up(Idempotency { key: 0, ..FIRST }).unwrap_err();
        assert!(refusal.to_string().contains("idempotency keys"));
        assert_eq!(refusal.retry_after_seconds(), Some(701));
        assert!(table.warning().unwrap().contains("new keys are refused"));
        table.pass_time(table.next_sweep().unwrap());
        assert_eq!((table.bytes, table.warning(), table.next_sweep()), (0, None, None));
    }

    #[test]
    fn a_snapshot_has_the_records_of_its_moment_whatever_expires_or_is_answered_meanwhile() {
        let mut table = IdempotencyTable::default();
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
