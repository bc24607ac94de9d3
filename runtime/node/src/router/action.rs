//! What the router asks the node for.

use crate::{env::Env, network::NetworkAction};

pub type RouterEnv<'a> = Env<'a, RouterAction>;

pub enum RouterAction {
    Network(NetworkAction),
    /// Ask the directory which service has this name, and report by [`super::Router::handle_lookup`].
    LookUp(String),
}

impl From<NetworkAction> for RouterAction {
    fn from(action: NetworkAction) -> Self {
        Self::Network(action)
    }
}
