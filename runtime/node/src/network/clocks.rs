//! The time of day that this peer goes by: its own clock's, unless that is far from the median of its co-members'.
//!
//! Each clock is kept as its distance from the monotonic one. So a jump of the own clock shows at the very next event.

use std::{collections::BTreeMap, time::Duration};

use momonga_base::{PeerId, Time, planted};
use momonga_model::change::CLOCK_TOLERANCE_MILLIS;

/// A heartbeat that was on its way for longer shows its sender's clock too far behind.
const LONGEST_ROUND_TRIP: Duration = Duration::from_secs(1);
/// A smaller change is the network's jitter.
const LEAST_CHANGE_MILLIS: u64 = 100;
/// For a peer that is no co-member. It may be about to become one.
const FORGET_AFTER: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Clocks {
    own: i64,
    /// With when each was last heard.
    others: BTreeMap<PeerId, (i64, Time)>,
    /// The two middle ones of the others, between which the median of all lies.
    middle: (Option<i64>, Option<i64>),
}

fn offset(now: Time, unix_millis: u64) -> i64 {
    (unix_millis.min(1 << 60) as i64) - (now - Time::ZERO).as_millis() as i64
}

impl Clocks {
    /// Takes a reading of the own clock, and returns the time to go by.
    pub fn read(&mut self, now: Time, unix_millis: u64) -> u64 {
        self.own = offset(now, unix_millis);
        unix_millis.saturating_add_signed(
            -self.own_error().filter(|_| !planted("stamp-by-the-own-clock")).unwrap_or(0),
        )
    }

    pub fn own_unix_millis(&self, now: Time) -> u64 {
        ((now - Time::ZERO).as_millis() as u64).saturating_add_signed(self.own)
    }

    /// Returns whether it is the first reading of that peer's clock, or shows a jump.
    pub fn hear(&mut self, now: Time, peer: PeerId, unix_millis: u64, round_trip: Option<Duration>) -> bool {
        let (found, known) = (offset(now, unix_millis), self.others.get(&peer).map(|(known, _)| *known));
        let is_prompt = round_trip.is_some_and(|took| took <= LONGEST_ROUND_TRIP);
        // A delay can only make a clock seem earlier.
        let stays =
            |known: &i64| found.abs_diff(*known) < LEAST_CHANGE_MILLIS || found < *known && !is_prompt;
        let kept = known.filter(stays);
        self.others.insert(peer, (kept.unwrap_or(found), now));
        if kept.is_none() {
            self.find_middle();
        }
        known.is_none_or(|known| kept.is_none() && found.abs_diff(known) > CLOCK_TOLERANCE_MILLIS)
    }

    pub fn knows(&self, peer: PeerId) -> bool {
        self.others.contains_key(&peer)
    }

    /// By how many milliseconds this peer's clock is ahead, if it is far off.
    pub fn own_error(&self) -> Option<i64> {
        self.error(self.own)
    }

    pub fn error_of(&self, peer: PeerId) -> Option<i64> {
        self.error(self.others.get(&peer)?.0)
    }

    pub fn forget_all_but(&mut self, now: Time, is_co_member: impl Fn(PeerId) -> bool) {
        let is_gone =
            |peer: &PeerId, (_, heard): &mut (i64, Time)| now - *heard > FORGET_AFTER && !is_co_member(*peer);
        if self.others.extract_if(.., is_gone).count() > 0 {
            self.find_middle();
        }
    }

    /// Of two in the middle, the earlier is the median: a shard's time can catch up by itself, but not go back.
    fn error(&self, clock: i64) -> Option<i64> {
        let median = self.own.clamp(self.middle.0.unwrap_or(i64::MIN), self.middle.1.unwrap_or(i64::MAX));
        (clock.abs_diff(median) > CLOCK_TOLERANCE_MILLIS).then_some(clock - median)
    }

    fn find_middle(&mut self) {
        let mut clocks = Vec::from_iter(self.others.values().map(|(clock, _)| *clock));
        clocks.sort_unstable();
        let (earlier, later) = clocks.split_at(clocks.len() / 2);
        self.middle = (earlier.last().copied(), later.first().copied());
    }
}

/// Such as "3 hours ahead".
pub fn describe_error(millis: i64) -> String {
    let direction = if millis > 0 { "ahead" } else { "behind" };
    format!("{} {direction}", describe_span(millis.unsigned_abs()))
}

/// In the largest unit that it fills twice.
pub fn describe_span(millis: u64) -> String {
    let units = [("days", 86_400_000), ("hours", 3_600_000), ("minutes", 60_000)];
    let (unit, size) = units.into_iter().find(|(_, size)| millis >= 2 * size).unwrap_or(("seconds", 1000));
    format!("{} {unit}", (millis + size / 2) / size)
}

#[cfg(test)]
mod tests {
    use super::*;

    const RIGHT: u64 = 1 << 40;
    const HOUR: u64 = 3_600_000;

    fn time_with(own: u64, others: &[u64]) -> u64 {
        let mut clocks = Clocks::default();
        (0..).zip(others).for_each(|(id, clock)| _ = clocks.hear(Time::ZERO, PeerId(id), *clock, None));
        clocks.read(Time::ZERO, own)
    }

    #[test]
    fn a_minority_of_wrong_clocks_is_outvoted_and_of_two_the_earlier_counts() {
        for wrong in [RIGHT + HOUR, RIGHT - HOUR, 0, u64::MAX >> 8] {
            assert_eq!(time_with(wrong, &[RIGHT, RIGHT]), RIGHT);
            assert_eq!(time_with(RIGHT + 1500, &[RIGHT, wrong]), RIGHT + 1500);
            assert_eq!(time_with(wrong, &[wrong, RIGHT, RIGHT, RIGHT]), RIGHT);
            assert_eq!(time_with(wrong, &[RIGHT]), wrong.min(RIGHT));
            assert_eq!(time_with(wrong, &[]), wrong);
        }
    }

    #[test]
    fn heartbeats_that_have_waited_do_not_set_the_time_back() {
        let (mut clocks, later) = (Clocks::default(), Time::ZERO + Duration::from_secs(60));
        clocks.hear(Time::ZERO, PeerId(1), RIGHT, None);
        clocks.hear(later, PeerId(1), RIGHT + 100, Some(Duration::from_secs(60)));
        clocks.hear(later, PeerId(1), RIGHT + 200, None);
        assert_eq!(clocks.read(later, RIGHT + 60_000), RIGHT + 60_000);
        clocks.hear(later, PeerId(1), RIGHT, Some(Duration::ZERO));
        assert_eq!(clocks.read(later, RIGHT + 60_000), RIGHT);
    }
}
