//! The status of a service, and the listings.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use momonga_base::{PeerId, codec};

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

pub(super) async fn status(port: &Port, name: &str) -> Result<ServiceStatus, Error> {
    limits::check_name("service name", name)?;
    if name == directory::NAME {
        return Ok(examine(port, &directory::service()).await);
    }
    // A member's word serves while the directory is unavailable.
    let from_member =
        port.call(Target::Key { name: name.into(), hash: 0 }, Operation::Report, REPORT_TIMEOUT);
    let service =
        match port.directory::<Option<Owner>>(name, "owner", NoArguments {}, REPORT_TIMEOUT / 2).await {
            Ok(owner) => owner.ok_or_else(|| Error::unknown_service(name))?.service,
            Err(_) => codec::decode::<ShardReport>(&from_member.await?).map_err(Error::bad_reply)?.service,
        };
    Ok(examine(port, &service).await)
}

pub(super) async fn examine(port: &Port, service: &Arc<Service>) -> ServiceStatus {
    let Deployment { name, actor, replicas, .. } = service.deployment.clone();
    let mut status = ServiceStatus { name, actor, replicas, virtual_peers: Vec::new() };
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

pub(super) async fn peers(port: &Port, after: Option<String>) -> Result<Page<PeerInfo>, Error> {
    let malformed = |_| Error::bad_request("the cursor is malformed; pass the `next` of the page before");
    let first = match after {
        Some(cursor) => cursor.parse::<PeerId>().map_err(malformed)?.0.checked_add(1),
        None => Some(0),
    };
    let Some(first) = first else { return Ok(Page { items: Vec::new(), next: None }) };
    let items: Vec<_> =
        port.scan(keys::peers(first, u64::MAX), MAX_PAGE).await?.iter().map(PeerInfo::new).collect();
    Ok(Page { next: items.get(MAX_PAGE - 1).map(|peer| peer.id.clone()), items })
}
