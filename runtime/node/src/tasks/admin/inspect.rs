//! Shows and replaces one actor's state, and lists a service's latest failures.

use bytes::Bytes;
use momonga_model::{
    Error, Page, UnawaitedFailure,
    change::ShardChange,
    hash::key_hash,
    inspection::{Inspection, MAX_FAILURES},
    limits::{self, DEFAULT_TIMEOUT},
    method::Reply,
    page::page,
    shard_request::ShardOperation,
};

use super::{services, shards::inspect_all};
use crate::{request::CallTarget, tasks::context::TaskContext};

fn target(service: &str, key: &str) -> Result<CallTarget, Error> {
    limits::check_service_name(service).and(limits::check_name("key", key))?;
    Ok(CallTarget::Key { name: service.into(), hash: key_hash(key) })
}

pub async fn actor(cx: &TaskContext, service: &str, key: String) -> Reply {
    cx.call(target(service, &key)?, ShardOperation::Inspect(Inspection::Actor(key)), DEFAULT_TIMEOUT).await
}

pub async fn set_state(cx: &TaskContext, service: &str, key: String, state: Bytes) -> Result<(), Error> {
    let (target, state) = (target(service, &key)?, state.slice_ref(limits::trim_json(&state)));
    limits::check_output("the state", &state)?;
    let change = ShardOperation::Change(ShardChange::SetState { key, state }.into());
    cx.call(target, change, DEFAULT_TIMEOUT).await.map(drop)
}

/// The latest first.
pub async fn failures(cx: &TaskContext, service: &str) -> Result<Page<UnawaitedFailure>, Error> {
    let map = services::look_up(cx, service).await?;
    let mut failures = inspect_all::<Vec<UnawaitedFailure>>(cx, &map, Inspection::Failures).await?.concat();
    failures.sort_by(|one, other| other.time.cmp(&one.time));
    failures.truncate(MAX_FAILURES);
    Ok(page(failures, None))
}
