//! What this run of the peer tells its co-members about itself, and what it does when they know better.
//!
//! A peer cannot tell by itself that its disk was put back to an earlier state, or that a copy of its folder runs
//! elsewhere. The others can, and say so.

use momonga_base::{Contact, PeerId};
use momonga_consensus::wal::CommitNumber;

use super::action::{ClusterAction, ClusterEnv};
use crate::{event::Fatal, storage::files::Run, wire::SyncMark};

pub struct OwnRun {
    run: Run,
    /// The commit with which this run stopped voting, after a co-member told it of lost writes.
    quarantined_at: Option<CommitNumber>,
    /// Another process runs as this peer, so this one is stopping.
    superseded_by: Option<Contact>,
}

/// This peer has lost writes that it had synced, so none of its replicas may vote.
pub struct WriteLoss {
    /// The writes are from before the latest start that put all replicas in quarantine.
    pub is_covered_by_quarantine: bool,
}

impl OwnRun {
    pub fn new(run: Run) -> Self {
        Self { run, quarantined_at: None, superseded_by: None }
    }

    pub fn sync_mark(&self, durable: CommitNumber) -> SyncMark {
        let is_quarantined = self.quarantined_at.is_some_and(|commit| commit <= durable);
        SyncMark { began_at: self.run.log_reached, durable, is_quarantined }
    }

    /// A co-member has seen the run `of_run` sync writes that the run `incarnation` does not have.
    /// If that is news about this run, quarantine all replicas, and then call [`OwnRun::note_quarantined`].
    pub fn handle_lost_writes(&self, from: PeerId, incarnation: u64, of_run: u64) -> Option<WriteLoss> {
        (incarnation == self.run.incarnation && self.quarantined_at.is_none()).then(|| {
            tracing::error!(witness = %from, "this peer has lost writes that it had synced; it will not vote until the other members have renewed its copies");
            WriteLoss { is_covered_by_quarantine: of_run < self.run.quarantined_in }
        })
    }

    pub fn note_quarantined(&mut self, commit: CommitNumber) {
        self.quarantined_at = Some(commit);
    }

    pub fn handle_superseded(&mut self, env: &mut ClusterEnv, by: Contact) {
        let me = env.me();
        if by.id == me.id && by.incarnation >= me.incarnation && by != *me && self.superseded_by.is_none() {
            env.emit(ClusterAction::SaveSuperseded(self.run.save_as_superseded(&by)));
            self.superseded_by = Some(by);
        }
    }

    /// The folder now says that it was superseded, so the peer may stop.
    pub fn handle_saved(&self, env: &mut ClusterEnv) {
        if let Some(by) = &self.superseded_by {
            env.emit(ClusterAction::Stop(Fatal::Superseded(by.address.clone())));
        }
    }
}
