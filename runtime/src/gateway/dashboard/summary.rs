//! Merges the views of many peers into one page's worth of JSON. `page/types.d.ts` describes that.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use momonga_base::{Contact, PeerId, VirtualPeerId, codec};
use momonga_model::{
    State, directory,
    service::ServiceRecord,
    shard_map::ShardMap,
    view::{EventKind, Overview, PeerView},
};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{
    service::ServiceSummary,
    shard::{Attendance, ShardSummary},
};

const ROWS: usize = 25;
const MAX_PROBLEMS: usize = 50;
const MAX_TRANSFERS: usize = 8;
const MAX_EVENTS: usize = 64;

type PeerViews<'a> = [(&'a Contact, Option<PeerView>)];
type Shards<'a> = BTreeMap<VirtualPeerId, ShardSummary<'a>>;

/// Which services to list, whose shards to list too, and which shard to look up.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(in crate::gateway) struct OverviewQuery {
    filter: String,
    state: Option<State>,
    offset: usize,
    opened: Option<String>,
    shard_offset: usize,
    pub traced: Option<String>,
    pub hash: u64,
}

/// `listed` are services that exist even if none of their members answers.
pub(super) fn summarise(
    overview: &Overview,
    listed: &[ShardMap],
    query: &OverviewQuery,
) -> Result<Value, codec::Error> {
    let mut views = Vec::new();
    for (peer, view) in &overview.peers {
        views.push((peer, view.as_deref().map(PeerView::decode).transpose()?));
    }
    let answering = views.iter().filter(|(_, view)| view.is_some()).map(|(peer, _)| peer.id).collect();
    let attendance = Attendance { answering, is_partial: overview.is_partial };
    let own_service = directory::service().into();
    let shards = shards(&views, listed.iter().chain([&own_service]), &attendance);
    let services = services(&shards);

    let in_state = |state| services.iter().filter(move |it| it.state() == state);
    let filter = query.filter.trim().to_lowercase();
    let chosen: Vec<_> = (services.iter())
        .filter(|it| query.state.is_none_or(|state| it.state() == state))
        .filter(|it| it.record.name().to_lowercase().contains(&filter))
        .collect();
    let opened = services.iter().find(|it| Some(it.record.name()) == query.opened.as_deref());
    let troubled = in_state(State::Unavailable).chain(in_state(State::Degraded));
    Ok(json!({
        "servedBy": views.first().map(|(peer, _)| peer.id.to_string()),
        "isPartial": overview.is_partial,
        "route": names(&overview.route),
        "peers": peers(&views),
        "totals": {
            "healthy": in_state(State::Healthy).count(),
            "degraded": in_state(State::Degraded).count(),
            "unavailable": in_state(State::Unavailable).count(),
        },
        "problems": Vec::from_iter(troubled.filter_map(ServiceSummary::problem).take(MAX_PROBLEMS)),
        "services": page(&chosen, query.offset, |it| it.row(&attendance)),
        "opened": opened.map(|it| page(&it.shards, query.shard_offset, |shard| shard.row())),
        "actors": Vec::from_iter(services.iter().map(|it| (it.record.name(), &it.record.deployment.actor))),
        "transfers": Vec::from_iter(shards.values().filter_map(ShardSummary::transfer).take(MAX_TRANSFERS)),
        "events": events(&views, &shards),
    }))
}

fn page<T>(items: &[T], offset: usize, row: impl Fn(&T) -> Value) -> Value {
    let offset = offset.min(items.len().saturating_sub(1)) / ROWS * ROWS;
    let rows = Vec::from_iter(items.iter().skip(offset).take(ROWS).map(row));
    json!({"offset": offset, "size": ROWS, "of": items.len(), "rows": rows})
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

fn shards<'a>(
    views: &'a PeerViews,
    listed: impl Iterator<Item = &'a ShardMap>,
    attendance: &'a Attendance,
) -> Shards<'a> {
    let (mut shards, mut services) = (Shards::new(), BTreeMap::new());
    let listed = BTreeMap::from_iter(listed.map(|map| (map.id, map)));
    let map_of = |service: &Arc<ServiceRecord>| {
        listed.get(&service.id).map_or_else(|| service.clone().into(), |it| ShardMap::clone(it))
    };
    for (peer, view) in views.iter().filter_map(|(peer, view)| Some((peer.id, view.as_ref()?))) {
        for (service, replicas) in &view.services {
            services.insert(service.name(), service);
            for replica in replicas {
                let fresh = || ShardSummary::new(map_of(service), replica.shard, attendance);
                shards
                    .entry(service.virtual_peer(replica.shard))
                    .or_insert_with(fresh)
                    .add_replica(peer, replica);
            }
        }
        for trouble in &view.troubles {
            shards.entry(trouble.id).and_modify(|shard| shard.add_trouble(peer, trouble));
        }
    }
    for ShardMap { service, .. } in listed.values() {
        services.entry(service.name()).or_insert(service);
    }
    // If not all peers were asked, the other shards may well be on the others.
    for service in services.into_values().filter(|_| !attendance.is_partial).map(map_of) {
        for number in service.shards() {
            let fresh = || ShardSummary::new(service.clone(), number, attendance);
            shards.entry(service.virtual_peer(number)).or_insert_with(fresh);
        }
    }
    shards
}

/// By name.
fn services<'a>(shards: &'a Shards<'a>) -> Vec<ServiceSummary<'a>> {
    let shards = Vec::from_iter(shards.values());
    let of_one_service = shards.chunk_by(|one, other| one.service.id == other.service.id);
    let mut services = Vec::from_iter(of_one_service.map(|shards| ServiceSummary::new(shards.to_vec())));
    services.sort_by_key(|it| it.record.name());
    services
}

fn events(views: &PeerViews, shards: &Shards) -> Vec<Value> {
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
