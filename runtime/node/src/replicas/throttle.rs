//! Keeps a leader from taking more writes than its actors can get through in a second.
//!
//! Limits in bytes alone let slow methods build a queue in which every call outlasts its timeout.

use std::{collections::VecDeque, time::Duration};

use momonga_base::Time;

const LONGEST_WAIT: Duration = Duration::from_secs(1);
/// The actors' pace is measured only over this long a time without a rest.
const WINDOW: Duration = Duration::from_millis(200);
const MEASURE_HOLDS: Duration = Duration::from_secs(2);
/// So many are always taken, however slow the last ones were.
const LEAST_CALLS: usize = 256;

#[derive(Default)]
pub struct WriteThrottle {
    /// The writes that wait to be logged, or applied.
    outstanding: usize,
    /// The position after each entry that is yet to be applied, and its number of writes.
    logged: VecDeque<(u64, usize)>,
    /// Since when the actors have been busy, and the writes that they have finished.
    window: Option<(Time, usize)>,
    limit: Option<(usize, Time)>,
}

impl WriteThrottle {
    /// Whether there is room for more writes. If so, they count until they are applied, or [`WriteThrottle::reset`].
    pub fn admit(&mut self, now: Time, count: usize) -> bool {
        let has_room = self.limit.is_none_or(|(limit, until)| self.outstanding < limit || now > until);
        self.outstanding += if has_room { count } else { 0 };
        has_room
    }

    /// Whether the actors are working without a rest, and are well behind.
    pub fn is_limiting(&self, now: Time) -> bool {
        self.limit.is_some_and(|(limit, until)| now <= until && self.outstanding > limit / 4)
    }

    pub fn note_logged(&mut self, end: u64, writes: usize) {
        self.logged.push_back((end, writes));
    }

    /// The leadership is lost, and with it all that was waiting.
    pub fn reset(&mut self) {
        (self.outstanding, self.window) = (0, None);
        self.logged.clear();
    }

    /// `is_busy`: more writes would be getting through, if only they could.
    pub fn advance(&mut self, now: Time, applied: u64, is_busy: bool) {
        let (since, finished) = self.window.get_or_insert((now, 0));
        while let Some((_, writes)) = self.logged.pop_front_if(|(end, _)| *end <= applied) {
            self.outstanding = self.outstanding.saturating_sub(writes);
            *finished += writes;
        }
        if now - *since >= WINDOW && *finished > 0 {
            let limit = *finished as f64 * LONGEST_WAIT.div_duration_f64(now - *since);
            self.limit = Some(((limit as usize).max(LEAST_CALLS), now + (now - *since) + MEASURE_HOLDS));
            self.window = Some((now, 0));
        }
        if !is_busy {
            self.window = None;
        }
    }
}
