use momonga_base::{Contact, PeerId};
use serde::{Deserialize, Serialize};

pub const MAX_MEMBERS: usize = 9;

/// Names one copy of a virtual peer. It is drawn when the copy is made and stored only in it.
///
/// Votes belong to a token, not to a peer. A peer that lost or deleted its copy has lost the token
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

/// The members of one epoch, longest-serving first. Epoch 0 has none: it is where every copy starts.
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

    /// The place of this copy among the members.
    pub fn member_index(&self, peer: PeerId, replica_id: ReplicaId) -> Option<usize> {
        self.members.iter().position(|member| member.contact.id == peer && member.replica_id == replica_id)
    }

    /// Whether a copy with these tokens is among the members.
    pub fn includes(&self, peer: PeerId, replica_ids: impl IntoIterator<Item = ReplicaId>) -> bool {
        replica_ids.into_iter().any(|replica_id| self.member_index(peer, replica_id).is_some())
    }
}
