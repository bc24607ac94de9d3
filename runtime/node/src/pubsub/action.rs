//! What publishers and subscribers ask the node for.

use crate::{env::Env, network::NetworkAction, request::TopicSearch};

pub type PubSubEnv<'a> = Env<'a, PubSubAction>;

#[expect(
    clippy::large_enum_variant,
    reason = "sends are the usual action, and a box would cost each an allocation"
)]
pub enum PubSubAction {
    Network(NetworkAction),
    /// Report the result by [`super::PubSub::handle_found`].
    Search(TopicSearch),
}

impl From<NetworkAction> for PubSubAction {
    fn from(action: NetworkAction) -> Self {
        Self::Network(action)
    }
}
