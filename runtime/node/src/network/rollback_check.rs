//! Notices a peer that has come back without writes that it had synced.
//!
//! A disk image that was put back cannot be told from the disk by the peer itself. But every
//! heartbeat says how far the sender's log has come, so its co-members can tell.

use momonga_consensus::wal::CommitNumber;

use crate::wire::SyncMark;

/// What one other peer is known to have synced, and in which of its runs.
#[derive(Default)]
pub struct RollbackCheck(Option<(u64, CommitNumber)>);

impl RollbackCheck {
    /// Whether this run's votes count.
    pub fn trusts(&self, incarnation: u64) -> bool {
        self.0.is_none_or(|(checked, _)| checked == incarnation)
    }

    /// Fails with the earlier run whose writes are missing.
    pub fn handle(&mut self, incarnation: u64, mark: SyncMark) -> Result<(), u64> {
        match self.0 {
            Some((run, synced)) if run != incarnation && mark.began_at < synced && !mark.is_quarantined => {
                Err(run)
            }
            _ => {
                self.0 = Some((incarnation, mark.durable));
                Ok(())
            }
        }
    }
}
