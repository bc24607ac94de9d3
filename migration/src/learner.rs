//! The invited peer's side of a replacement: telling the leader how far its replica has come.

use momonga_base::PeerId;
use momonga_consensus::wal::CommitNumber;

use crate::{env::MigrationEnv, message::Message};

#[derive(Default)]
pub(crate) struct Learner {
    invitation: Option<(PeerId, u64)>,
    /// A position reached by fetching, and the batch that makes it and the replica id durable.
    reached: Option<(u64, CommitNumber)>,
}

impl Learner {
    pub fn is_idle(&self) -> bool {
        self.invitation.is_none()
    }

    pub fn handle_invite(&mut self, env: &mut MigrationEnv, leader: PeerId, attempt: u64, fetched: u64) {
        self.invitation = Some((leader, attempt));
        let replica_id = env.replica.offered_replica_id();
        env.send(leader, Message::Progress { attempt, replica_id, fetched, ready_at: None });
    }

    /// `caught_up`: a fetch has just ended. `applied`: the state is loaded up to this position.
    pub fn advance(&mut self, env: &mut MigrationEnv, caught_up: bool, applied: u64, fetched: u64) {
        if env.replica.leader().is_some() && env.replica.quarantine().is_none() {
            // It is a member now, and an invitation that came late would never be settled.
            *self = Self::default();
        }
        let Some((leader, attempt)) = self.invitation else { return };
        if caught_up && self.reached.is_none() {
            self.reached = Some((env.replica.log().decided(), env.replica.written()));
        }
        let ready = |(position, batch): &mut (u64, CommitNumber)| {
            (*position <= applied || env.code.is_standby) && *batch <= env.wal.durable()
        };
        if let Some((position, _)) = self.reached.take_if(ready) {
            self.invitation = None;
            let replica_id = env.replica.offered_replica_id();
            env.send(leader, Message::Progress { attempt, replica_id, fetched, ready_at: Some(position) });
        }
    }
}
