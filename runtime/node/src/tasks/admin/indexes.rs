//! Adds, drops and lists a service's indexes. Each shard keeps its own, and a child inherits its parent's.
//!
//! The first shard gets an index first, and loses it last. So it decides between two that are added under one name.

use std::time::Duration;

use momonga_model::{
    Error, ErrorCode, Index, IndexStatus, Page, change::ShardChange, error::ErrorExt, inspection::Inspection,
    limits::DEFAULT_TIMEOUT, method::brief, page::page, shard_map::ShardMap, suffixes,
};
use momonga_query::{MAX_NAME_BYTES, check_index, is_text};

use super::{
    services,
    shards::{change, for_each_shard, inspect_all, until_unsplit},
    splits::is_transient,
};
use crate::tasks::{context::TaskContext, query::suffixes::is_current};

/// Somewhat less than a client waits.
const PATIENCE: Duration = Duration::from_secs(840);
/// For errors in a row. A shard may be electing a leader.
const OUTAGE_PATIENCE: Duration = Duration::from_secs(30);
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

/// Returns once it is ready, with whether it is new.
pub async fn add(cx: &TaskContext, service: &str, index: Index) -> Result<(bool, IndexStatus), Error> {
    let index = check_index(index).map_err(Error::bad_request)?;
    let map = services::look_up(cx, service).await?;
    let add_to = async |map: &ShardMap, shard| {
        change::<bool>(cx, map, shard, ShardChange::AddIndex(index.clone())).await
    };
    let is_new = add_to(&map, 0).await?;
    let rest = async {
        let add_to_all = async |map: &ShardMap| for_each_shard(map, |shard| add_to(map, shard)).await;
        let (map, added) = until_unsplit(cx, map.clone(), add_to_all).await?;
        Ok((is_new || added.contains(&true), wait_until_ready(cx, &map, &index).await?))
    };
    rest.await.map_err(|error| unfinished("added", &error))
}

async fn wait_until_ready(cx: &TaskContext, map: &ShardMap, index: &Index) -> Result<IndexStatus, Error> {
    let (began, mut last_success, mut pause) = (cx.now(), cx.now(), FIRST_PAUSE);
    while cx.now() - began < PATIENCE {
        match statuses(cx, map).await.map(|all| all.into_iter().find(|status| status.index == *index)) {
            Ok(Some(status)) if status.ready && !status.behind => return Ok(status),
            Ok(Some(_)) => last_success = cx.now(),
            Ok(None) => return Err(Error::new(ErrorCode::Conflict, "it has been dropped meanwhile")),
            Err(error) if is_transient(&error) && cx.now() - last_success < OUTAGE_PATIENCE => {}
            Err(error) => return Err(error),
        }
        cx.sleep(pause).await;
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
    Err(Error::new(ErrorCode::Deadline, "filling it takes longer than one request may, and goes on"))
}

pub async fn remove(cx: &TaskContext, service: &str, name: &str) -> Result<(), Error> {
    let (map, name) = (services::look_up(cx, service).await?, name.trim());
    let indexes = statuses(cx, &map).await?;
    let remove_suffixes = async || match services::remove(cx, &suffixes::service_name(&map, name)).await {
        Err(error) if error.code() != ErrorCode::UnknownService => Err(unfinished("dropped", &error)),
        _ => Ok(()),
    };
    if indexes.iter().all(|status| status.index.name != name) {
        // An earlier attempt may have got so far.
        if name.len() <= MAX_NAME_BYTES {
            remove_suffixes().await?;
        }
        let detail = format!("{service:?} has no index {:?}; list them with `momonga index`", brief(name));
        return Err(Error::new(ErrorCode::UnknownIndex, detail));
    }
    let drop_from = async |map: &ShardMap, shard| {
        change::<bool>(cx, map, shard, ShardChange::DropIndex(name.into())).await
    };
    let drop_from_all = async |map: &ShardMap| {
        for_each_shard(map, async |shard| if shard == 0 { Ok(false) } else { drop_from(map, shard).await })
            .await?;
        drop_from(map, 0).await
    };
    until_unsplit(cx, map.clone(), drop_from_all).await.map_err(|error| unfinished("dropped", &error))?;
    remove_suffixes().await
}

fn unfinished(step: &str, cause: &Error) -> Error {
    let detail = format!("the index is not wholly {step} yet: {cause}; it is safe to repeat this");
    Error::new(cause.code(), detail).maybe_applied(true)
}

pub async fn list(cx: &TaskContext, service: &str) -> Result<Page<IndexStatus>, Error> {
    Ok(page(statuses(cx, &services::look_up(cx, service).await?).await?, None))
}

/// By name. An index that some shard lacks is not ready.
async fn statuses(cx: &TaskContext, map: &ShardMap) -> Result<Vec<IndexStatus>, Error> {
    let shards: Vec<Vec<IndexStatus>> = inspect_all(cx, map, Inspection::Indexes).await?;
    let mut merged = Vec::<(IndexStatus, usize)>::new();
    for status in shards.iter().flatten().cloned() {
        let Some((sum, count)) = merged.iter_mut().find(|(sum, _)| sum.index == status.index) else {
            merged.push((status, 1));
            continue;
        };
        (sum.actors, sum.left_out) =
            (sum.actors.saturating_add(status.actors), sum.left_out.saturating_add(status.left_out));
        (sum.ready, *count) = (sum.ready && status.ready, *count + 1);
        sum.left_out_example = sum.left_out_example.take().or(status.left_out_example);
    }
    for (sum, count) in &mut merged {
        sum.ready &= *count == shards.len();
        let name = suffixes::service_name(map, &sum.index.name);
        sum.behind = is_text(sum.index.kind) && !is_current(cx, &name, false, DEFAULT_TIMEOUT).await;
    }
    merged.sort_by(|one, other| one.0.index.name.cmp(&other.0.index.name));
    Ok(merged.into_iter().map(|(sum, _)| sum).collect())
}
