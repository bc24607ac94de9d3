//! Decides how long a large actor stays decoded, which doubles the memory that it takes.
//!
//! It is evicted once calls to other actors have weighed at least as much as it does. So decoding it again never
//! costs more than the work that was done meanwhile.

use std::collections::{BTreeMap, BTreeSet};

#[derive(Default)]
pub(crate) struct DecodedCache {
    /// The weight of all calls so far.
    clock: u64,
    /// For each decoded actor, the clock after which it is evicted.
    until: BTreeMap<Box<str>, u64>,
    /// When to look at each of them next. A call does not move this, so it may be earlier than `until`.
    deadlines: BTreeSet<(u64, Box<str>)>,
}

impl DecodedCache {
    /// If the called actor is large, `idle_weight` is that of the other calls after which it is evicted.
    pub fn note_call(&mut self, key: &str, weight: usize, idle_weight: Option<usize>) {
        self.clock += weight as u64;
        let Some(until) = idle_weight.map(|weight| self.clock + weight as u64) else { return };
        match self.until.get_mut(key) {
            Some(known) => *known = until,
            None => {
                self.until.insert(key.into(), until);
                self.deadlines.insert((until, key.into()));
            }
        }
    }

    /// The key of about the first actor that would be evicted, unless only `busy` is left.
    pub fn take_oldest(&mut self, busy: Option<&str>) -> Option<Box<str>> {
        loop {
            let oldest = self.deadlines.iter().find(|(_, key)| Some(&**key) != busy)?.clone();
            let (deadline, key) = self.deadlines.take(&oldest)?;
            match self.until.get(&key).filter(|until| **until > deadline) {
                Some(until) => _ = self.deadlines.insert((*until, key)),
                None => return self.until.remove_entry(&key).map(|(key, _)| key),
            }
        }
    }

    /// The key of an actor that should be evicted now.
    pub fn poll_eviction(&mut self) -> Option<Box<str>> {
        while self.deadlines.first()?.0 < self.clock {
            let (_, key) = self.deadlines.pop_first()?;
            match self.until.get(&key).filter(|until| **until >= self.clock) {
                Some(until) => _ = self.deadlines.insert((*until, key)),
                None => return self.until.remove_entry(&key).map(|(key, _)| key),
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_actor_is_evicted_once_its_own_weight_has_gone_by_without_it() {
        let mut cache = DecodedCache::default();
        cache.note_call("idle", 10, Some(1000));
        let mut call_busy = || {
            cache.note_call("busy", 400, Some(500));
            cache.poll_eviction()
        };
        assert_eq!([(); 5].map(|()| call_busy()), [None, None, Some("idle".into()), None, None]);
    }
}
