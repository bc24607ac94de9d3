//! The status of a service, and the listings.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use momonga_base::codec;
use momonga_overlay::Range;

use super::port::Port;
use crate::{
    Deployment, Error, Page, PeerInfo, ServiceStatus, VirtualPeerStatus,
    call::Operation,
    core::{caller::Target, keys},
    directory::{self, NoArguments, Owner},
    limits::{self, DEFAULT_TIMEOUT, MAX_PAGE},
    service::{Service, ShardReport},
};

/// A virtual peer that cannot commit within this counts as unavailable.
const REPORT_TIMEOUT: Duration = Duration::from_secs(2);
/// How many shards are asked at a time.
const SHARDS_AT_ONCE: usize = 1024;
/// A scan takes a hop for each key. So a page of peers is made of short ones, and ends early on slow links.
const KEYS_PER_SCAN: usize = 25;
const PAGE_PATIENCE: Duration = Duration::from_secs(3);

pub(super) async fn status(port: &Port, name: &str) -> Result<ServiceStatus, Error> {
    Ok(examine(port, &find_service(port, name).await?).await)
}

pub(super) async fn find_service(port: &Port, name: &str) -> Result<Arc<Service>, Error> {
    limits::check_name("service name", name)?;
    if name == directory::NAME {
        return Ok(directory::service());
    }
    // A member's word serves while the directory is unavailable.
    let from_member =
        port.call(Target::Key { name: name.into(), hash: 0 }, Operation::Report, REPORT_TIMEOUT);
    Ok(match port.directory::<Option<Owner>>(name, "owner", NoArguments {}, REPORT_TIMEOUT / 2).await {
        Ok(owner) => owner.ok_or_else(|| Error::unknown_service(name))?.service,
        Err(_) => codec::decode::<ShardReport>(&from_member.await?).map_err(Error::bad_reply)?.service,
    })
}

pub(super) async fn examine(port: &Port, service: &Arc<Service>) -> ServiceStatus {
    let Deployment { name, actor, replicas, zone, .. } = service.deployment.clone();
    let mut status = ServiceStatus { name, actor, replicas, zone, virtual_peers: Vec::new() };
    for shards in (0..service.shards()).collect::<Vec<_>>().chunks(SHARDS_AT_ONCE) {
        let ask = |&shard| {
            (shard, port.call(Target::Shard(service.clone(), shard), Operation::Report, REPORT_TIMEOUT))
        };
        for (shard, reply) in shards.iter().map(ask).collect::<Vec<_>>() {
            let report = reply.await.ok().and_then(|bytes| codec::decode(&bytes).ok());
            let report = report.unwrap_or_else(|| ShardReport::unavailable(service.clone(), Arc::default()));
            status.replicas = report.wanted as u32;
            status.virtual_peers.push(VirtualPeerStatus {
                id: service.virtual_peer(shard).to_string(),
                epoch: report.configuration.epoch,
                leader: report.leader.map(|leader| leader.to_string()),
                members: report.configuration.peers().map(|member| member.to_string()).collect(),
                state: report.state,
                version: report.version,
                module: report.module,
                moved_to: report.placement.map(|(placement, _)| placement.destination()),
                warning: report.warning,
            });
        }
    }
    status
}

pub(super) async fn services(port: &Port, after: Option<String>) -> Result<Page<Deployment>, Error> {
    let mut items = Vec::new();
    match &after {
        Some(cursor) => limits::check_name("cursor", cursor)?,
        None => {
            let replicas = examine(port, &directory::service()).await.replicas;
            items.push(Deployment { replicas, ..directory::service().deployment.clone() });
        }
    }
    let scan = Operation::Scan { after, limit: MAX_PAGE };
    let reply = port.call(Target::Shard(directory::service(), 0), scan, DEFAULT_TIMEOUT).await?;
    let names: Vec<(String, Bytes)> = codec::decode(&reply).map_err(Error::bad_reply)?;
    for (_, state) in &names {
        let name: directory::Name = rmp_serde::from_slice(state).map_err(Error::bad_reply)?;
        items.extend(name.owner.map(|owner| owner.service.deployment.clone()));
    }
    Ok(Page { items, next: names.get(MAX_PAGE - 1).map(|(name, _)| name.clone()) })
}

/// The cursor is the place in the overlay to go on from.
pub(super) async fn peers(port: &Port, after: Option<String>) -> Result<Page<PeerInfo>, Error> {
    let last = keys::everybody().last;
    let is_sound = |place: &Vec<u8>| (1..=limits::MAX_NAME_BYTES).contains(&place.len()) && *place < last;
    let mut first: Bytes = match after.map(|cursor| hex::decode(cursor.trim()).ok().filter(is_sound)) {
        None => Bytes::new(),
        Some(Some(place)) => place.into(),
        Some(None) => {
            return Err(Error::bad_request("the cursor is malformed; pass the `next` of the page before"));
        }
    };
    let (mut items, began) = (Vec::new(), port.now());
    while items.len() < MAX_PAGE && port.now() - began < PAGE_PATIENCE {
        let limit = KEYS_PER_SCAN.min(MAX_PAGE - items.len());
        let found = port.scan(Range { first, last: last.clone() }, limit).await?;
        let peers = found.iter().filter(|(key, _)| keys::decode(key).1);
        items.extend(peers.map(|(_, contact)| PeerInfo::new(contact)));
        let Some((key, _)) = found.get(limit - 1) else { return Ok(Page { items, next: None }) };
        first = match keys::decode(key) {
            (_, true) => [key, &[0][..]].concat().into(),
            (zone, false) => keys::end_of(&zone),
        };
    }
    Ok(Page { items, next: Some(hex::encode(&first)) })
}
