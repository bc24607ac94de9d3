//! Measures the times in which no write is acknowledged, while something happens to the network.

use std::{cell::Cell, time::Duration};

use momonga_cli::bench::{BenchStore, KvStore, Pace, Workload};
use tokio::time::{Instant, sleep};

use crate::Failure;

const WRITERS: usize = 16;

pub struct StallTimer {
    store: KvStore,
    last_write: Cell<Instant>,
    longest_stall: Cell<Duration>,
}

impl StallTimer {
    pub fn new(store: KvStore) -> Self {
        Self { store, last_write: Cell::new(Instant::now()), longest_stall: Cell::default() }
    }

    fn note_write(&self) {
        let stall = self.last_write.replace(Instant::now()).elapsed();
        self.longest_stall.update(|longest| longest.max(stall));
    }

    /// Call it right after a write.
    pub fn take_longest_stall(&self) -> Duration {
        self.note_write();
        self.longest_stall.take()
    }
}

impl BenchStore for StallTimer {
    const COUNTS_WRITES: bool = KvStore::COUNTS_WRITES;

    async fn put(&self, caller: usize, key: String, value: String) -> Result<u64, Failure> {
        self.store.put(caller, key, value).await.inspect(|_| self.note_write())
    }

    async fn get(&self, caller: usize, key: String) -> Result<Option<(u64, String)>, Failure> {
        self.store.get(caller, key).await
    }
}

/// Overwrites random keys from a second before `event` to a second after. Returns the number of writes.
pub async fn under_load(
    workload: &Workload,
    store: &StallTimer,
    event: impl Future<Output = Result<(), Failure>>,
) -> Result<u64, Failure> {
    let mut outcome = Ok(());
    let timed_event = async {
        sleep(Duration::from_secs(1)).await;
        outcome = event.await;
        sleep(Duration::from_secs(1)).await;
    };
    let measured = workload.write(store, Pace::closed(WRITERS), timed_event).await;
    outcome?;
    Ok(measured.without_failures()?.calls())
}
