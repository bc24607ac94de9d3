//! Which replicas need attention, and when. One that is asleep is in none of these lists, and costs nothing.

use std::{collections::BTreeSet, mem};

use momonga_base::{Time, VirtualPeerId};

/// Which sort of step a replica needs. The more thorough comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Wake {
    Full,
    /// Only what calls bring about: requests, entries, votes, syncs, results and alarms.
    Routine,
}

#[derive(Default)]
pub struct Schedule {
    touched: Vec<(VirtualPeerId, Wake)>,
    awaiting_commit: Vec<VirtualPeerId>,
    commits: u64,
    alarms: BTreeSet<(Time, VirtualPeerId)>,
    woken_until: Time,
}

/// What the schedule has for one replica. It is kept with the replica, which spares a search.
#[derive(Default)]
pub struct ScheduleEntry {
    alarm: Time,
    commit: u64,
}

impl Schedule {
    pub fn touch(&mut self, id: VirtualPeerId, wake: Wake) {
        if self.touched.last() != Some(&(id, wake)) {
            self.touched.push((id, wake));
        }
    }

    pub fn take_touched(&mut self) -> Vec<(VirtualPeerId, Wake)> {
        self.touched.sort_unstable();
        self.touched.dedup_by_key(|(id, _)| *id);
        mem::take(&mut self.touched)
    }

    pub fn await_commit(&mut self, id: VirtualPeerId, scheduled: &mut ScheduleEntry) {
        if mem::replace(&mut scheduled.commit, self.commits + 1) <= self.commits {
            self.awaiting_commit.push(id);
        }
    }

    pub fn set_alarm(&mut self, id: VirtualPeerId, scheduled: &mut ScheduleEntry, due: Time) {
        // An alarm that rings too early is harmless, and cheaper than moving it with every call.
        if scheduled.alarm <= self.woken_until || due < scheduled.alarm {
            self.alarms.remove(&(scheduled.alarm, id));
            self.alarms.insert((due, id));
            scheduled.alarm = due;
        }
    }

    pub fn take_awaiting_commit(&mut self) -> Vec<VirtualPeerId> {
        self.commits += 1;
        mem::take(&mut self.awaiting_commit)
    }

    pub fn wake_due(&mut self, now: Time) {
        self.woken_until = now;
        while let Some(&(due, id)) = self.alarms.first().filter(|(due, _)| *due <= now) {
            self.alarms.remove(&(due, id));
            self.touch(id, Wake::Routine);
        }
    }
}
