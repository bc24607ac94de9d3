//! Which of our keys need attention, and when. Keys at rest are not in it, and so cost nothing.

use std::collections::{BTreeMap, BTreeSet};

use momonga_base::Time;

use crate::key::KeyPlace;

#[derive(Default)]
pub struct KeySchedule {
    urgent: BTreeSet<KeyPlace>,
    by_time: BTreeSet<(Time, KeyPlace)>,
    by_key: BTreeMap<KeyPlace, Time>,
}

impl KeySchedule {
    pub fn mark(&mut self, key: &KeyPlace) {
        self.urgent.insert(key.clone());
    }

    /// Only a key's earliest time is kept, so whoever maintains it must set the later ones again.
    pub fn mark_at(&mut self, due: Time, key: &KeyPlace) {
        if self.by_key.get(key).is_some_and(|&earlier| earlier <= due) {
            return;
        }
        if let Some(later) = self.by_key.insert(key.clone(), due) {
            self.by_time.remove(&(later, key.clone()));
        }
        self.by_time.insert((due, key.clone()));
    }

    pub fn next(&mut self, now: Time) -> Option<KeyPlace> {
        if let Some(key) = self.urgent.pop_first() {
            return Some(key);
        }
        self.by_time.first().filter(|(due, _)| *due <= now)?;
        let (_, key) = self.by_time.pop_first()?;
        self.by_key.remove(&key);
        Some(key)
    }
}
