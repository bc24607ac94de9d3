//! Steps that are taken on one shard of a service, or on each.

use std::{sync::Arc, time::Duration};

use momonga_base::codec;
use momonga_model::{
    Error, change::ShardChange, error::ErrorExt, service::ServiceRecord, shard_request::ShardOperation,
};
use serde::de::DeserializeOwned;

use crate::{
    request::CallTarget,
    tasks::context::{TaskContext, all},
};

const SHARDS_AT_ONCE: usize = 16;

/// Allows for converting, or loading, every actor of a shard.
const CHANGE_TIMEOUT: Duration = Duration::from_secs(60);

pub async fn change<T: DeserializeOwned>(
    cx: &TaskContext,
    service: &Arc<ServiceRecord>,
    shard: u16,
    change: ShardChange,
) -> Result<T, Error> {
    let reply = cx.call(
        CallTarget::Shard(service.clone(), shard),
        ShardOperation::Change(change.into()),
        CHANGE_TIMEOUT,
    );
    codec::decode(&reply.await?).map_err(Error::bad_reply)
}

/// A few at a time, until one fails.
pub async fn for_each_shard<T, F: Future<Output = Result<T, Error>>>(
    service: &ServiceRecord,
    work: impl Fn(u16) -> F,
) -> Result<Vec<T>, Error> {
    let mut results = Vec::new();
    for first in (0..service.shards()).step_by(SHARDS_AT_ONCE) {
        for result in all((first..service.shards()).take(SHARDS_AT_ONCE).map(&work)).await {
            results.push(result?);
        }
    }
    Ok(results)
}
