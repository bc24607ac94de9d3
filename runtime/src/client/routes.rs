//! What a client knows of virtual peers, and the numbers of its calls to each.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    sync::{Arc, Mutex},
    time::Duration,
};

use bytes::Bytes;
use momonga_base::{PeerId, Time, VirtualPeerId, codec};
use momonga_model::{
    call::{CallerId, ClientOrigin},
    hash::digest,
    service::ServiceRecord,
    shard_request::ShardLocation,
    sync::lock,
    topic::Publication,
    window::Window,
};

/// A route that is out of date costs a hop or a second try, no more.
const REFRESH_AFTER: Duration = Duration::from_secs(2);
const MAX_SERVICES: usize = 1024;

pub(super) struct Routes {
    client: CallerId,
    table: Mutex<RouteTable>,
}

#[derive(Default)]
struct RouteTable {
    services: BTreeMap<String, (Arc<ServiceRecord>, BTreeMap<u16, ShardRoute>)>,
    last_call: u64,
    /// Of this client's publications, on all topics.
    last_rank: u64,
    under_way: BTreeMap<VirtualPeerId, Window<()>>,
}

#[derive(Clone, Copy)]
struct ShardRoute {
    leader: PeerId,
    decided: u64,
    found: Time,
}

/// A call's number, which stays the same through all its attempts. Dropping it gives the call up.
pub(super) struct NumberedCall<'a> {
    routes: &'a Routes,
    virtual_peer: VirtualPeerId,
    call: u64,
    /// The oldest call under way, when this one was numbered.
    finished: u64,
    /// How far the log was known to be decided before this call. No earlier entry can hold the call.
    since: u64,
    pub leader: PeerId,
}

impl Routes {
    pub fn new(client: CallerId) -> Self {
        Self { client, table: Mutex::default() }
    }

    pub fn publication(&self, json: Bytes) -> Publication {
        let mut table = lock(&self.table);
        table.last_rank += 1;
        let id = digest(&[&codec::encode(&(self.client, table.last_rank))]) as u64;
        Publication { id, author: self.client.run, rank: table.last_rank.into(), json }
    }

    /// `None` if the shard must be located first.
    pub fn number_if_known(&self, name: &str, hash: u64, now: Time) -> Option<NumberedCall<'_>> {
        let mut table = lock(&self.table);
        let (service, routes) = table.services.get_mut(name)?;
        let id = service.virtual_peer(service.shard_of(hash));
        let route = routes.get_mut(&id.shard)?;
        if now - route.found > REFRESH_AFTER {
            // This call looks again, and the others go on meanwhile.
            route.found = now;
            return None;
        }
        let route = *route;
        Some(self.number(&mut table, id, route))
    }

    pub fn learn_and_number(
        &self,
        ShardLocation { service, leader, decided, .. }: ShardLocation,
        hash: u64,
        now: Time,
    ) -> NumberedCall<'_> {
        let mut table = lock(&self.table);
        if table.services.len() >= MAX_SERVICES {
            table.services.clear();
        }
        let (id, route) =
            (service.virtual_peer(service.shard_of(hash)), ShardRoute { leader, decided, found: now });
        let known = table
            .services
            .entry(service.name().to_owned())
            .or_insert_with(|| (service.clone(), BTreeMap::new()));
        if known.0.id != service.id {
            *known = (service, BTreeMap::new());
        }
        known.1.insert(id.shard, route);
        self.number(&mut table, id, route)
    }

    pub fn forget(&self, name: &str, hash: u64) {
        lock(&self.table)
            .services
            .get_mut(name)
            .map(|(service, routes)| routes.remove(&service.shard_of(hash)));
    }

    fn number(
        &self,
        table: &mut RouteTable,
        virtual_peer: VirtualPeerId,
        route: ShardRoute,
    ) -> NumberedCall<'_> {
        table.last_call += 1;
        let under_way = table.under_way.entry(virtual_peer).or_default();
        under_way.insert(table.last_call, ());
        NumberedCall {
            routes: self,
            virtual_peer,
            call: table.last_call,
            finished: under_way.first().unwrap_or(0),
            since: route.decided,
            leader: route.leader,
        }
    }
}

impl NumberedCall<'_> {
    pub fn origin(&self) -> ClientOrigin {
        ClientOrigin {
            client: self.routes.client,
            service: self.virtual_peer.service,
            call: self.call,
            finished: self.finished,
            since: self.since,
        }
    }
}

impl Drop for NumberedCall<'_> {
    fn drop(&mut self) {
        if let Entry::Occupied(mut calls) = lock(&self.routes.table).under_way.entry(self.virtual_peer) {
            calls.get_mut().remove(self.call);
            if calls.get().is_empty() {
                calls.remove();
            }
        }
    }
}
