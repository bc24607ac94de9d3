//! Sets back the time of the shards that have run ahead of the clocks.

use momonga_model::{Error, ServiceStatus, change::ShardChange, error::ErrorExt};

use super::{
    shards::{change, for_each_shard, until_unsplit},
    status,
};
use crate::{network::clocks::describe_span, tasks::context::TaskContext};

pub async fn reset(cx: &TaskContext, name: &str) -> Result<ServiceStatus, Error> {
    let service = status::find_service(cx, name).await?;
    status::require_available(cx, &status::shards_of(&service), "no time was reset").await?;
    let reset = async |map: &_| {
        for_each_shard(map, |shard| change::<u64>(cx, map, shard, ShardChange::ResetTime)).await
    };
    let (service, mut back_millis) =
        until_unsplit(cx, service, reset).await.map_err(|error| error.maybe_applied(true))?;
    back_millis.retain(|millis| *millis > 0);

    let mut status = status::examine(cx, &service).await;
    status.notice = Some(match back_millis.iter().max() {
        None => format!("no shard of {name:?} is ahead of its members' clocks, so nothing was changed"),
        Some(most) => format!(
            "the time of {name:?} has gone back by up to {}, in {} of {} shards; timers and leases keep the time that they had left, but times that actors have stored are unchanged",
            describe_span(*most),
            back_millis.len(),
            service.shard_count()
        ),
    });
    Ok(status)
}
