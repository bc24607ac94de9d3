//! The latest timers, messages and callbacks that have failed with nobody waiting.

use std::collections::VecDeque;

use momonga_model::{UnawaitedFailure, inspection::MAX_FAILURES};

/// Oldest first. The wording may differ between builds, so nothing may depend on it.
#[derive(Default)]
pub(crate) struct Failures(VecDeque<UnawaitedFailure>);

impl Failures {
    /// One method of one actor has one place, so that a timer that keeps failing pushes no others out.
    pub fn add(&mut self, mut failure: UnawaitedFailure) {
        let same = self.0.iter().position(|it| (&it.key, &it.method) == (&failure.key, &failure.method));
        failure.count += same.and_then(|place| self.0.remove(place)).map_or(0, |earlier| earlier.count);
        self.0.drain(..self.0.len().saturating_sub(MAX_FAILURES - 1));
        self.0.push_back(failure);
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &UnawaitedFailure> {
        self.0.iter()
    }
}
