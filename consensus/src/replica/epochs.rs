//! Moves a replica from one epoch to the next, and tells those that are still in an earlier one.

use std::collections::VecDeque;

use momonga_base::{PeerId, Time};

use super::{Replica, ReplicaRole};
use crate::{
    configuration::ReplicaId,
    epoch_member::EpochMember,
    log::LogChange,
    message::{Envelope, EnvelopeBody},
};

impl Replica {
    /// Tells a replica in an earlier epoch of this one.
    pub fn announce_epoch(&mut self, peer: PeerId, replica_id: ReplicaId) {
        if peer != self.peer {
            let current = self.configuration();
            let (epoch, body) = (current.epoch, EnvelopeBody::Superseded(current));
            self.send_queue.push(
                peer,
                Envelope {
                    epoch,
                    from: self.identity.replica_id,
                    to: replica_id,
                    quarantine: self.quarantine(),
                    body,
                },
            );
        }
    }

    /// Enters the next epoch if a stop was decided at or after `from`.
    pub(super) fn follow_stop(&mut self, now: Time, from: u64) -> bool {
        let stop = self.log().first_stop(from, self.log().decided());
        let Some((from, next)) = stop else { return false };
        let (last, leader) = (self.configuration(), self.leader());
        self.queue_outgoing(&last);
        self.send_queue.flush_deferred();
        self.shared_log.record(LogChange::Enter { from, configuration: next.clone() });
        let last_leader = leader.map(|leader| &last.members[leader.index as usize]);
        self.take_role(now, last_leader.and_then(|it| next.member_index(it.contact.id, it.replica_id)));
        if leader.is_some_and(|leader| leader.peer == self.peer) {
            // Those that stay or join hear of it from this leader's campaign, unless it has left itself.
            let is_leaving = !self.is_member();
            let joining = next.members.iter().filter(|_| is_leaving);
            for member in last.members.iter().filter(|member| !next.members.contains(member)).chain(joining) {
                self.announce_epoch(member.contact.id, member.replica_id);
            }
        }
        tracing::debug!(virtual_peer = %self.id, epoch = next.epoch, "entered an epoch");
        true
    }

    pub(super) fn take_role(&mut self, now: Time, last_leader: Option<usize>) {
        let configuration = self.configuration();
        self.identity.enter(self.peer, &configuration);
        let eligibility = self.update_eligibility(now);
        self.role = match configuration.member_index(self.peer, self.identity.replica_id) {
            None => ReplicaRole::NonMember,
            Some(_) if configuration.members.len() == 1 => {
                ReplicaRole::Alone { open: false, unsynced: VecDeque::new() }
            }
            Some(index) => {
                let mut epoch_member = EpochMember::new(self.shared_log.clone(), index, eligibility);
                epoch_member.open(now, last_leader);
                ReplicaRole::Member(Box::new(epoch_member))
            }
        };
    }
}
