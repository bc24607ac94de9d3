//! Which copies need attention, and when. One that is asleep is in none of these sets, and costs nothing.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
};

use momonga_base::{Time, VirtualPeerId};

#[derive(Default)]
pub(super) struct Schedule {
    touched: BTreeSet<VirtualPeerId>,
    awaiting_commit: BTreeSet<VirtualPeerId>,
    alarms: BTreeSet<(Time, VirtualPeerId)>,
    alarm_of: BTreeMap<VirtualPeerId, Time>,
}

impl Schedule {
    pub fn touch(&mut self, id: VirtualPeerId) {
        self.touched.insert(id);
    }

    pub fn take_touched(&mut self) -> BTreeSet<VirtualPeerId> {
        mem::take(&mut self.touched)
    }

    pub fn rest(&mut self, id: VirtualPeerId, until: Option<Time>, awaits_commit: bool) {
        if awaits_commit {
            self.awaiting_commit.insert(id);
        }
        // An alarm that rings too early is harmless, and cheaper than moving it with every call.
        let set = self.alarm_of.get(&id).copied();
        if let Some(until) = until.filter(|until| set.is_none_or(|set| *until < set)) {
            set.map(|set| self.alarms.remove(&(set, id)));
            self.alarms.insert((until, id));
            self.alarm_of.insert(id, until);
        }
    }

    pub fn wake_after_commit(&mut self) {
        self.touched.append(&mut self.awaiting_commit);
    }

    pub fn wake_due(&mut self, now: Time) {
        while let Some(&(due, id)) = self.alarms.first().filter(|(due, _)| *due <= now) {
            self.alarms.remove(&(due, id));
            self.alarm_of.remove(&id);
            self.touched.insert(id);
        }
    }
}
