//! Writes and reads of random keys in a store, and the check that no write was lost or doubled.

use std::{
    cell::{Cell, RefCell},
    time::Duration,
};

use futures_util::future::try_join_all;
use momonga::{Applied, CallError, Client, Service};
use tokio::task::coop::unconstrained;

use super::{
    key_writes::KeyWrites,
    load::{self, Measurement, Pace},
};
use crate::{
    Failure,
    actors::{Kv, KvError},
};

/// A value begins with the serial number of its write, in so many hexadecimal digits.
const SERIAL_DIGITS: usize = 12;
/// The rest is a stretch of random text, which begins at one of so many places.
const PADDING_STARTS: usize = 4093;
/// The most calls in flight while all keys are filled or checked.
const MOST_AT_ONCE: usize = 256;
const MOST_BYTES_AT_ONCE: usize = 4 << 20;

/// A key-value store to be measured. `caller` numbers the concurrent callers, for stores with a connection for each.
#[allow(async_fn_in_trait, reason = "the load runs on one thread")]
pub trait BenchStore {
    /// Whether a key's version is the number of its writes. In any case it rises with each.
    const COUNTS_WRITES: bool;

    async fn put(&self, caller: usize, key: String, value: String) -> Result<u64, Failure>;
    /// Returns the key's version and value.
    async fn get(&self, caller: usize, key: String) -> Result<Option<(u64, String)>, Failure>;
}

/// A service of the kind `kv`, through the Rust client.
pub struct KvStore {
    service: Service<Kv>,
    timeout: Duration,
    is_keyed: bool,
}

impl KvStore {
    pub fn new(client: &Client, service: &str, timeout: Duration) -> Self {
        Self { service: client.service(service), timeout, is_keyed: false }
    }

    /// Each write gets an idempotency key of its own.
    #[must_use]
    pub fn keyed(self) -> Self {
        Self { is_keyed: true, ..self }
    }
}

impl BenchStore for KvStore {
    const COUNTS_WRITES: bool = true;

    async fn put(&self, _: usize, key: String, value: String) -> Result<u64, Failure> {
        let put = self.service.actor(key).put(serde_json::value::to_raw_value(&value)?).timeout(self.timeout);
        let serial = value.get(..SERIAL_DIGITS).filter(|_| self.is_keyed);
        Ok(if let Some(serial) = serial { put.idempotency_key(serial) } else { put }.await?)
    }

    async fn get(&self, _: usize, key: String) -> Result<Option<(u64, String)>, Failure> {
        let Some(found) = self.service.actor(key).get().timeout(self.timeout).await? else { return Ok(None) };
        Ok(Some((found.version, serde_json::from_str(found.value.get())?)))
    }
}

/// Makes the calls, and remembers what each key must hold. The store must start empty, and have no other writer.
pub struct Workload {
    keys: RefCell<Vec<KeyWrites>>,
    random_text: String,
    last_serial: Cell<u64>,
    rng: RefCell<fastrand::Rng>,
}

impl Workload {
    pub fn new(keys: usize, value_bytes: usize) -> Self {
        let (mut rng, length) = (fastrand::Rng::with_seed(0), value_bytes.saturating_sub(SERIAL_DIGITS));
        Self {
            keys: vec![KeyWrites::default(); keys].into(),
            random_text: (0..PADDING_STARTS + length).map(|_| rng.alphanumeric()).collect(),
            last_serial: Cell::new(0),
            rng: rng.into(),
        }
    }

    /// The size of all keys and values together.
    pub fn data_bytes(&self) -> usize {
        (0..self.keys.borrow().len()).map(|key| name(key).len() + SERIAL_DIGITS + self.padding(0).len()).sum()
    }

    /// Writes every key once.
    pub async fn fill(&self, store: &impl BenchStore) -> Result<(), Failure> {
        self.for_all_keys(async |caller, key| self.put(store, caller, key).await).await
    }

    pub async fn write(&self, store: &impl BenchStore, pace: Pace, end: impl Future) -> Measurement {
        load::run(pace, end, async |caller| self.put(store, caller, self.random_key()).await).await
    }

    /// Each call of `put_all` takes so many keys and values, and returns their versions. None may fail.
    pub async fn write_in_batches(
        &self,
        (count, pace): (usize, Pace),
        end: impl Future,
        put_all: impl AsyncFn(usize, Vec<(String, String)>) -> Result<Vec<u64>, Failure>,
    ) -> Measurement {
        let write = async |caller| {
            let draw = |_| (self.random_key(), self.next_value());
            let (drawn, writes): (Vec<_>, _) = (0..count)
                .map(draw)
                .map(|(key, (serial, value))| ((key, serial), (name(key), value)))
                .unzip();
            for ((key, serial), version) in drawn.into_iter().zip(put_all(caller, writes).await?) {
                self.keys.borrow_mut()[key].note_acknowledged(version, serial);
            }
            Ok(())
        };
        load::run(pace, end, write).await
    }

    /// Fails if any read gets a wrong answer.
    pub async fn read(
        &self,
        store: &impl BenchStore,
        pace: Pace,
        end: impl Future,
    ) -> Result<Measurement, Failure> {
        let wrong = Cell::new(None);
        let read = async |caller| {
            if let Err(flaw) = self.verify(store, caller, self.random_key()).await? {
                wrong.set(Some(flaw));
            }
            Ok(())
        };
        let measured = load::run(pace, end, read).await;
        wrong.into_inner().map_or(Ok(measured), |flaw| Err(flaw.into()))
    }

    /// Reads every key. Returns the number of acknowledged writes, and fails if there are none.
    pub async fn check(&self, store: &impl BenchStore) -> Result<u64, Failure> {
        self.for_all_keys(async |caller, key| Ok(self.verify(store, caller, key).await??)).await?;
        match self.acknowledged() {
            0 => Err("no write was acknowledged, so there is nothing to check".into()),
            writes => Ok(writes),
        }
    }

    pub fn acknowledged(&self) -> u64 {
        self.keys.borrow().iter().map(|writes| writes.acknowledged).sum()
    }

    pub fn writes_begun(&self) -> u64 {
        self.last_serial.get()
    }

    /// The writes that failed, and may have been applied. They loosen the check of their keys.
    pub fn maybe_applied(&self) -> u64 {
        self.keys.borrow().iter().map(|writes| writes.maybe_applied).sum()
    }

    fn padding(&self, serial: u64) -> &str {
        &self.random_text[serial as usize % PADDING_STARTS..][..self.random_text.len() - PADDING_STARTS]
    }

    fn random_key(&self) -> usize {
        self.rng.borrow_mut().usize(..self.keys.borrow().len())
    }

    /// With its serial number.
    fn next_value(&self) -> (u64, String) {
        self.last_serial.update(|serial| serial + 1);
        let (serial, mut value) =
            (self.last_serial.get(), String::with_capacity(SERIAL_DIGITS + self.padding(0).len()));
        value.extend(
            (0..SERIAL_DIGITS)
                .rev()
                .filter_map(|digit| char::from_digit((serial >> (4 * digit)) as u32 & 15, 16)),
        );
        (serial, value + self.padding(serial))
    }

    async fn put(&self, store: &impl BenchStore, caller: usize, key: usize) -> Result<(), Failure> {
        let (serial, value) = self.next_value();
        let result = store.put(caller, name(key), value).await;
        let writes = &mut self.keys.borrow_mut()[key];
        match &result {
            Ok(version) => writes.note_acknowledged(*version, serial),
            Err(failure) => {
                let applied = failure.downcast_ref().map(CallError::<KvError>::applied);
                writes.maybe_applied += u64::from(applied != Some(Applied::No));
            }
        }
        result.map(drop)
    }

    /// The outer error is a call that failed, and the inner one an answer that is wrong.
    async fn verify<S: BenchStore>(
        &self,
        store: &S,
        caller: usize,
        key: usize,
    ) -> Result<Result<(), String>, Failure> {
        let serial_in = |value: &str| {
            let (digits, padding) = value.split_at_checked(SERIAL_DIGITS)?;
            u64::from_str_radix(digits, 16).ok().filter(|serial| padding == self.padding(*serial))
        };
        let found = store.get(caller, name(key)).await?;
        let result = match found.map_or(Some((0, 0)), |(version, value)| Some((version, serial_in(&value)?)))
        {
            Some((version, serial)) => self.keys.borrow()[key].check(version, serial, S::COUNTS_WRITES),
            None => Err("it has a value that nobody wrote".to_owned()),
        };
        Ok(result.map_err(|flaw| format!("the check failed at {}: {flaw}", name(key))))
    }

    async fn for_all_keys(
        &self,
        act: impl AsyncFn(usize, usize) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let keys = self.keys.borrow().len();
        let at_once = (MOST_BYTES_AT_ONCE / (self.padding(0).len() + 1)).clamp(1, MOST_AT_ONCE);
        let share = async |caller| {
            for key in (caller..keys).step_by(at_once) {
                act(caller, key).await?;
            }
            Ok::<_, Failure>(())
        };
        unconstrained(try_join_all((0..at_once).map(share))).await.map(drop)
    }
}

fn name(key: usize) -> String {
    format!("key-{key}")
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    /// Applies `flaw` to what its hundredth write has stored.
    struct FaultyStore {
        keys: RefCell<HashMap<String, (u64, String)>>,
        writes: Cell<u64>,
        flaw: fn(&mut (u64, String)),
    }

    impl BenchStore for FaultyStore {
        const COUNTS_WRITES: bool = true;

        async fn put(&self, _: usize, key: String, value: String) -> Result<u64, Failure> {
            let mut keys = self.keys.borrow_mut();
            let entry = keys.entry(key).or_default();
            let version = entry.0 + 1;
            *entry = (version, value);
            if self.writes.replace(self.writes.get() + 1) == 99 {
                (self.flaw)(entry);
            }
            Ok(version)
        }

        async fn get(&self, _: usize, key: String) -> Result<Option<(u64, String)>, Failure> {
            Ok(self.keys.borrow().get(&key).cloned())
        }
    }

    async fn passes(rounds: usize, flaw: fn(&mut (u64, String))) -> bool {
        let (store, workload) =
            (FaultyStore { keys: RefCell::default(), writes: Cell::new(0), flaw }, Workload::new(50, 100));
        for _ in 0..rounds {
            workload.fill(&store).await.unwrap();
        }
        workload.check(&store).await.is_ok()
    }

    #[tokio::test]
    async fn a_store_that_acknowledged_no_write_does_not_pass() {
        assert!(!passes(0, |_| {}).await);
    }

    #[tokio::test]
    async fn a_write_that_is_lost_doubled_or_garbled_is_noticed() {
        for rounds in [2, 4] {
            assert!(passes(rounds, |_| {}).await);
            assert!(!passes(rounds, |entry| entry.0 -= 1).await);
            assert!(!passes(rounds, |entry| entry.0 += 1).await);
        }
        assert!(!passes(2, |entry| entry.1.replace_range(..1, "f")).await);
        assert!(!passes(2, |entry| _ = entry.1.pop()).await);
    }
}
