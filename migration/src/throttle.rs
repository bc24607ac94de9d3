//! Slows a leader's writes while a learner is catching up, just enough that it does.
//!
//! Without it, a log that grows faster than it can be copied would keep the learner from ever becoming a member.

use std::time::Duration;

use momonga_base::Time;
use momonga_consensus::Log;

/// This much is written whatever the learner does, so most loads are never throttled. It fades, so
/// that however long the copying takes, the log that is kept for it is enough.
const FREE_BYTES_PER_SECOND: f64 = 4e6;
const HALF_LIFE: Duration = Duration::from_secs(25);
const MAX_HALVINGS: u64 = 6;
const MAX_CREDIT_BYTES: f64 = 4e6;
/// The most credit that writing a snapshot earns. Sending it earns as much again.
const BYTES_PER_SNAPSHOT: f64 = 64e6;
/// At half the pace of the copying, the gap closes.
const BYTES_PER_COPIED_BYTE: f64 = 0.5;

#[derive(Default)]
pub(crate) struct CatchUpThrottle(Option<ThrottleCredit>);

struct ThrottleCredit {
    since: Time,
    credit: f64,
    /// When the credit was last worked out, and the end of the log then.
    as_of: (Time, u64),
}

impl CatchUpThrottle {
    /// How many more bytes may be logged now, if there is a limit.
    pub fn room(&self) -> Option<u64> {
        self.0.as_ref().map(|active| active.credit as u64)
    }

    /// For entries, or records.
    pub fn note_sent(&mut self, bytes: u64) {
        self.earn(bytes as f64 * BYTES_PER_COPIED_BYTE);
    }

    /// A chunk was written or sent, of a snapshot of about `whole` bytes.
    pub fn note_chunk(&mut self, bytes: usize, whole: u64) {
        self.earn(bytes as f64 * (BYTES_PER_SNAPSHOT / whole as f64).min(BYTES_PER_COPIED_BYTE));
    }

    pub fn advance(&mut self, now: Time, log: &Log, is_needed: bool) {
        if !is_needed {
            self.0 = None;
            return;
        }
        let active = self.0.get_or_insert(ThrottleCredit {
            since: now,
            credit: MAX_CREDIT_BYTES,
            as_of: (now, log.end()),
        });
        let (then, end) = std::mem::replace(&mut active.as_of, (now, log.end()));
        active.credit -= log.bytes_between(end, log.end()) as f64;
        let halvings = ((now - active.since).as_secs() / HALF_LIFE.as_secs()).min(MAX_HALVINGS);
        self.earn((now - then).as_secs_f64() * FREE_BYTES_PER_SECOND / f64::from(1 << halvings));
    }

    fn earn(&mut self, bytes: f64) {
        if let Some(active) = &mut self.0 {
            active.credit = (active.credit + bytes).min(MAX_CREDIT_BYTES);
        }
    }
}
