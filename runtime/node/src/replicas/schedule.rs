//! Which copies need attention, and when. One that is asleep is in none of these lists, and costs nothing.

use std::{collections::BTreeSet, mem};

use momonga_base::{Time, VirtualPeerId};

/// What has happened to a copy. The more pressing comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum News {
    Any,
    /// Only what calls bring about: requests, entries, votes, syncs, results and alarms.
    Routine,
}

#[derive(Default)]
pub struct Schedule {
    touched: Vec<(VirtualPeerId, News)>,
    awaiting_commit: Vec<VirtualPeerId>,
    commits: u64,
    alarms: BTreeSet<(Time, VirtualPeerId)>,
    rung_until: Time,
}

/// What the schedule has for one copy. It is kept with the copy, which spares a search.
#[derive(Default)]
pub struct Booking {
    alarm: Time,
    commit: u64,
}

impl Schedule {
    pub fn touch(&mut self, id: VirtualPeerId, news: News) {
        if self.touched.last() != Some(&(id, news)) {
            self.touched.push((id, news));
        }
    }

    pub fn take_touched(&mut self) -> Vec<(VirtualPeerId, News)> {
        self.touched.sort_unstable();
        self.touched.dedup_by_key(|(id, _)| *id);
        mem::take(&mut self.touched)
    }

    pub fn await_commit(&mut self, id: VirtualPeerId, booking: &mut Booking) {
        if mem::replace(&mut booking.commit, self.commits + 1) <= self.commits {
            self.awaiting_commit.push(id);
        }
    }

    pub fn set_alarm(&mut self, id: VirtualPeerId, booking: &mut Booking, due: Time) {
        // An alarm that rings too early is harmless, and cheaper than moving it with every call.
        if booking.alarm <= self.rung_until || due < booking.alarm {
            self.alarms.remove(&(booking.alarm, id));
            self.alarms.insert((due, id));
            booking.alarm = due;
        }
    }

    pub fn take_awaiting_commit(&mut self) -> Vec<VirtualPeerId> {
        self.commits += 1;
        mem::take(&mut self.awaiting_commit)
    }

    pub fn wake_due(&mut self, now: Time) {
        self.rung_until = now;
        while let Some(&(due, id)) = self.alarms.first().filter(|(due, _)| *due <= now) {
            self.alarms.remove(&(due, id));
            self.touch(id, News::Routine);
        }
    }
}
