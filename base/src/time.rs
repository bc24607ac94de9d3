//! Monotonic time as a plain value, and exponential back-off.

use std::{
    fmt,
    ops::{Add, Sub},
    time::Duration,
};

/// A reading of one peer's monotonic clock. It means nothing to another peer.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time {
    micros: u64,
}

impl Time {
    pub const ZERO: Self = Self { micros: 0 };
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        let micros = u64::try_from(span.as_micros()).unwrap_or(u64::MAX);
        Self { micros: self.micros.saturating_add(micros) }
    }
}

/// The time since an earlier reading; zero if it is in fact later.
impl Sub for Time {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        Duration::from_micros(self.micros.saturating_sub(earlier.micros))
    }
}

impl fmt::Debug for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{:06}s", self.micros / 1_000_000, self.micros % 1_000_000)
    }
}

/// Paces a repeated attempt: each wait is twice the last, up to a limit.
#[derive(Clone, Copy, Debug)]
pub struct Backoff {
    due: Time,
    wait: Duration,
    longest: Duration,
}

impl Backoff {
    /// The first attempt is due at `due`, the second `wait` after the first.
    pub fn new(due: Time, wait: Duration, longest: Duration) -> Self {
        Self { due, wait, longest }
    }

    pub fn due(&self) -> Time {
        self.due
    }

    /// Whether an attempt is due. If so, it counts as made.
    pub fn fire(&mut self, now: Time) -> bool {
        if now < self.due {
            return false;
        }
        self.due = now + self.wait;
        self.wait = (self.wait * 2).min(self.longest);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn backoff_doubles_up_to_its_limit() {
        let ms = Duration::from_millis;
        let mut backoff = Backoff::new(Time::ZERO + ms(5), ms(10), ms(30));
        let fired: Vec<u64> = (0..100).filter(|&at| backoff.fire(Time::ZERO + ms(at))).collect();
        assert_eq!(fired, [5, 15, 35, 65, 95]);
    }
}
