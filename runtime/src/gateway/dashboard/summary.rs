//! Merges the views of many peers into one page's worth of JSON. `page/types.d.ts` describes that.

use std::collections::{BTreeMap, BTreeSet};

use momonga_base::{Contact, PeerId, VirtualPeerId, codec};
use momonga_model::{
    State,
    service::ServiceRecord,
    view::{EventKind, Overview, PeerView, ReplicaView},
};
use serde::Deserialize;
use serde_json::{Value, json};

const ROWS: usize = 25;
const MAX_TRANSFERS: usize = 8;
const MAX_EVENTS: usize = 64;

type PeerViews<'a> = [(&'a Contact, Option<PeerView>)];

/// Which virtual peers to list, and which to look up.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(in crate::gateway) struct OverviewQuery {
    filter: String,
    state: Option<State>,
    offset: usize,
    pub traced: Option<String>,
    pub hash: u64,
}

/// What its members say of one virtual peer.
struct ShardSummary<'a> {
    service: &'a ServiceRecord,
    number: u16,
    /// The latest epoch first, and in that the leader.
    replicas: Vec<(PeerId, &'a ReplicaView)>,
}

pub(super) fn summarise(overview: &Overview, query: &OverviewQuery) -> Result<Value, codec::Error> {
    let mut views = Vec::new();
    for (peer, view) in &overview.peers {
        views.push((peer, view.as_deref().map(codec::decode::<PeerView>).transpose()?));
    }
    let shards = shards(&views, overview.is_partial);
    let count = |state| shards.values().filter(|it| it.state() == state).count();
    let filter = query.filter.trim().to_lowercase();
    let mut chosen: Vec<_> = (shards.values())
        .filter(|it| query.state.is_none_or(|state| it.state() == state))
        .filter(|it| it.service.name().to_lowercase().contains(&filter))
        .collect();
    chosen.sort_by_key(|it| it.service.name());
    let offset = query.offset.min(chosen.len().saturating_sub(1)) / ROWS * ROWS;
    let transfers: Vec<_> = shards.values().filter_map(ShardSummary::transfer).take(MAX_TRANSFERS).collect();
    let answering: BTreeSet<_> =
        views.iter().filter(|(_, view)| view.is_some()).map(|(peer, _)| peer.id).collect();
    Ok(json!({
        "isPartial": overview.is_partial,
        "route": names(&overview.route),
        "peers": peers(&views),
        "totals": {"healthy": count(State::Healthy), "degraded": count(State::Degraded), "unavailable": count(State::Unavailable)},
        "page": {"offset": offset, "size": ROWS, "of": chosen.len()},
        "shards": chosen.iter().skip(offset).take(ROWS).map(|it| it.row(&answering)).collect::<Vec<_>>(),
        "transfers": transfers,
        "events": events(&views, &shards),
    }))
}

fn names(peers: &[PeerId]) -> Vec<String> {
    peers.iter().map(PeerId::to_string).collect()
}

fn peers(views: &PeerViews) -> Vec<Value> {
    let mut views: Vec<_> = views.iter().collect();
    views.sort_by_key(|(peer, _)| momonga_node::keys::peer(&peer.zone, peer.id));
    let describe = |(peer, view): &(&Contact, Option<PeerView>)| {
        let view = view.as_ref().map(|view| {
            let replicas = || view.services.iter().flat_map(|(_, replicas)| replicas);
            json!({
                "isDraining": view.is_draining,
                "copies": replicas().count(),
                "leads": replicas().filter(|it| it.leader == Some(peer.id)).count(),
                "failed": view.calls.failed,
                "buckets": view.calls.buckets,
                "levels": view.levels.iter().map(|next| next.map(|it| it.to_string())).collect::<Vec<_>>(),
            })
        });
        json!({"id": peer.id.to_string(), "zone": peer.zone.name(), "address": peer.address, "view": view})
    };
    views.into_iter().map(describe).collect()
}

fn shards<'a>(views: &'a PeerViews, is_partial: bool) -> BTreeMap<VirtualPeerId, ShardSummary<'a>> {
    let (mut shards, mut services) = (BTreeMap::new(), BTreeMap::new());
    for (peer, view) in views {
        for (service, replicas) in view.iter().flat_map(|view| &view.services) {
            services.insert(service.id, service);
            for replica in replicas {
                let fresh = ShardSummary { service, number: replica.shard, replicas: Vec::new() };
                shards
                    .entry(service.virtual_peer(replica.shard))
                    .or_insert(fresh)
                    .replicas
                    .push((peer.id, replica));
            }
        }
    }
    for service in services.into_values().filter(|_| !is_partial) {
        for number in 0..service.shards() {
            shards.entry(service.virtual_peer(number)).or_insert(ShardSummary {
                service,
                number,
                replicas: Vec::new(),
            });
        }
    }
    for shard in shards.values_mut() {
        let rank = |(peer, it): &(PeerId, &ReplicaView)| {
            (it.era, it.epoch, it.leader == Some(*peer), it.leader.is_some())
        };
        shard.replicas.sort_by_key(|replica| std::cmp::Reverse(rank(replica)));
    }
    shards
}

fn events(views: &PeerViews, shards: &BTreeMap<VirtualPeerId, ShardSummary>) -> Vec<Value> {
    let mut events: Vec<_> = (views.iter())
        .flat_map(|(peer, view)| view.iter().flat_map(|view| &view.events).map(|event| (peer.id, event)))
        .filter_map(|(peer, event)| Some((peer, event, shards.get(&event.id)?)))
        .collect();
    events.sort_by_key(|(_, event, _)| event.unix_millis);
    let mut seen = BTreeSet::new();
    let mut described = Vec::new();
    for (peer, event, shard) in events {
        let (key, what) = match &event.kind {
            EventKind::TookLead => {
                (format!("{peer} {}", event.unix_millis), json!({"leader": peer.to_string()}))
            }
            // Every member tells of this.
            EventKind::NewMembers { joined, left } => {
                (format!("{} {joined:?}", event.epoch), json!({"joined": names(joined), "left": names(left)}))
            }
        };
        let key = format!("{} {key}", event.id);
        if seen.insert(key.clone()) {
            described
                .push(json!({"key": key, "time": event.unix_millis, "shard": shard.title(), "what": what}));
        }
    }
    described.split_off(described.len().saturating_sub(MAX_EVENTS))
}

impl ShardSummary<'_> {
    fn best(&self) -> Option<&ReplicaView> {
        self.replicas.first().map(|(_, replica)| *replica)
    }

    fn state(&self) -> State {
        match self.best().filter(|best| best.leader.is_some()) {
            None => State::Unavailable,
            Some(best) if best.is_degraded => State::Degraded,
            Some(_) => State::Healthy,
        }
    }

    fn title(&self) -> Value {
        json!({"service": self.service.name(), "number": (self.service.shards() > 1).then_some(self.number)})
    }

    fn transfer(&self) -> Option<Value> {
        let (from, best) = self.replicas.first()?;
        let transfer = best.transfer?;
        Some(json!({
            "shard": self.title(),
            "from": from.to_string(),
            "to": transfer.to.to_string(),
            "bytes": transfer.fetched_bytes,
            "of": transfer.snapshot_bytes,
        }))
    }

    fn row(&self, answering: &BTreeSet<PeerId>) -> Value {
        let best = self.best();
        let member = |peer: &PeerId| {
            let own = self.replicas.iter().find(|(holder, _)| holder == peer);
            let lag = best.zip(own).map(|(best, (_, own))| best.decided.saturating_sub(own.decided));
            json!({"id": peer.to_string(), "lag": lag, "answers": answering.contains(peer)})
        };
        json!({
            "id": self.service.virtual_peer(self.number).to_string(),
            "title": self.title(),
            "actor": self.service.deployment.actor,
            "hash": self.service.last_hash(self.number).to_string(),
            "state": self.state(),
            "epoch": best.map(|it| it.epoch),
            "leader": best.and_then(|it| it.leader).map(|it| it.to_string()),
            "members": best.iter().flat_map(|it| &it.members).map(member).collect::<Vec<_>>(),
        })
    }
}
