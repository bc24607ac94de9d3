//! The one change of members that no majority decides: an operator's, when the majority is gone for good.

use std::sync::Arc;

use bytes::Bytes;
use momonga_base::Time;

use super::{Replica, ReplicaRole};
use crate::{
    configuration::{Configuration, Member},
    log::{Entry, LogChange},
    send_queue::SendQueue,
    voter_identity::{Era, VoterIdentity},
    wal::Wal,
};

impl Replica {
    pub fn era(&self) -> Era {
        self.identity.era
    }

    /// Begins an era with this replica as the only member, under a fresh id, and with `first` as its first entry.
    ///
    /// Entries that are only accepted are kept, since they may have been acknowledged.
    pub fn force_new_era(&mut self, now: Time, era: Era, member: Member, first: Bytes, wal: &mut Wal) {
        self.identity = VoterIdentity {
            era,
            original_id: self.identity.original_id,
            ..VoterIdentity::new(member.replica_id)
        };
        (self.role, self.send_queue) = (ReplicaRole::NonMember, SendQueue::default());
        (self.latest_epoch_heard, self.peer_ahead) = (0, None);

        let (decided, end) = (self.log().decided(), self.log().end());
        self.shared_log.record(LogChange::Decide(end));
        self.follow_stop(now, decided);
        let next = Configuration { epoch: self.configuration().epoch + 1, members: vec![member] };
        let end = self.log().end();
        self.learn(now, end, &[Entry::Stop(Arc::new(next)), Entry::Data(first)]);
        // In one batch, so a crash leaves all of this or none.
        self.write(wal);
    }
}
