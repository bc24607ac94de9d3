//! Gives a service more shards, or another number of members, while it serves.

use std::{cmp::Reverse, time::Duration};

use momonga_base::VirtualPeerId;
use momonga_model::{
    Error, ErrorCode, ServiceStatus, change::ShardChange, deployment::check_counts, directory::SetReplicas,
    error::ErrorExt, limits::DEFAULT_TIMEOUT, report::ShardReport, shard_map::ShardMap,
};

use super::{
    services,
    shards::{change, for_each_shard},
    splits,
    status::{self, Survey},
};
use crate::tasks::{context::TaskContext, sampling};

/// Somewhat less than a client waits.
const PATIENCE: Duration = Duration::from_secs(840);
/// For errors in a row. A shard may be electing a leader, or replacing a member.
const OUTAGE_PATIENCE: Duration = Duration::from_secs(30);
const LOOK_INTERVAL: Duration = Duration::from_millis(100);

/// The numbers to reach.
#[derive(Clone, Copy)]
struct Target {
    shards: Option<u32>,
    replicas: Option<u32>,
}

pub async fn scale(
    cx: &TaskContext,
    name: &str,
    shards: Option<u32>,
    replicas: Option<u32>,
) -> Result<ServiceStatus, Error> {
    if shards.is_none() && replicas.is_none() {
        return Err(Error::bad_request("say how many shards it is to have, how many replicas, or both"));
    }
    check_counts(replicas, shards)?;
    let (target, survey) =
        (Target { shards, replicas }, status::survey(cx, services::look_up(cx, name).await?).await);
    survey
        .check_complete()
        .map_err(|cause| Error::new(cause.code(), format!("nothing was scaled, since {cause}")))?;
    check_target(cx, &survey, target).await?;

    let (mut map, began, mut last_success, mut has_set_replicas) = (survey.map, cx.now(), cx.now(), false);
    while cx.now() - began < PATIENCE {
        match take_step(cx, &mut map, target, &mut has_set_replicas).await {
            Ok(Some(status)) => return Ok(status),
            Ok(None) => last_success = cx.now(),
            Err(error) if splits::is_transient(&error) && cx.now() - last_success < OUTAGE_PATIENCE => {}
            Err(error) => return Err(unfinished(error.code(), &error.to_string())),
        }
        cx.sleep(LOOK_INTERVAL).await;
    }
    Err(unfinished(ErrorCode::Deadline, "it takes longer than one request may"))
}

fn unfinished(code: ErrorCode, cause: &str) -> Error {
    Error::new(code, format!("the scaling is not done: {cause}; it is safe to repeat this"))
        .maybe_applied(true)
}

async fn check_target(
    cx: &TaskContext,
    Survey { map, reports }: &Survey,
    target: Target,
) -> Result<(), Error> {
    let (name, count) = (map.name(), map.shard_count());
    if target.shards.is_some_and(|shards| (shards as usize) < count) {
        return Err(Error::bad_request(format!(
            "{name:?} has {count} shards, and shards are never merged; use {count} or more"
        )));
    }
    let Some(replicas) = target.replicas.map(|replicas| replicas as usize) else { return Ok(()) };
    let mut zones = Vec::new();
    for report in reports.values() {
        let placement = report.placement.as_ref().map(|(placement, _)| placement);
        if let Some(named) = placement.map(|it| it.peers.len()).filter(|named| *named > replicas) {
            return Err(Error::bad_request(format!(
                "{name:?} has been moved to {named} named peers; move it to fewer, or `--anywhere`, first"
            )));
        }
        let zone = placement.map_or_else(|| map.zone(), |it| it.zone.clone());
        if report.wanted < replicas && !zones.contains(&zone) {
            zones.push(zone);
        }
    }
    for zone in zones {
        let count = sampling::sample(cx, &zone).await?.iter().filter(|peer| peer.stats.is_some()).count();
        if count < replicas {
            let place = zone.name().map(|zone| format!(" in the zone {zone:?}")).unwrap_or_default();
            return Err(Error::bad_request(format!(
                "{replicas} replicas need as many peers, and {count} answer{place}, not counting any that are being drained; start more first"
            )));
        }
    }
    Ok(())
}

/// Returns the status once nothing is left to do. Splits come first, since they need all members at work.
async fn take_step(
    cx: &TaskContext,
    map: &mut ShardMap,
    target: Target,
    has_set_replicas: &mut bool,
) -> Result<Option<ServiceStatus>, Error> {
    let survey = status::survey(cx, map.clone()).await;
    survey.check_complete()?;
    *map = survey.map.clone();
    if survey.reports.values().any(|report| report.splits.is_splitting) {
        return Ok(None);
    }
    let lacking = target.shards.map_or(0, |shards| (shards as usize).saturating_sub(map.shard_count()));
    if lacking > 0 {
        return split_largest(cx, map, &survey, lacking).await.map(|()| None);
    }
    if let Some(replicas) = target.replicas {
        let is_told = |report: &ShardReport| report.splits.replicas == Some(replicas);
        if !survey.reports.values().all(is_told) {
            return set_replicas(cx, map, replicas, has_set_replicas).await.map(|()| None);
        }
        if survey.reports.values().any(|report| report.configuration.members.len() != replicas as usize) {
            return Ok(None);
        }
    }
    if !map.children.is_empty() {
        splits::record(cx, map, map.children.clone()).await?;
    }
    Ok(Some(status::describe(map, survey.reports.into_values().collect())))
}

/// Splits up to `count` shards, each once. It leaves those that are no larger than a half of the largest will be.
async fn split_largest(
    cx: &TaskContext,
    map: &mut ShardMap,
    survey: &Survey,
    count: usize,
) -> Result<(), Error> {
    let size = |(shard, report): (&u16, &ShardReport)| {
        let range = map.range(*shard);
        (
            if map.deployment.ordered { report.splits.bytes } else { range.last_hash() - range.first_hash() },
            *shard,
        )
    };
    let mut sizes = Vec::from_iter(survey.reports.iter().map(size));
    sizes.sort_by_key(|(size, shard)| (Reverse(*size), *shard));
    let (goal, mut largest) = (map.shard_count() + count, None);
    for (size, shard) in sizes {
        if map.shard_count() >= goal || largest.is_some_and(|largest: u64| size <= largest / 2 && largest > 0)
        {
            break;
        }
        if splits::split(cx, map, shard, true).await? {
            largest.get_or_insert(size);
        }
    }
    largest
        .map(drop)
        .ok_or_else(|| Error::new(ErrorCode::Conflict, "no shard has a range of keys that can be split"))
}

async fn set_replicas(
    cx: &TaskContext,
    map: &ShardMap,
    replicas: u32,
    has_set: &mut bool,
) -> Result<(), Error> {
    if *has_set && services::owner(cx, map.name()).await?.scaling.replicas != Some(replicas) {
        return Err(Error::new(ErrorCode::Conflict, "it has been given another number of replicas since"));
    }
    cx.directory::<()>(map.name(), "set_replicas", SetReplicas { id: map.id, replicas }, DEFAULT_TIMEOUT)
        .await?;
    *has_set = true;
    for_each_shard(map, |shard| change::<()>(cx, map, shard, ShardChange::Replicas(replicas))).await.map(drop)
}

/// For a shard whose leader has found it larger than its service's `split_at`.
pub async fn split_if_large(cx: &TaskContext, name: &str, id: VirtualPeerId) -> Result<(), Error> {
    let survey = status::survey(cx, services::look_up(cx, name).await?).await;
    survey.check_complete()?;
    let Survey { mut map, reports } = survey;
    if map.id == id.service
        && reports.get(&id.shard).is_some_and(|it| it.splits.bytes > map.deployment.split_at)
    {
        splits::split(cx, &mut map, id.shard, false).await?;
    }
    Ok(())
}
