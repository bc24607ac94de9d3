//! Begins a new era after a forced recovery, and goes on after a replay with other code.
//!
//! Either may have lost turns, and others may know numbers that those gave out: of messages, callbacks, ids
//! and services. So each counter leaps past any value that it can have had.

use momonga_model::change::ForkOrigin;

use crate::shard::Shard;

/// More than any shard uses. So a number made from the clock is ahead of all lost ones, even those of an unknown era.
const NUMBERS_PER_MILLISECOND: u64 = 4096;
/// In case the clock is behind.
const LEAP_WITHOUT_CLOCK: u64 = 1 << 40;
/// Leaves room to count on, whatever the clock says.
const LATEST_STAMP: u64 = 1 << 48;

impl Shard {
    pub(super) fn begin_era(&mut self, stamp: u64, empty_in: Option<u32>) {
        if self.identity.shard == 0 {
            // This shard numbers the uploads for all. An upload that has yet to take effect is thereby superseded.
            self.header.upload = leap(self.header.upload, stamp);
        }
        self.leap_counters(stamp);
        // It may have lost suffixes, and would then hide texts. Their owner makes them anew in another service.
        self.header.closed |= self.identity.service.deployment.actor == momonga_model::suffixes::KIND;
        if let Some(version) = empty_in {
            self.set_version(version);
            // A shard of a fork must not wait for its first state again.
            self.header.fork_origin = self.identity.service.source.map(|_| ForkOrigin { upload: 0, key: 0 });
        }
    }

    pub(super) fn leap_counters(&mut self, stamp: u64) {
        self.header.serial = leap(self.header.serial, stamp);
        self.outbox.last_number = leap(self.outbox.last_number, stamp);
        self.send_all_suffixes_again();
    }
}

fn leap(number: u64, stamp: u64) -> u64 {
    let floor = stamp.min(LATEST_STAMP) * NUMBERS_PER_MILLISECOND;
    if number < floor { floor } else { number.saturating_add(LEAP_WITHOUT_CLOCK) }
}
