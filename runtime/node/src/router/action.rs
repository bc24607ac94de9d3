//! What the router asks the node for.

use crate::{env::Env, network::NetworkAction};

pub type RouterEnv<'a> = Env<'a, RouterAction>;

#[expect(
    clippy::large_enum_variant,
    reason = "sends are the usual action, and a box would cost each an allocation"
)]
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
