//! Keeps calls in flight, in a closed loop or at a fixed rate, and times them.

use std::{
    cell::{Cell, RefCell},
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use hdrhistogram::Histogram;
use tokio::{
    sync::Notify,
    task::coop::unconstrained,
    time::{Instant, sleep, sleep_until},
};

use crate::Failure;

/// So that calls which fail at once do not take the processor from the system that is recovering.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(5);

#[derive(Clone, Copy)]
pub struct Pace {
    pub in_flight: usize,
    /// In calls per second. Without one, each call is made as soon as an earlier one has ended.
    pub rate: Option<usize>,
}

impl Pace {
    pub const fn closed(in_flight: usize) -> Self {
        Self { in_flight, rate: None }
    }
}

pub struct Measurement {
    /// The latencies of the calls that succeeded.
    micros: Histogram<u64>,
    pub failures: u64,
    pub first_failure: Option<String>,
    /// At a fixed rate: the calls that were due, and found no room in flight before the end.
    pub unsent: u64,
    pub took: Duration,
    /// The longest time in which no call succeeded.
    pub longest_stall: Duration,
}

impl Default for Measurement {
    fn default() -> Self {
        Self {
            micros: Histogram::new(3).expect("up to five digits are allowed"),
            failures: 0,
            first_failure: None,
            unsent: 0,
            took: Duration::ZERO,
            longest_stall: Duration::ZERO,
        }
    }
}

impl Measurement {
    /// Fails if any call has.
    pub fn without_failures(self) -> Result<Self, String> {
        let failures = self.failures;
        self.first_failure
            .clone()
            .map_or(Ok(self), |failure| Err(format!("{failures} calls failed; the first: {failure}")))
    }

    pub fn calls(&self) -> u64 {
        self.micros.len()
    }

    pub fn rate(&self) -> f64 {
        self.calls() as f64 / self.took.as_secs_f64()
    }

    pub fn millis_at(&self, quantile: f64) -> f64 {
        self.micros.value_at_quantile(quantile) as f64 / 1e3
    }
}

/// Makes calls until `end`, and waits for those in flight. `call` is told which of the callers it is.
pub(super) async fn run(
    pace: Pace,
    end: impl Future,
    call: impl AsyncFn(usize) -> Result<(), Failure>,
) -> Measurement {
    let (began, measured) = (Instant::now(), RefCell::new(Measurement::default()));
    let (turns, sent, last_success) = (Cell::new(0_u64), Cell::new(0_u64), Cell::new(began));
    let (is_over, over) = (Cell::new(false), Notify::new());
    let note_success = |now: Instant| {
        let longest = &mut measured.borrow_mut().longest_stall;
        *longest = (now - last_success.replace(now)).max(*longest);
    };
    let caller = async |index| {
        while !is_over.get() {
            let mut start = Instant::now();
            if let Some(rate) = pace.rate {
                let due =
                    began + Duration::from_secs_f64(turns.replace(turns.get() + 1) as f64 / rate as f64);
                // A call that waited for room counts from when it was due. The timer's own lateness does not count.
                start = if due <= start {
                    due
                } else {
                    tokio::select! {
                        biased;
                        () = over.notified() => return,
                        () = sleep_until(due) => Instant::now(),
                    }
                };
            }
            sent.set(sent.get() + 1);
            if let Err(failure) = call(index).await {
                measured.borrow_mut().failures += 1;
                measured.borrow_mut().first_failure.get_or_insert_with(|| failure.to_string());
                sleep(PAUSE_AFTER_FAILURE).await;
            } else {
                let now = Instant::now();
                note_success(now);
                measured.borrow_mut().micros += (now - start).as_micros() as u64;
            }
        }
    };
    let callers: FuturesUnordered<_> = (0..pace.in_flight).map(caller).collect();
    let ending = async {
        end.await;
        is_over.set(true);
        over.notify_waiters();
        pace.rate.map_or(0, |rate| (began.elapsed().as_secs_f64() * rate as f64) as u64)
    };
    // All callers share one task, which tokio would otherwise make yield after a few of them.
    let (due, _) = tokio::join!(ending, unconstrained(callers.count()));
    note_success(Instant::now());
    // If a caller was still waiting for its next call to be due, the load was not behind.
    let unsent = if turns.get() == sent.get() { due.saturating_sub(sent.get()) } else { 0 };
    Measurement { took: began.elapsed(), unsent, ..measured.into_inner() }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Calls take 10 ms, and none ends during the second second.
    async fn measure(pace: Pace) -> Measurement {
        let began = Instant::now();
        let call = async |_| {
            sleep(Duration::from_millis(10)).await;
            if began.elapsed().as_secs() == 1 {
                sleep_until(began + Duration::from_secs(2)).await;
            }
            Ok(())
        };
        run(pace, sleep(Duration::from_secs(4)), call).await
    }

    #[tokio::test(start_paused = true)]
    async fn at_a_fixed_rate_a_stall_counts_against_every_call_that_was_due_in_it() {
        let (closed, fixed) =
            (measure(Pace::closed(2)).await, measure(Pace { in_flight: 2, rate: Some(50) }).await);
        assert_eq!((closed.millis_at(0.9).round(), fixed.calls(), fixed.unsent), (10.0, 200, 0));
        assert!(fixed.millis_at(0.9) > 500.0);
        assert_eq!([closed, fixed].map(|it| it.longest_stall.as_secs()), [1, 1]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_rate_that_cannot_be_kept_up_is_reported() {
        let measured = measure(Pace { in_flight: 1, rate: Some(1000) }).await;
        assert_eq!((measured.calls() / 10, measured.calls() + measured.unsent), (30, 4000));
    }
}
