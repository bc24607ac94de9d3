//! Keeps the core's thread awake between the steps of calls that follow each other quickly.
//!
//! Waking a halted processor can take longer than such a step, above all in a virtual machine.

use std::{
    thread,
    time::{Duration, Instant},
};

use crate::core::{Event, Message};

const LONGEST: Duration = Duration::from_micros(500);
/// More steps than one call has, so that calls which come one at a time cost no polling.
const LEAST_STREAK: usize = 16;

#[derive(Default)]
pub(super) struct Vigil {
    /// When the last batch with a step of some call was done.
    idle_since: Option<Instant>,
    has_calls: bool,
    /// How many waits for such a batch have been short, in a row.
    streak: usize,
}

impl Vigil {
    pub fn note(&mut self, events: &[Event]) {
        self.has_calls = events.iter().any(|event| match event {
            Event::Message { message, .. } => matches!(message, Message::Consensus(..) | Message::Answers(_)),
            other => matches!(other, Event::Order { .. } | Event::DiskDone { .. } | Event::Executed(_)),
        });
        if self.has_calls {
            self.streak = if self.is_early() { self.streak.saturating_add(1) } else { 0 };
        }
    }

    /// Any other thread or task that has work goes first.
    pub async fn keep(&mut self, is_idle: impl Fn() -> bool) {
        if self.has_calls {
            self.idle_since = Some(Instant::now());
        }
        while self.streak >= LEAST_STREAK && is_idle() && self.is_early() {
            thread::yield_now();
            tokio::task::yield_now().await;
        }
    }

    fn is_early(&self) -> bool {
        self.idle_since.is_some_and(|since| since.elapsed() < LONGEST)
    }
}
