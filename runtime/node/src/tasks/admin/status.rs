//! The status of a service, and the listing of services.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use momonga_base::codec;
use momonga_model::{
    Deployment, Error, ErrorCode, Page, ServiceStatus, State, directory,
    directory::{NoArguments, Owner},
    error::ErrorExt,
    limits,
    limits::{DEFAULT_TIMEOUT, MAX_PAGE},
    method::Reply,
    report::ShardReport,
    service::ServiceRecord,
    shard_request::ShardOperation,
    status::{format_notice, page, service_status, virtual_peer_status},
};

use crate::{request::CallTarget, tasks::context::TaskContext};

/// A virtual peer that cannot commit within this counts as unavailable.
const REPORT_TIMEOUT: Duration = Duration::from_secs(2);
/// How many shards are asked at a time.
pub const SHARDS_AT_ONCE: usize = 1024;
const MAX_NAMED_SHARDS: usize = 16;

/// A service, and the number of one of its shards.
pub type Shard = (Arc<ServiceRecord>, u16);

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
    describe(service, reports(cx, &shards_of(service)).await)
}

/// Given a report of each shard.
pub fn describe(service: &ServiceRecord, reports: Vec<ShardReport>) -> ServiceStatus {
    let mut status = service_status(&service.deployment);
    for (shard, report) in (0..).zip(reports) {
        status.replicas = report.wanted as u32;
        status.virtual_peers.push(virtual_peer_status(service.virtual_peer(shard), report));
    }
    status.notice = format_notice(&status.virtual_peers);
    status
}

pub fn shards_of(service: &Arc<ServiceRecord>) -> Vec<Shard> {
    (0..service.shards()).map(|shard| (service.clone(), shard)).collect()
}

/// One for each shard, in their order.
pub async fn reports(cx: &TaskContext, shards: &[Shard]) -> Vec<ShardReport> {
    let mut reports = Vec::new();
    for (reply, (service, _)) in ask_each(cx, shards, ShardOperation::Report).await.into_iter().zip(shards) {
        let unknown =
            |cause: Error| ShardReport::unavailable(service.clone(), Arc::default(), cause.to_string());
        reports.push(
            reply.and_then(|it| ShardReport::decode(&it).map_err(Error::bad_reply)).unwrap_or_else(unknown),
        );
    }
    reports
}

/// Fails, with the cause, if any of the shards is unavailable. `step` is what has not been done.
pub async fn require_available(cx: &TaskContext, shards: &[Shard], step: &str) -> Result<(), Error> {
    let reports = reports(cx, shards).await;
    let Some((shard, report)) = shards.iter().zip(reports).find(|(_, it)| it.state == State::Unavailable)
    else {
        return Ok(());
    };
    let (shard, cause) = (name_shards(std::slice::from_ref(shard)), report.warning.unwrap_or_default());
    Err(Error::new(ErrorCode::NoMajority, format!("{step}, since shard {shard} is unavailable: {cause}")))
}

/// For an operation that a leader answers at once.
pub async fn ask_each(cx: &TaskContext, shards: &[Shard], operation: ShardOperation) -> Vec<Reply> {
    let mut replies = Vec::new();
    for shards in shards.chunks(SHARDS_AT_ONCE) {
        let ask = |(service, shard): &Shard| {
            cx.call(CallTarget::Shard(service.clone(), *shard), operation.clone(), REPORT_TIMEOUT)
        };
        for reply in shards.iter().map(ask).collect::<Vec<_>>() {
            replies.push(reply.await);
        }
    }
    replies
}

/// For the text of an error: the first few, and how many more there are.
pub fn name_shards(shards: &[Shard]) -> String {
    let name = |(service, shard): &Shard| format!("{} of {:?}", service.virtual_peer(*shard), service.name());
    let names = Vec::from_iter(shards.iter().take(MAX_NAMED_SHARDS).map(name)).join(", ");
    match shards.len().saturating_sub(MAX_NAMED_SHARDS) {
        0 => names,
        more => format!("{names} and {more} more"),
    }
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
    let Page { items: owners, next, .. } = owners(cx, after, DEFAULT_TIMEOUT).await?;
    items.extend(owners.iter().map(|owner| owner.service.deployment.clone()));
    Ok(page(items, next))
}

/// The services in the directory, which does not list itself.
pub async fn owners(
    cx: &TaskContext,
    after: Option<String>,
    timeout: Duration,
) -> Result<Page<Owner>, Error> {
    let scan = ShardOperation::ListActors { after, limit: MAX_PAGE };
    let reply = cx.call(CallTarget::Shard(directory::service(), 0), scan, timeout).await?;
    let names: Vec<(String, Bytes)> = codec::decode(&reply).map_err(Error::bad_reply)?;
    let mut owners = Vec::new();
    for (_, state) in &names {
        let name: directory::ListedName = rmp_serde::from_slice(state).map_err(Error::bad_reply)?;
        owners.extend(name.owner);
    }
    Ok(page(owners, names.get(MAX_PAGE - 1).map(|(name, _)| name.clone())))
}
