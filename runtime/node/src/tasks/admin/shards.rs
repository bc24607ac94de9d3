//! Steps that are taken on one shard of a service, or on each.

use std::time::Duration;

use momonga_base::codec;
use momonga_model::{
    Error, change::ShardChange, error::ErrorExt, inspection::Inspection, limits::DEFAULT_TIMEOUT,
    method::Reply, shard_map::ShardMap, shard_request::ShardOperation,
};
use serde::de::DeserializeOwned;

use super::status;
use crate::{
    request::CallTarget,
    tasks::context::{TaskContext, all},
};

const SHARDS_AT_ONCE: usize = 16;

/// In format 1, one change converts or loads every actor of a shard.
const CHANGE_TIMEOUT: Duration = Duration::from_secs(60);

pub async fn change<T: DeserializeOwned>(
    cx: &TaskContext,
    service: &ShardMap,
    shard: u16,
    change: ShardChange,
) -> Result<T, Error> {
    codec::decode(&change_encoded(cx, service, shard, change).await?).map_err(Error::bad_reply)
}

pub async fn change_encoded(cx: &TaskContext, service: &ShardMap, shard: u16, change: ShardChange) -> Reply {
    cx.call(CallTarget::Shard(service.clone(), shard), ShardOperation::Change(change.into()), CHANGE_TIMEOUT)
        .await
}

/// What each shard says, also those that `known` lacks.
pub async fn inspect_all<T: DeserializeOwned>(
    cx: &TaskContext,
    known: &ShardMap,
    inspection: Inspection,
) -> Result<Vec<T>, Error> {
    let map = status::complete_map(cx, known).await?;
    let inspect = async |shard| {
        let operation = ShardOperation::Inspect(inspection.clone());
        let json = cx.call(CallTarget::Shard(map.clone(), shard), operation, DEFAULT_TIMEOUT).await?;
        serde_json::from_slice(&json).map_err(Error::bad_reply)
    };
    for_each_shard(&map, inspect).await
}

/// A few at a time, until one fails.
pub async fn for_each_shard<T, F: Future<Output = Result<T, Error>>>(
    service: &ShardMap,
    work: impl Fn(u16) -> F,
) -> Result<Vec<T>, Error> {
    let mut results = Vec::new();
    for shards in Vec::from_iter(service.shards()).chunks(SHARDS_AT_ONCE) {
        for result in all(shards.iter().copied().map(&work)).await {
            results.push(result?);
        }
    }
    Ok(results)
}

/// Does work on all shards, and does it again if the map turns out to have lacked any. Later children inherit it.
pub async fn until_unsplit<T>(
    cx: &TaskContext,
    mut map: ShardMap,
    work: impl AsyncFn(&ShardMap) -> Result<T, Error>,
) -> Result<(ShardMap, T), Error> {
    loop {
        let result = work(&map).await?;
        let after = status::complete_map(cx, &map).await.map_err(|error| error.maybe_applied(true))?;
        if after.shard_count() == map.shard_count() {
            return Ok((map, result));
        }
        map = after;
    }
}
