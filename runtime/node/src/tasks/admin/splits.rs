//! Splits one shard. The directory takes one plan at a time, and so gives each child its number.
//!
//! A plan that the directory has taken is always carried out, by whoever comes across it. So nothing is ever undone.

use std::{sync::Arc, time::Duration};

use momonga_base::codec;
use momonga_model::{
    Error, ErrorCode,
    directory::{AddChildren, Owner, PlanSplit},
    error::ErrorExt,
    limits::{DEFAULT_TIMEOUT, MAX_SHARDS},
    shard_map::{ChildShard, Children, ShardMap, ShardRange},
    shard_request::ShardOperation,
    split::SplitPlan,
};
use serde::de::DeserializeOwned;

use super::status;
use crate::{request::CallTarget, tasks::context::TaskContext};

/// A member that is down must first come back, or be replaced.
const PATIENCE: Duration = Duration::from_secs(60);
const LOOK_INTERVAL: Duration = Duration::from_millis(50);

/// Splits a shard at its middle, and adds the child to the map, which must be complete. Another plan may be carried out
/// instead. Returns false if the shard has no middle.
pub async fn split(
    cx: &TaskContext,
    map: &mut ShardMap,
    parent: u16,
    even_if_empty: bool,
) -> Result<bool, Error> {
    let middle: Option<String> = ask(cx, map, parent, ShardOperation::FindMiddle { even_if_empty }).await?;
    let (range, child) = (map.range(parent), map.shards().last().unwrap_or(0) + 1);
    let Some(middle) = middle.filter(|middle| range.can_split_at(middle) && u32::from(child) < MAX_SHARDS)
    else {
        return Ok(false);
    };
    propose(cx, map, SplitPlan { parent, child, range: ShardRange { end: Some(middle), ..range } }).await?;
    Ok(true)
}

/// Gives a service that waits for its state the same children as the one that it is a copy of.
pub async fn repeat(cx: &TaskContext, copy: &ShardMap, children: &Children) -> Result<ShardMap, Error> {
    let mut map = status::complete_map(cx, copy).await?;
    for child in children.iter() {
        if map.children.get(child.number).is_none() {
            let plan = SplitPlan::for_child(&map, child);
            propose(cx, &mut map, plan).await?;
        }
    }
    let shape = |child: &Arc<ChildShard>| (child.number, child.range.clone());
    if !map.children.iter().map(shape).eq(children.iter().map(shape)) {
        let detail = format!("{:?} has been split otherwise than what it is a copy of", map.name());
        return Err(Error::new(ErrorCode::Conflict, detail));
    }
    Ok(map)
}

async fn propose(cx: &TaskContext, map: &mut ShardMap, plan: SplitPlan) -> Result<(), Error> {
    let (service, id) = (map.service.clone(), map.id);
    let ask = async |plan: &SplitPlan| {
        let owner = cx.directory::<Option<Owner>>(
            service.name(),
            "plan_split",
            PlanSplit { id, plan: plan.clone() },
            DEFAULT_TIMEOUT,
        );
        owner.await.map_err(refusal)?.ok_or_else(|| Error::unknown_service(service.name()))
    };
    let mut owner = ask(&plan).await?;
    // The child of an open plan may not run yet, and is recorded once it does.
    let planned = owner.scaling.planned.as_ref().map(|plan| plan.child);
    let is_lacking = |number| owner.scaling.children.get(number).is_none() && Some(number) != planned;
    let lacking = Vec::from_iter(map.children.iter().filter(|child| is_lacking(child.number)).cloned());
    if !lacking.is_empty() {
        record(cx, map, lacking.into()).await?;
        owner = ask(&plan).await?;
    }
    map.children.add(owner.scaling.children.iter());
    match owner.scaling.planned {
        Some(plan) => carry_out(cx, map, plan).await,
        None => Ok(()),
    }
}

fn refusal(error: Error) -> Error {
    match error.actor_error() {
        Some(cause) => Error::new(ErrorCode::TooLarge, format!("it can be split no further: {cause}")),
        None => error,
    }
}

/// Waits until the child runs, and adds it to the map and to the directory.
pub async fn carry_out(cx: &TaskContext, map: &mut ShardMap, plan: SplitPlan) -> Result<(), Error> {
    let (deadline, plan) = (cx.now() + PATIENCE, Arc::new(plan));
    loop {
        match ask::<Option<Arc<ChildShard>>>(cx, map, plan.parent, ShardOperation::Split(plan.clone())).await
        {
            Ok(Some(child)) => {
                map.children.add([&child]);
                return record(cx, map, vec![child].into()).await;
            }
            Err(error) if !is_transient(&error) => return Err(error),
            _ if cx.now() > deadline => {
                let shard = status::name_shards(&[(map.clone(), plan.parent)]);
                let detail = format!("shard {shard} splits once all its members work; see `momonga status`");
                return Err(Error::new(ErrorCode::Deadline, detail).maybe_applied(true));
            }
            _ => cx.sleep(LOOK_INTERVAL).await,
        }
    }
}

pub async fn record(cx: &TaskContext, map: &ShardMap, children: Children) -> Result<(), Error> {
    cx.directory(map.name(), "add_children", AddChildren { id: map.id, children }, DEFAULT_TIMEOUT).await
}

pub fn is_transient(error: &Error) -> bool {
    use ErrorCode::*;
    matches!(error.code(), NoMajority | Deadline | Overloaded | Expired)
}

async fn ask<T: DeserializeOwned>(
    cx: &TaskContext,
    map: &ShardMap,
    shard: u16,
    operation: ShardOperation,
) -> Result<T, Error> {
    let reply = cx.call(CallTarget::Shard(map.clone(), shard), operation, DEFAULT_TIMEOUT).await?;
    codec::decode(&reply).map_err(Error::bad_reply)
}
