//! Limits the time that goes into digests of large actors.
//!
//! A large actor is encoded only now and then, so that a call's cost does not grow with it. But changed code could
//! alter it unnoticed in the calls between. So it gets a digest after every write for as long as that is cheap.

/// About a fiftieth of a core.
const BYTES_PER_MILLISECOND: u64 = 8 << 10;
/// So no call is held up for more than a few milliseconds.
const MAX_BYTES: u64 = 1 << 20;

/// It goes by the time in the log, so that members and replays mostly choose the same calls. They need not.
#[derive(Default)]
pub(crate) struct DigestBudget {
    spent_bytes: u64,
    pub is_paused: bool,
}

impl DigestBudget {
    pub fn pass_time(&mut self, millis: u64) {
        self.spent_bytes = self.spent_bytes.saturating_sub(millis.saturating_mul(BYTES_PER_MILLISECOND));
    }

    /// Returns whether there was that much left.
    pub fn spend(&mut self, bytes: usize) -> bool {
        let spent_bytes =
            Some(self.spent_bytes + bytes as u64).filter(|spent| *spent <= MAX_BYTES && !self.is_paused);
        spent_bytes.map(|spent| self.spent_bytes = spent).is_some()
    }
}
