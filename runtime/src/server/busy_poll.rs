//! Keeps the node's thread awake between the steps of calls that follow each other quickly.
//!
//! Waking a halted processor can take longer than such a step, above all in a virtual machine.

use std::{
    thread,
    time::{Duration, Instant},
};

use momonga_node::{Event, Message};

const MAX_POLL: Duration = Duration::from_micros(500);
/// More steps than one call has, so that calls which come one at a time cost no polling.
const MIN_STREAK: usize = 16;
/// If another thread has kept the core for this long, the cores are busy, and polling only takes time from others.
const LONG_YIELD: Duration = Duration::from_micros(150);

pub(super) struct BusyPoll {
    /// A peer that is held to one core may be under a quota, which polling would use up.
    has_spare_core: bool,
    /// When the last batch with a step of some call was done.
    idle_since: Option<Instant>,
    has_calls: bool,
    /// How many waits for such a batch have been short, in a row.
    streak: usize,
}

impl BusyPoll {
    pub fn new(cores: usize) -> Self {
        Self { has_spare_core: cores > 1, idle_since: None, has_calls: false, streak: 0 }
    }

    pub fn note(&mut self, events: &[Event]) {
        self.has_calls = events.iter().any(|event| match event {
            Event::Message { message, .. } => matches!(message, Message::Consensus(..) | Message::Answers(_)),
            other => matches!(other, Event::Request { .. } | Event::DiskDone { .. } | Event::Executed(_)),
        });
        if self.has_calls {
            self.streak = if self.is_within_max_poll() { self.streak.saturating_add(1) } else { 0 };
        }
    }

    /// Spins for a short while, if calls have been following each other quickly. Any other thread or task
    /// that has work goes first.
    pub async fn poll_while(&mut self, is_idle: impl Fn() -> bool) {
        if self.has_calls {
            self.idle_since = Some(Instant::now());
        }
        while self.has_spare_core && self.streak >= MIN_STREAK && is_idle() && self.is_within_max_poll() {
            let began = Instant::now();
            thread::yield_now();
            if began.elapsed() > LONG_YIELD {
                self.streak = 0;
            }
            tokio::task::yield_now().await;
        }
    }

    fn is_within_max_poll(&self) -> bool {
        self.idle_since.is_some_and(|since| since.elapsed() < MAX_POLL)
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    /// Whether it looks for work, after a long streak whose last step was `ago`.
    async fn polls(cores: usize, ago: Duration) -> bool {
        let mut busy_poll = BusyPoll {
            streak: MIN_STREAK,
            idle_since: Instant::now().checked_sub(ago),
            ..BusyPoll::new(cores)
        };
        busy_poll.note(&[Event::Tick]);
        let looks = Cell::new(0);
        busy_poll.poll_while(|| looks.replace(looks.get() + 1) < 10).await;
        looks.get() > 1
    }

    #[tokio::test]
    async fn it_never_polls_on_one_core_or_for_the_sake_of_a_tick() {
        assert!(!polls(1, Duration::ZERO).await && !polls(2, MAX_POLL).await);
    }
}
