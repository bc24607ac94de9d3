use momonga_base::{Contact, PeerId};
use serde::{Deserialize, Serialize};

pub const MAX_MEMBERS: usize = 9;

/// Names one copy of a virtual peer. It is drawn when the copy is made and stored only in it.
///
/// Votes belong to a token, not to a peer. A peer that lost or deleted its copy has lost the token
/// too, so it cannot vote again in an epoch whose promises it has forgotten.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Token(pub u64);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    /// The address is the one known when the member was chosen: a hint.
    pub contact: Contact,
    pub token: Token,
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
    pub fn seat(&self, peer: PeerId, token: Token) -> Option<usize> {
        self.members.iter().position(|member| member.contact.id == peer && member.token == token)
    }

    /// Whether a copy with these tokens is among the members.
    pub fn seats(&self, peer: PeerId, tokens: impl IntoIterator<Item = Token>) -> bool {
        tokens.into_iter().any(|token| self.seat(peer, token).is_some())
    }
}
