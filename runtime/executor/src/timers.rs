//! The timers of one shard's actors. Times are those of the log, in milliseconds since 1970.

use std::collections::{BTreeMap, BTreeSet};

use momonga_model::method::MethodCall;
use serde::{Deserialize, Serialize};

/// The due time of the timers that tell actors of a failed group. No actor can set a timer for then.
pub(crate) const AT_ONCE: u64 = 0;

/// An actor's key, and the timer's name.
pub(crate) type TimerId = (String, String);

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Timer {
    pub due: u64,
    pub period: Option<u64>,
    pub message: MethodCall,
}

#[derive(Default)]
pub(crate) struct Timers {
    timers: BTreeMap<TimerId, Timer>,
    by_due: BTreeSet<(u64, TimerId)>,
    bytes: usize,
}

fn weight((key, name): &TimerId, timer: &Timer) -> usize {
    key.len() + name.len() + timer.message.weight()
}

impl Timers {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn set(&mut self, id: TimerId, timer: Timer) {
        self.cancel(&id);
        self.by_due.insert((timer.due, id.clone()));
        self.bytes += weight(&id, &timer);
        self.timers.insert(id, timer);
    }

    pub fn cancel(&mut self, id: &TimerId) -> Option<Timer> {
        let timer = self.timers.remove(id)?;
        self.by_due.remove(&(timer.due, id.clone()));
        self.bytes -= weight(id, &timer);
        Some(timer)
    }

    pub fn cancel_where(&mut self, key: &str, should_cancel: fn(&MethodCall) -> bool) {
        let own = self.timers.range((key.to_owned(), String::new())..).take_while(|(id, _)| id.0 == key);
        for id in own
            .filter(|(_, timer)| should_cancel(&timer.message))
            .map(|(id, _)| id.clone())
            .collect::<Vec<_>>()
        {
            self.cancel(&id);
        }
    }

    /// The shard's time has gone back by this much, and each timer keeps the time that it had left.
    pub fn set_back(&mut self, millis: u64) {
        for (id, timer) in std::mem::take(self).timers {
            let due = if timer.due == AT_ONCE { AT_ONCE } else { timer.due.saturating_sub(millis).max(1) };
            self.set(id, Timer { due, ..timer });
        }
    }

    pub fn next_due(&self) -> Option<u64> {
        self.by_due.first().map(|(due, _)| *due)
    }

    /// Takes a timer that is due. One that repeats is set again, and skips the periods that it missed.
    pub fn fire(&mut self, now: u64) -> Option<(String, MethodCall)> {
        let (_, id) = self.by_due.first().filter(|(due, _)| *due <= now)?.clone();
        let timer = self.cancel(&id)?;
        if let Some(period) = timer.period {
            let next = timer.due.saturating_add(period);
            self.set(
                id.clone(),
                Timer { due: if next > now { next } else { now.saturating_add(period) }, ..timer.clone() },
            );
        }
        Some((id.0, timer.message))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&TimerId, &Timer)> {
        self.timers.iter()
    }
}
