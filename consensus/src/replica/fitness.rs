//! Whether a copy may vote and lead, and under which token. See [`crate::franchise`].

use std::time::Duration;

use momonga_base::Time;

use super::{Replica, Role};
use crate::{Quarantine, ReplicaId, term::Fitness, wal::Wal};

/// How long a copy listens for word of a later epoch before a doubt may be lifted in its own.
const LISTEN_FOR: Duration = Duration::from_secs(3);

impl Replica {
    /// Names this copy for as long as it exists, whatever token it votes under.
    pub fn original_id(&self) -> ReplicaId {
        self.franchise.origin
    }

    /// The token to take a new seat under.
    pub fn offered_replica_id(&self) -> ReplicaId {
        self.franchise.offer()
    }

    /// All the tokens under which it may have, or yet get, a seat.
    pub fn replica_ids(&self) -> Vec<ReplicaId> {
        self.franchise.replica_ids().collect()
    }

    pub fn quarantine(&self) -> Option<Quarantine> {
        self.franchise.quarantine
    }

    /// This copy may have forgotten some of its votes. It stops voting, until it is seated as `successor`.
    pub fn enter_quarantine(
        &mut self,
        now: Time,
        quarantine: Quarantine,
        successor: ReplicaId,
        wal: &mut Wal,
    ) {
        self.franchise.successor = Some(successor);
        self.franchise.ran_alone |= matches!(self.role, Role::Alone { open: true, .. });
        self.franchise.quarantine = self.quarantine().max(Some(quarantine));
        self.take_role(now, None);
        self.write(wal);
    }

    /// If this copy is still in doubt, it is now known to have lost writes.
    pub fn confirm_quarantine(&mut self, wal: &mut Wal) {
        self.franchise.quarantine = self.quarantine().and(Some(Quarantine::Lossy));
        self.write(wal);
    }

    /// Whether this is a lone member from an old disk, which may have decided entries in an epoch that was over.
    /// Others hold the true log, so delete it.
    pub fn has_conflicting_log(&self) -> bool {
        let log = self.log();
        matches!(self.role, Role::Alone { .. })
            && self.latest_epoch_heard > log.configuration().epoch
            && (self.quarantine().is_none() || self.franchise.ran_alone)
            && log.first_stop(log.decided(), log.end()).is_none()
    }

    /// Whether the state that the log builds is at hand. A copy without it votes, but does not lead.
    pub fn set_has_state(&mut self, has_state: bool) {
        self.has_state = has_state;
    }

    pub(super) fn update_fitness(&mut self, now: Time) -> Fitness {
        let is_latest = self.latest_epoch_heard <= self.log().configuration().epoch;
        let may_reinstate = is_latest && self.listening_since.is_some_and(|since| now - since >= LISTEN_FOR);
        let fitness = Fitness { quarantine: self.quarantine(), has_state: self.has_state, may_reinstate };
        if let Role::Member(term) = &mut self.role {
            term.set_fitness(fitness);
        }
        fitness
    }

    pub(super) fn lift_quarantine(&mut self) {
        if self.franchise.quarantine.take().is_some() {
            tracing::info!(virtual_peer = %self.id, "a copy votes again, since all members have compared their logs");
        }
    }
}
