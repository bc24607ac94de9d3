//! What the cluster component asks the node for.

use std::sync::Arc;

use momonga_base::{Contact, disk::DiskOperation};

use crate::{env::Env, event::Fatal, network::NetworkAction};

pub type ClusterEnv<'a> = Env<'a, ClusterAction>;

pub enum ClusterAction {
    Network(NetworkAction),
    /// Introduce this peer to the overlay through that one. It merges the two rings, if they are apart.
    Introduce(Contact),
    /// As [`crate::NodeAction::Greet`].
    Greet {
        address: Arc<str>,
        is_given: bool,
    },
    SaveKnownPeers(DiskOperation),
    /// Report its end by [`super::OwnRun::handle_saved`].
    SaveSuperseded(DiskOperation),
    Joined,
    Stop(Fatal),
}

impl From<NetworkAction> for ClusterAction {
    fn from(action: NetworkAction) -> Self {
        Self::Network(action)
    }
}
