//! Notices a peer that has come back without writes that it had synced.
//!
//! A disk image that was put back cannot be told from the disk by the peer itself. But every
//! heartbeat says how far the sender's log has come, so its colleagues can tell.

use momonga_consensus::wal::CommitNumber;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Tally {
    /// The end of the log when this run began.
    pub began_at: CommitNumber,
    pub durable: CommitNumber,
    /// This run has heard of its loss, and has durably stopped the votes that it bears on.
    pub has_repented: bool,
}

/// What one other peer is known to have synced, and in which of its runs.
#[derive(Default)]
pub struct Vetting(Option<(u64, CommitNumber)>);

impl Vetting {
    /// Whether this run's votes count.
    pub fn trusts(&self, incarnation: u64) -> bool {
        self.0.is_none_or(|(vetted, _)| vetted == incarnation)
    }

    /// Fails with the earlier run whose writes are missing.
    pub fn handle(&mut self, incarnation: u64, tally: Tally) -> Result<(), u64> {
        match self.0 {
            Some((run, synced)) if run != incarnation && tally.began_at < synced && !tally.has_repented => {
                Err(run)
            }
            _ => {
                self.0 = Some((incarnation, tally.durable));
                Ok(())
            }
        }
    }
}
