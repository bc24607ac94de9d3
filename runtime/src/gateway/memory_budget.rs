//! Bounds the memory of all requests and replies that are waiting for slow clients.
//!
//! When it runs out, the connections that have held theirs longest are closed. So it is the slow who suffer.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use momonga_model::{Error, error::ErrorExt, sync::lock};
use tokio::{sync::Notify, time::Instant};

const MAX_BYTES: usize = 256 << 20;
/// A client that has held memory for less is not slow yet.
pub(super) const SLOW_AFTER: Duration = Duration::from_secs(1);
/// A message of this size is not worth counting, as long as its connection holds few.
pub(super) const SMALL_BYTES: usize = 16 << 10;

#[derive(Default)]
pub(super) struct MemoryBudget(Arc<Mutex<Holdings>>);

#[derive(Default)]
struct Holdings {
    /// Oldest first.
    all: BTreeMap<u64, Holding>,
    last_number: u64,
    bytes: usize,
}

struct Holding {
    bytes: usize,
    since: Instant,
    eviction: Arc<Notify>,
}

/// Gives its bytes back when it is dropped.
pub(super) struct Reservation {
    holdings: Arc<Mutex<Holdings>>,
    number: u64,
}

impl MemoryBudget {
    /// `eviction` is notified if the connection must close.
    pub fn reserve(&self, eviction: &Arc<Notify>, bytes: usize) -> Result<Reservation, Error> {
        let holdings = &mut *lock(&self.0);
        while holdings.bytes + bytes > MAX_BYTES {
            let Some(slow) = holdings.all.first_entry().filter(|it| it.get().since.elapsed() >= SLOW_AFTER)
            else {
                return Err(Error::overloaded(
                    "this peer has too many large requests and replies in transit",
                ));
            };
            let slow = slow.remove();
            holdings.bytes -= slow.bytes;
            slow.eviction.notify_one();
        }
        (holdings.last_number, holdings.bytes) = (holdings.last_number + 1, holdings.bytes + bytes);
        let holding = Holding { bytes, since: Instant::now(), eviction: eviction.clone() };
        holdings.all.insert(holdings.last_number, holding);
        Ok(Reservation { holdings: self.0.clone(), number: holdings.last_number })
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let holdings = &mut *lock(&self.holdings);
        holdings.bytes -= holdings.all.remove(&self.number).map_or(0, |holding| holding.bytes);
    }
}

/// Bytes that keep `guard` until they have been sent.
pub(super) fn until_sent(bytes: bytes::Bytes, guard: impl Send + 'static) -> bytes::Bytes {
    struct Guarded<G>(bytes::Bytes, G);

    impl<G> AsRef<[u8]> for Guarded<G> {
        fn as_ref(&self) -> &[u8] {
            &self.0
        }
    }
    bytes::Bytes::from_owner(Guarded(bytes, guard))
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn when_it_runs_out_the_slowest_client_is_closed_and_no_other() {
        let (budget, [slowest, slow, quick]) = (MemoryBudget::default(), [(); 3].map(|()| Arc::default()));
        let _held = [&slowest, &slow].map(|client| budget.reserve(client, MAX_BYTES / 2).unwrap());
        assert!(budget.reserve(&quick, 1).is_err());
        tokio::time::advance(SLOW_AFTER).await;
        (0..5).for_each(|_| drop(budget.reserve(&quick, MAX_BYTES / 2).unwrap()));
        assert_eq!(
            [slowest, slow, quick].map(|it| it.notified().now_or_never().is_some()),
            [true, false, false]
        );
    }
}
