//! What a client knows of virtual peers, and the numbers of its calls to each.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    ops::RangeInclusive,
    sync::{Arc, Mutex},
    time::Duration,
};

use bytes::Bytes;
use momonga_base::{PeerId, Time, VirtualPeerId, codec};
use momonga_model::{
    call::{CallerId, ClientOrigin},
    hash::{digest, key_hash},
    service::ServiceRecord,
    shard_map::{ShardKey, ShardRange},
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
    services: BTreeMap<String, KnownService>,
    last_call: u64,
    /// Of this client's publications, on all topics.
    last_rank: u64,
    /// By original shard, since its children begin with what it knew of this client.
    under_way: BTreeMap<VirtualPeerId, Window<()>>,
}

struct KnownService {
    record: Arc<ServiceRecord>,
    /// In the order of their ranges, which do not overlap.
    shards: Vec<KnownShard>,
}

/// The route holds for these keys even if the shard has been split since.
struct KnownShard {
    range: ShardRange,
    hashes: RangeInclusive<u64>,
    /// The one that it has been split from, or else itself.
    original: VirtualPeerId,
    route: ShardRoute,
}

#[derive(Clone, Copy)]
struct ShardRoute {
    leader: PeerId,
    decided: u64,
    found: Time,
    /// Its number. Only a network of format 2 tells, and only that takes batches.
    shard: Option<u16>,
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
    /// The shard, if a batch can go there.
    pub batch_target: Option<VirtualPeerId>,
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
    pub fn number_if_known(&self, name: &str, key: &str, now: Time) -> Option<NumberedCall<'_>> {
        let mut table = lock(&self.table);
        let service = table.services.get_mut(name)?;
        let index = service.find(key)?;
        let KnownShard { original, route, .. } = &mut service.shards[index];
        if now - route.found > REFRESH_AFTER {
            // This call looks again, and the others go on meanwhile.
            route.found = now;
            return None;
        }
        let (id, route) = (*original, *route);
        Some(self.number(&mut table, id, route))
    }

    pub fn learn_and_number(&self, location: ShardLocation, key: &str, now: Time) -> NumberedCall<'_> {
        let mut table = lock(&self.table);
        if table.services.len() >= MAX_SERVICES {
            table.services.clear();
        }
        let fresh = || KnownService { record: location.service.clone(), shards: Vec::new() };
        let known = table.services.entry(location.service.name().to_owned()).or_insert_with(fresh);
        if known.record.id != location.service.id {
            *known = fresh();
        }
        let shard = location.shard.as_ref().map(|(number, _)| *number);
        let route = ShardRoute { leader: location.leader, decided: location.decided, found: now, shard };
        let id = known.record.virtual_peer(known.record.original_owner(ShardKey::Actor(key)));
        known.insert(location.shard_for(ShardKey::Actor(key)).1, id, route);
        self.number(&mut table, id, route)
    }

    pub fn forget(&self, name: &str, key: &str) {
        if let Some(service) = lock(&self.table).services.get_mut(name) {
            service.find(key).map(|index| service.shards.remove(index));
        }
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
            batch_target: route.shard.map(|shard| VirtualPeerId { shard, ..virtual_peer }),
        }
    }
}

impl KnownService {
    fn find(&self, key: &str) -> Option<usize> {
        if matches!(&self.shards[..], [only] if only.range.start.is_empty() && only.range.end.is_none()) {
            return Some(0);
        }
        if self.record.deployment.ordered {
            let index = self.shards.partition_point(|shard| *shard.range.start <= *key).checked_sub(1)?;
            return self.shards[index].range.contains_text(key).then_some(index);
        }
        let hash = key_hash(key);
        let index = self.shards.partition_point(|shard| *shard.hashes.start() <= hash).checked_sub(1)?;
        self.shards[index].hashes.contains(&hash).then_some(index)
    }

    fn insert(&mut self, range: ShardRange, original: VirtualPeerId, route: ShardRoute) {
        self.shards.retain(|known| {
            !known.range.contains_text(&range.start) && !range.contains_text(&known.range.start)
        });
        let index = self.shards.partition_point(|known| known.range.start < range.start);
        self.shards.insert(
            index,
            KnownShard { hashes: range.first_hash()..=range.last_hash(), range, original, route },
        );
    }
}

impl NumberedCall<'_> {
    /// Whether it is this client's only call to its shard.
    pub fn is_alone(&self) -> bool {
        self.finished == self.call
    }

    /// The number for a further call to the same actor.
    pub fn another(&self) -> Self {
        let mut table = lock(&self.routes.table);
        table.last_call += 1;
        let call = table.last_call;
        table.under_way.entry(self.virtual_peer).or_default().insert(call, ());
        Self { call, ..*self }
    }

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
