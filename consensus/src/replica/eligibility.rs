//! Whether a replica may vote and lead, and under which id. See [`crate::voter_identity`].

use std::time::Duration;

use momonga_base::Time;

use super::{Replica, ReplicaRole};
use crate::{configuration::ReplicaId, epoch_member::Eligibility, voter_identity::Quarantine, wal::Wal};

/// How long a replica listens for news of a later epoch before a quarantine may be lifted in its own.
const LISTEN_FOR: Duration = Duration::from_secs(3);

impl Replica {
    /// Names this replica for as long as it exists, whatever id it votes under.
    pub fn original_id(&self) -> ReplicaId {
        self.identity.original_id
    }

    /// The id under which it would next become a member.
    pub fn offered_replica_id(&self) -> ReplicaId {
        self.identity.offered_id()
    }

    /// All the ids under which it may be, or yet become, a member.
    pub fn replica_ids(&self) -> Vec<ReplicaId> {
        self.identity.replica_ids().collect()
    }

    pub fn quarantine(&self) -> Option<Quarantine> {
        self.identity.quarantine
    }

    /// This replica may have forgotten some of its votes. It stops voting, until it becomes a member as `successor`.
    pub fn enter_quarantine(
        &mut self,
        now: Time,
        quarantine: Quarantine,
        successor: ReplicaId,
        wal: &mut Wal,
    ) {
        self.identity.successor = Some(successor);
        self.identity.ran_alone |= matches!(self.role, ReplicaRole::Alone { open: true, .. });
        self.identity.quarantine = self.quarantine().max(Some(quarantine));
        self.take_role(now, None);
        self.write(wal);
    }

    /// If this replica is still quarantined, it is now known to have lost writes.
    pub fn confirm_quarantine(&mut self, wal: &mut Wal) {
        self.identity.quarantine = self.quarantine().and(Some(Quarantine::Lossy));
        self.write(wal);
    }

    /// Whether this is a lone member from an old disk, which may have decided entries in an epoch that was over.
    /// Others hold the true log, so delete it.
    pub fn has_conflicting_log(&self) -> bool {
        let log = self.log();
        matches!(self.role, ReplicaRole::Alone { .. })
            && self.latest_epoch_heard > log.configuration().epoch
            && (self.quarantine().is_none() || self.identity.ran_alone)
            && log.first_stop(log.decided(), log.end()).is_none()
    }

    /// Whether the state that the log builds is at hand. A replica without it votes, but does not lead.
    pub fn set_has_state(&mut self, has_state: bool) {
        self.has_state = has_state;
    }

    /// Lets the other members have the first try at each election. It still takes over when a leader asks it to.
    pub fn set_campaign_delay(&mut self, delay: Duration) {
        self.campaign_delay = delay;
    }

    pub(super) fn update_eligibility(&mut self, now: Time) -> Eligibility {
        let is_latest = self.latest_epoch_heard <= self.log().configuration().epoch;
        let may_lift_quarantine =
            is_latest && self.listening_since.is_some_and(|since| now - since >= LISTEN_FOR);
        let eligibility = Eligibility {
            quarantine: self.quarantine(),
            has_state: self.has_state,
            may_lift_quarantine,
            campaign_delay: self.campaign_delay,
        };
        if let ReplicaRole::Member(epoch_member) = &mut self.role {
            epoch_member.set_eligibility(eligibility);
        }
        eligibility
    }

    pub(super) fn lift_quarantine(&mut self) {
        if self.identity.quarantine.take().is_some() {
            tracing::info!(virtual_peer = %self.id, "a copy votes again, since all members have compared their logs");
        }
    }
}
