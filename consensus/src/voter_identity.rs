//! A copy's right to vote, and what becomes of it when the copy may have forgotten its votes.
//!
//! A copy *in doubt* keeps its data, but promises and accepts nothing. The others replace it like a
//! lost member, perhaps by itself under a new token. If too few are left for that, all the members
//! together may lift the doubt: see [`crate::all_member_recovery`].

use momonga_base::PeerId;
use serde::{Deserialize, Serialize};

use crate::configuration::{Configuration, ReplicaId};

/// Why a copy may have forgotten something. The greater is the worse.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Quarantine {
    /// Its files are copies. They may be old ones, or may only have been moved.
    Copied,
    /// Some of its writes are known to be gone.
    Lossy,
}

/// One history of a virtual peer. A recovery by force begins a later one, and the copies of earlier ones are void.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Era {
    /// When it began. So a recovery that was abandoned, and that nobody has heard of, loses to its repeat.
    pub unix_millis: u64,
    pub draw: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct VoterIdentity {
    pub era: Era,
    /// The copy's first token, which names its files.
    pub original_id: ReplicaId,
    pub replica_id: ReplicaId,
    /// Drawn after the doubt arose, so no vote under it can have been forgotten.
    pub successor: Option<ReplicaId>,
    pub quarantine: Option<Quarantine>,
    /// It was deciding entries alone when the doubt arose.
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

    /// The token to take a new seat under.
    pub fn offered_id(&self) -> ReplicaId {
        self.quarantine.and(self.successor).unwrap_or(self.replica_id)
    }

    /// Starts afresh if the epoch seats the successor.
    pub fn enter(&mut self, peer: PeerId, configuration: &Configuration) {
        if let Some(replica_id) =
            self.successor.take_if(|replica_id| configuration.member_index(peer, *replica_id).is_some())
        {
            (self.replica_id, self.quarantine) = (replica_id, None);
        }
    }
}
