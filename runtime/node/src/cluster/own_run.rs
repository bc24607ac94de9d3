//! What this run tells its colleagues of itself, and what it does when they know better.

use momonga_base::{Contact, PeerId};
use momonga_consensus::wal::CommitNumber;

use crate::{
    event::{DiskTag, Fatal, NodeAction},
    network::rollback_check::Tally,
    node::Shared,
    replicas::Host,
    storage::files::Run,
};

pub struct Standing {
    run: Run,
    /// The batch with which this run stopped voting, after a colleague told it of lost writes.
    repented: Option<CommitNumber>,
    /// Another process runs as this peer, so this one is stopping.
    outlived_by: Option<Contact>,
}

impl Standing {
    pub fn new(run: Run) -> Self {
        Self { run, repented: None, outlived_by: None }
    }

    pub fn tally(&self, durable: CommitNumber) -> Tally {
        let has_repented = self.repented.is_some_and(|batch| batch <= durable);
        Tally { began_at: self.run.log_reached, durable, has_repented }
    }

    /// A colleague has seen the run `of_run` sync writes that the run `incarnation` does not have.
    pub fn handle_lost_writes(
        &mut self,
        shared: &mut Shared,
        host: &mut Host,
        witness: PeerId,
        incarnation: u64,
        of_run: u64,
    ) {
        if incarnation == self.run.incarnation && self.repented.is_none() {
            tracing::error!(%witness, "this peer has lost writes that it had synced; it will not vote until the other members have renewed its copies");
            self.repented = Some(host.handle_lost_writes(shared, of_run < self.run.doubted_in));
        }
    }

    pub fn handle_outlived(&mut self, shared: &mut Shared, by: Contact) {
        let me = shared.network.me();
        if by.id == me.id && by.incarnation >= me.incarnation && by != *me && self.outlived_by.is_none() {
            shared.commands.push(NodeAction::Disk {
                tag: DiskTag::Superseded,
                operation: self.run.save_as_outlived(&by),
            });
            self.outlived_by = Some(by);
        }
    }

    /// The folder now says that it was outlived.
    pub fn handle_saved(&self, shared: &mut Shared) {
        shared
            .commands
            .extend(self.outlived_by.clone().map(|by| NodeAction::Stop(Fatal::Superseded(by.address))));
    }
}
