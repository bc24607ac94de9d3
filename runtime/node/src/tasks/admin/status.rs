//! The status of a service, and the listings.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use momonga_base::codec;
use momonga_model::{
    Deployment, Error, Page, PeerInfo, ServiceStatus, directory,
    directory::{NoArguments, Owner},
    error::ErrorExt,
    limits,
    limits::{DEFAULT_TIMEOUT, MAX_PAGE},
    report::ShardReport,
    service::ServiceRecord,
    shard_request::ShardOperation,
    status::{page, peer_info, service_status, virtual_peer_status},
};
use momonga_overlay::NameRange;

use crate::{keys, request::CallTarget, tasks::context::TaskContext};

/// A virtual peer that cannot commit within this counts as unavailable.
const REPORT_TIMEOUT: Duration = Duration::from_secs(2);
/// How many shards are asked at a time.
const SHARDS_AT_ONCE: usize = 1024;
/// A scan takes a hop for each key. So a page of peers is made of short ones, and ends early on slow links.
const KEYS_PER_SCAN: usize = 25;
const PAGE_PATIENCE: Duration = Duration::from_secs(3);

pub async fn status(cx: &TaskContext, name: &str) -> Result<ServiceStatus, Error> {
    Ok(examine(cx, &find_service(cx, name).await?).await)
}

pub async fn find_service(cx: &TaskContext, name: &str) -> Result<Arc<ServiceRecord>, Error> {
    limits::check_name("service name", name)?;
    if name == directory::NAME {
        return Ok(directory::service());
    }
    // A member's word serves while the directory is unavailable.
    let from_member =
        cx.call(CallTarget::Key { name: name.into(), hash: 0 }, ShardOperation::Report, REPORT_TIMEOUT);
    Ok(match cx.directory::<Option<Owner>>(name, "owner", NoArguments {}, REPORT_TIMEOUT / 2).await {
        Ok(owner) => owner.ok_or_else(|| Error::unknown_service(name))?.service,
        Err(_) => ShardReport::decode(&from_member.await?).map_err(Error::bad_reply)?.service,
    })
}

pub async fn examine(cx: &TaskContext, service: &Arc<ServiceRecord>) -> ServiceStatus {
    let mut status = service_status(&service.deployment);
    for shards in (0..service.shards()).collect::<Vec<_>>().chunks(SHARDS_AT_ONCE) {
        let ask = |&shard| {
            (
                shard,
                cx.call(CallTarget::Shard(service.clone(), shard), ShardOperation::Report, REPORT_TIMEOUT),
            )
        };
        for (shard, reply) in shards.iter().map(ask).collect::<Vec<_>>() {
            let report = reply.await.ok().and_then(|bytes| ShardReport::decode(&bytes).ok());
            let report = report.unwrap_or_else(|| ShardReport::unavailable(service.clone(), Arc::default()));
            status.replicas = report.wanted as u32;
            status.virtual_peers.push(virtual_peer_status(service.virtual_peer(shard), report));
        }
    }
    status
}

pub async fn services(cx: &TaskContext, after: Option<String>) -> Result<Page<Deployment>, Error> {
    let mut items = Vec::new();
    match &after {
        Some(cursor) => limits::check_name("cursor", cursor)?,
        None => {
            let mut own = directory::service().deployment.clone();
            own.replicas = examine(cx, &directory::service()).await.replicas;
            items.push(own);
        }
    }
    let scan = ShardOperation::ListActors { after, limit: MAX_PAGE };
    let reply = cx.call(CallTarget::Shard(directory::service(), 0), scan, DEFAULT_TIMEOUT).await?;
    let names: Vec<(String, Bytes)> = codec::decode(&reply).map_err(Error::bad_reply)?;
    for (_, state) in &names {
        let name: directory::ListedName = rmp_serde::from_slice(state).map_err(Error::bad_reply)?;
        items.extend(name.owner.map(|owner| owner.service.deployment.clone()));
    }
    Ok(page(items, names.get(MAX_PAGE - 1).map(|(name, _)| name.clone())))
}

/// The cursor is the place in the overlay to go on from.
pub async fn peers(cx: &TaskContext, after: Option<String>) -> Result<Page<PeerInfo>, Error> {
    let last = keys::everybody().last;
    let is_valid = |place: &Vec<u8>| (1..=limits::MAX_NAME_BYTES).contains(&place.len()) && *place < last;
    let mut first: Bytes = match after.map(|cursor| hex::decode(cursor.trim()).ok().filter(is_valid)) {
        None => Bytes::new(),
        Some(Some(place)) => place.into(),
        Some(None) => {
            return Err(Error::bad_request("the cursor is malformed; pass the `next` of the page before"));
        }
    };
    let (mut items, began) = (Vec::new(), cx.now());
    while items.len() < MAX_PAGE && cx.now() - began < PAGE_PATIENCE {
        let limit = KEYS_PER_SCAN.min(MAX_PAGE - items.len());
        let found = cx.scan(NameRange { first, last: last.clone() }, limit).await?;
        let peers = found.iter().filter(|(key, _)| keys::decode(key).1);
        items.extend(peers.map(|(_, contact)| peer_info(contact)));
        let Some((key, _)) = found.get(limit - 1) else { return Ok(page(items, None)) };
        first = match keys::decode(key) {
            (_, true) => [key, &[0][..]].concat().into(),
            (zone, false) => keys::end_of(&zone),
        };
    }
    Ok(page(items, Some(hex::encode(&first))))
}
