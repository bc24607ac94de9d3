//! The id that a replica votes under, and what becomes of it when the replica may have forgotten its votes.
//!
//! Paxos is safe only if a voter remembers its promises, which one restored from a backup may not. Such a replica
//! is *quarantined*: it keeps its data, but promises and accepts nothing. The others replace it like a lost
//! member, perhaps by itself under a new replica id. If too few are left for that, all the members together
//! may lift the quarantine: see [`crate::all_member_recovery`].

use momonga_base::PeerId;
use serde::{Deserialize, Serialize};

use crate::configuration::{Configuration, ReplicaId};

/// Why a replica may have forgotten something. The greater is the worse.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Quarantine {
    /// Its files were copied. They may be old ones, or may only have been moved.
    Copied,
    /// Some of its writes are known to be gone.
    Lossy,
}

/// One history of a virtual peer. A recovery by force begins a later one, and the replicas of earlier ones are void.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Era {
    /// When it began. So a recovery that was abandoned, and that nobody has heard of, loses to its repeat.
    pub unix_millis: u64,
    pub draw: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct VoterIdentity {
    pub era: Era,
    /// The replica's first id, which names its files.
    pub original_id: ReplicaId,
    pub replica_id: ReplicaId,
    /// Drawn after the quarantine began, so no vote under it can have been forgotten.
    pub successor: Option<ReplicaId>,
    pub quarantine: Option<Quarantine>,
    /// It was deciding entries alone when the quarantine began.
    pub ran_alone: bool,
}

impl VoterIdentity {
    pub fn new(replica_id: ReplicaId) -> Self {
        Self {
            era: Era::default(),
            original_id: replica_id,
            replica_id,
            successor: None,
            quarantine: None,
            ran_alone: false,
        }
    }

    pub fn replica_ids(&self) -> impl Iterator<Item = ReplicaId> + use<> {
        [self.replica_id].into_iter().chain(self.successor)
    }

    /// The id under which it would next become a member.
    pub fn offered_id(&self) -> ReplicaId {
        self.quarantine.and(self.successor).unwrap_or(self.replica_id)
    }

    /// Ends the quarantine if the epoch has the successor id among its members.
    pub fn enter(&mut self, peer: PeerId, configuration: &Configuration) {
        if let Some(replica_id) =
            self.successor.take_if(|replica_id| configuration.member_index(peer, *replica_id).is_some())
        {
            (self.replica_id, self.quarantine) = (replica_id, None);
        }
    }
}
