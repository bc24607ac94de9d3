//! Who the members of a virtual peer are. An epoch is the stretch of the log during which they stay the same.

use momonga_base::{Contact, PeerId};
use serde::{Deserialize, Serialize};

pub const MAX_MEMBERS: usize = 9;

/// Names one replica of a virtual peer. It is drawn when the replica is made and stored only in it.
///
/// Votes belong to a replica id, not to a peer. A peer that lost or deleted its replica has lost the id
/// too, so it cannot vote again in an epoch whose promises it has forgotten.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ReplicaId(pub u64);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    /// The address is the one known when the member was chosen: a hint.
    pub contact: Contact,
    /// The directory stores a member by the names of its fields.
    #[serde(rename = "token")]
    pub replica_id: ReplicaId,
}

/// The members of one epoch, longest-serving first. Epoch 0 has none: it is where every replica starts.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Configuration {
    pub epoch: u64,
    pub members: Vec<Member>,
}

impl Configuration {
    pub fn majority(&self) -> usize {
        self.members.len() / 2 + 1
    }

    pub fn peers(&self) -> impl Iterator<Item = PeerId> + '_ {
        self.members.iter().map(|member| member.contact.id)
    }

    /// The index of this replica among the members.
    pub fn member_index(&self, peer: PeerId, replica_id: ReplicaId) -> Option<usize> {
        self.members.iter().position(|member| member.contact.id == peer && member.replica_id == replica_id)
    }

    /// Whether a replica with one of these ids is among the members.
    pub fn includes(&self, peer: PeerId, replica_ids: impl IntoIterator<Item = ReplicaId>) -> bool {
        replica_ids.into_iter().any(|replica_id| self.member_index(peer, replica_id).is_some())
    }
}
