//! The status of a service, and the listing of services.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use bytes::Bytes;
use momonga_base::codec;
use momonga_model::{
    Deployment, Error, ErrorCode, Page, ServiceStatus, State, directory,
    directory::{NoArguments, Owner},
    error::ErrorExt,
    limits,
    limits::{DEFAULT_TIMEOUT, MAX_PAGE, MAX_SHARDS},
    method::Reply,
    page::page,
    report::{ShardReport, shell_word},
    shard_map::ShardMap,
    shard_request::ShardOperation,
    status::{format_notice, service_status, virtual_peer_status},
};

use crate::{request::CallTarget, tasks::context::TaskContext};

/// A virtual peer that cannot commit within this counts as unavailable.
const REPORT_TIMEOUT: Duration = Duration::from_secs(2);
/// How many shards are asked at a time.
pub const SHARDS_AT_ONCE: usize = 1024;
/// `status` suggests splitting a shard of this size.
const LARGE_SHARD_BYTES: u64 = 1 << 30;
const MAX_NAMED_SHARDS: usize = 16;

/// A service, and the number of one of its shards.
pub type Shard = (ShardMap, u16);

/// All shards that can be found by asking each for its children.
pub struct Survey {
    pub map: ShardMap,
    pub reports: BTreeMap<u16, ShardReport>,
}

pub async fn status(cx: &TaskContext, name: &str) -> Result<ServiceStatus, Error> {
    Ok(examine(cx, &find_service(cx, name).await?).await)
}

pub async fn find_service(cx: &TaskContext, name: &str) -> Result<ShardMap, Error> {
    Ok(find_owner(cx, name).await?.map())
}

pub async fn find_owner(cx: &TaskContext, name: &str) -> Result<Owner, Error> {
    let without_directory = |service| Owner::new(service, Default::default());
    limits::check_name("service name", name)?;
    if name == directory::NAME {
        return Ok(without_directory(directory::service()));
    }
    // A member's word serves while the directory is unavailable.
    let from_member =
        cx.call(CallTarget::Key { name: name.into(), hash: 0 }, ShardOperation::Report, REPORT_TIMEOUT);
    Ok(match cx.directory::<Option<Owner>>(name, "owner", NoArguments {}, REPORT_TIMEOUT / 2).await {
        Ok(owner) => owner.ok_or_else(|| Error::unknown_service(name))?,
        Err(_) => {
            without_directory(ShardReport::decode(&from_member.await?).map_err(Error::bad_reply)?.service)
        }
    })
}

pub async fn examine(cx: &TaskContext, service: &ShardMap) -> ServiceStatus {
    let Survey { map, reports } = survey(cx, service.clone()).await;
    describe(&map, reports.into_values().collect())
}

pub async fn survey(cx: &TaskContext, map: ShardMap) -> Survey {
    let mut survey = Survey { map, reports: BTreeMap::new() };
    loop {
        let mut unasked = shards_of(&survey.map);
        unasked.retain(|(_, shard)| !survey.reports.contains_key(shard));
        if unasked.is_empty() {
            return survey;
        }
        let answers = reports(cx, &unasked).await;
        survey.map.children.add(answers.iter().flat_map(|report| report.splits.children.iter()));
        survey.reports.extend(unasked.iter().map(|(_, shard)| *shard).zip(answers));
    }
}

/// With every child that was born before this call. Fails unless each shard answers.
pub async fn complete_map(cx: &TaskContext, known: &ShardMap) -> Result<ShardMap, Error> {
    let survey = survey(cx, known.clone()).await;
    survey.check_complete().map(|()| survey.map)
}

impl Survey {
    pub fn check_complete(&self) -> Result<(), Error> {
        // A leader that cannot serve may not have run its whole log.
        let Some((shard, report)) =
            self.reports.iter().find(|(_, report)| report.state == State::Unavailable)
        else {
            return Ok(());
        };
        let (shard, cause) =
            (name_shards(&[(self.map.clone(), *shard)]), report.warning.as_deref().unwrap_or_default());
        Err(Error::new(ErrorCode::NoMajority, format!("shard {shard} is unavailable: {cause}")))
    }
}

/// Given a report of each shard.
pub fn describe(service: &ShardMap, reports: Vec<ShardReport>) -> ServiceStatus {
    let mut status = service_status(&service.deployment);
    let best_informed = reports.iter().max_by_key(|report| report.leader.is_some());
    status.replicas = best_informed.map_or(status.replicas, |report| report.wanted as u32);
    let largest = reports.iter().map(|report| report.splits.bytes).max().unwrap_or(0);
    let shards = service.shards().zip(reports);
    status.virtual_peers =
        shards.map(|(shard, report)| virtual_peer_status(service, shard, report)).collect();
    status.notice = format_notice(&status.virtual_peers).or_else(|| size_notice(service, largest));
    status
}

fn size_notice(service: &ShardMap, largest_bytes: u64) -> Option<String> {
    let (count, name) = (service.shard_count() as u32, shell_word(service.name()));
    let is_large = largest_bytes >= LARGE_SHARD_BYTES.max(service.deployment.split_at.saturating_mul(2));
    (is_large && count < MAX_SHARDS && service.id != directory::ID).then(|| {
        format!(
            "a shard holds {:.1} GiB, which is slow to replace or move; `momonga scale {name} --shards {}` splits it",
            largest_bytes as f64 / f64::from(1 << 30),
            MAX_SHARDS.min(2 * count)
        )
    })
}

pub fn shards_of(service: &ShardMap) -> Vec<Shard> {
    service.shards().map(|shard| (service.clone(), shard)).collect()
}

/// One for each shard, in their order.
pub async fn reports(cx: &TaskContext, shards: &[Shard]) -> Vec<ShardReport> {
    let mut reports = Vec::new();
    for (reply, (service, _)) in ask_each(cx, shards, ShardOperation::Report).await.into_iter().zip(shards) {
        let unknown = |cause: Error| {
            ShardReport::unavailable(service.service.clone(), Arc::default(), cause.to_string())
        };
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
            own.replicas = examine(cx, &directory::service().into()).await.replicas;
            items.push(own);
        }
    }
    let Page { items: owners, next, .. } = owners(cx, after, DEFAULT_TIMEOUT).await?;
    items.extend(owners.iter().map(Owner::deployment));
    Ok(page(items, next))
}

/// The services in the directory, which does not list itself.
pub async fn owners(
    cx: &TaskContext,
    after: Option<String>,
    timeout: Duration,
) -> Result<Page<Owner>, Error> {
    let scan = ShardOperation::ListActors { after, limit: MAX_PAGE };
    let reply = cx.call(CallTarget::Shard(directory::service().into(), 0), scan, timeout).await?;
    let names: Vec<(String, Bytes)> = codec::decode(&reply).map_err(Error::bad_reply)?;
    let mut owners = Vec::new();
    for (_, state) in &names {
        let name: directory::ListedName = rmp_serde::from_slice(state).map_err(Error::bad_reply)?;
        owners.extend(name.owner);
    }
    Ok(page(owners, names.get(MAX_PAGE - 1).map(|(name, _)| name.clone())))
}
