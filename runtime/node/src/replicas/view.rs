//! This peer's answer to the dashboard.

use std::sync::Arc;

use momonga_base::{Contact, PeerId, codec};
use momonga_model::{
    service::ServiceRecord,
    view::{PeerView, ReplicaView},
};
use momonga_overlay::shared_digits;

use crate::{
    keys,
    node::Shared,
    replicas::Host,
    wire::{Message, Shown},
};

const MAX_COPIES: usize = 20_000;

impl Host {
    pub fn handle_ask_view(&self, shared: &mut Shared, from: PeerId, request_id: u64) {
        let mut services = Vec::<(Arc<ServiceRecord>, Vec<ReplicaView>)>::new();
        for copy in self.copies.values().filter(|copy| copy.replica.is_member()).take(MAX_COPIES) {
            match services.last_mut().filter(|(service, _)| service.id == copy.service.id) {
                Some((_, copies)) => copies.push(copy.view(shared)),
                None => services.push((copy.service.clone(), vec![copy.view(shared)])),
            }
        }
        let view = PeerView {
            is_draining: self.departure.is_draining(),
            calls: shared.metrics.calls(),
            levels: levels(shared),
            services,
            events: shared.timeline.0.clone(),
        };
        let network = &shared.network;
        let colleagues = network.detector.watched().filter_map(|peer| network.contact(peer)).cloned();
        let (live, silent): (Vec<Contact>, _) = network
            .overlay
            .neighbours()
            .into_iter()
            .chain(colleagues)
            .partition(|it| network.detector.is_live(it.id));
        let shown = Shown { live, silent, view: codec::encode(&view).into() };
        shared.network.send(from, Message::View { request_id, shown: shown.into() });
    }
}

fn levels(shared: &Shared) -> Vec<Option<PeerId>> {
    let me = shared.network.me();
    let home = keys::peer(&me.zone, me.id);
    let Some(links) = shared.network.overlay.links().find(|links| links.name == home) else {
        return Vec::new();
    };
    let on_level = |level| links.right.iter().find(|(_, holder)| shared_digits(me.id, holder.id) >= level);
    (0..)
        .map_while(on_level)
        .map(|(key, holder)| (*key > home && keys::decode(key).1).then_some(holder.id))
        .collect()
}
