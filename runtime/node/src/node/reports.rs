//! What this peer tells Prometheus and the dashboard, gathered from all components.

use momonga_base::{Contact, PeerId};
use momonga_model::view::PeerView;
use momonga_overlay::shared_digits;

use super::Node;
use crate::{
    keys,
    metrics::Exposition,
    network::Network,
    wire::{Message, ViewReply},
};

impl Node {
    pub(super) fn expose_metrics(&self) -> String {
        let (mut out, network) = (Exposition::default(), &self.state.network);
        out.labelled("build_info", "The version of Momonga.", "version", [(env!("CARGO_PKG_VERSION"), 1)]);
        out.single("joined", "1 once this peer has found its network.", self.joining.has_joined().into());
        out.single(
            "neighbours",
            "Peers that its tables in the overlay point at.",
            network.overlay.neighbours().len() as u64,
        );
        out.single(
            "silent_colleagues",
            "Peers that share a virtual peer with it, and do not answer.",
            network.silent_peers().count() as u64,
        );
        out.single(
            "clock_error_seconds",
            "How far this machine's clock is from its co-members', or 0 if it is near.",
            network.clocks.own_error().map_or(0, |millis| millis.unsigned_abs() / 1000),
        );
        self.metrics.expose(&mut out);
        self.replicas.expose(network, self.state.unix_millis, &mut out);
        self.pubsub.expose(&mut out);
        out.0
    }

    pub(super) fn handle_ask_view(&mut self, from: PeerId, request_id: u64) {
        let network = &self.state.network;
        let view = PeerView {
            is_draining: self.replicas.is_draining(),
            calls: self.metrics.calls(),
            levels: successors_by_level(network),
            services: self.replicas.views(network, self.state.unix_millis),
            events: self.timeline.0.clone(),
            troubles: self.replicas.troubles(network, self.state.unix_millis),
        };
        let co_members = network.detector.watched().filter_map(|peer| network.contact(peer)).cloned();
        let known = network.overlay.neighbours().into_iter().chain(co_members);
        let (live, silent): (Vec<Contact>, _) = known.partition(|it| network.detector.is_live(it.id));
        let reply = ViewReply { live, silent, view: view.encode() };
        self.state.network.send(from, Message::View { request_id, reply: reply.into() });
    }
}

/// For each level of the Skip Graph: the peer whose own key follows this one's.
fn successors_by_level(network: &Network) -> Vec<Option<PeerId>> {
    let me = network.me();
    let home = keys::peer(&me.zone, me.id);
    let Some(links) = network.overlay.links().find(|links| links.name == home) else {
        return Vec::new();
    };
    let on_level = |level| links.right.iter().find(|(_, holder)| shared_digits(me.id, holder.id) >= level);
    (0..)
        .map_while(on_level)
        .map(|(key, holder)| (*key > home && keys::decode(key).1).then_some(holder.id))
        .collect()
}
