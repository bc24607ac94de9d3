//! Sets back the time of the shards that have run ahead of the clocks.

use momonga_base::Format;
use momonga_model::{Error, ErrorCode, ServiceStatus, change::ShardChange, error::ErrorExt};

use super::{
    peers,
    shards::{change, for_each_shard},
    status,
};
use crate::{network::clocks::describe_span, tasks::context::TaskContext};

pub async fn reset(cx: &TaskContext, name: &str) -> Result<ServiceStatus, Error> {
    if peers::own_program(cx).await?.folder < Format::SECOND {
        let detail = "this network is in format 1, where time never goes back; run `momonga upgrade` first";
        return Err(Error::new(ErrorCode::UpgradeNeeded, detail));
    }
    let service = status::find_service(cx, name).await?;
    status::require_available(cx, &status::shards_of(&service), "no time was reset").await?;
    let reset = for_each_shard(&service, |shard| change::<u64>(cx, &service, shard, ShardChange::ResetTime));
    let mut back_millis = reset.await.map_err(|error| error.maybe_applied(true))?;
    back_millis.retain(|millis| *millis > 0);

    let mut status = status::examine(cx, &service).await;
    status.notice = Some(match back_millis.iter().max() {
        None => format!("no shard of {name:?} is ahead of its members' clocks, so nothing was changed"),
        Some(most) => format!(
            "the time of {name:?} has gone back by up to {}, in {} of {} shards; timers and leases keep the time that they had left, but times that actors have stored are unchanged",
            describe_span(*most),
            back_millis.len(),
            service.shards()
        ),
    });
    Ok(status)
}
