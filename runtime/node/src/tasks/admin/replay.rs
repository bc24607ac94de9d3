//! Has the shards that wait for an earlier program run their logs with the code that their members have.

use std::{collections::BTreeSet, time::Duration};

use momonga_model::{
    Error, ErrorCode, ServiceStatus, State, error::ErrorExt, report::ShardReport, shard_map::ShardMap,
    shard_request::ShardOperation,
};

use super::{status, status::Shard};
use crate::tasks::context::TaskContext;

/// After a restart, a shard needs a leader before it can say that it waits.
const ELECTION_PATIENCE: Duration = Duration::from_secs(5);
/// A leader may have to load its state, and run a long log.
const REPLAY_PATIENCE: Duration = Duration::from_secs(120);
const PAUSE: Duration = Duration::from_millis(100);

pub async fn accept(cx: &TaskContext, name: &str) -> Result<ServiceStatus, Error> {
    let service = status::survey(cx, status::find_service(cx, name).await?).await.map;
    let (shards, mut accepted, began) = (status::shards_of(&service), BTreeSet::new(), cx.now());
    loop {
        let reports = status::reports(cx, &shards).await;
        let those = |is_meant: &dyn Fn(u16, &ShardReport) -> bool| -> Vec<Shard> {
            shards
                .iter()
                .zip(&reports)
                .filter(|(it, report)| is_meant(it.1, report))
                .map(|it| it.0.clone())
                .collect()
        };
        let waiting = those(&|_, report| is_waiting(report));
        accepted.extend(waiting.iter().map(|(_, shard)| *shard));
        let is_stopped = |report: &ShardReport| is_waiting(report) || report.state == State::Unavailable;
        let unfinished = those(&|shard, report| accepted.contains(&shard) && is_stopped(report));
        let stopped = those(&|_, report| is_stopped(report));

        if stopped.is_empty() || unfinished.is_empty() && cx.now() - began >= ELECTION_PATIENCE {
            return conclude(&service, reports, accepted.len(), &stopped);
        }
        if cx.now() - began >= REPLAY_PATIENCE {
            let detail = format!(
                "these shards have not finished their replay: {}; see `momonga status`, and repeat this if they wait",
                status::name_shards(&unfinished)
            );
            return Err(Error::new(ErrorCode::Deadline, detail).maybe_applied(true));
        }
        // The next reports show whether it has arrived, and a new leader has to be told again.
        status::ask_each(cx, &waiting, ShardOperation::AcceptReplay).await;
        cx.sleep(PAUSE).await;
    }
}

fn is_waiting(report: &ShardReport) -> bool {
    report.code.as_ref().is_some_and(|code| code.is_waiting)
}

/// `silent` are the shards that are unavailable, and have not said that they wait.
fn conclude(
    service: &ShardMap,
    reports: Vec<ShardReport>,
    replayed: usize,
    silent: &[Shard],
) -> Result<ServiceStatus, Error> {
    let name = service.name();
    let outcome = match replayed {
        0 => {
            format!("no shard of {name:?} says that it waits for an earlier program, so nothing was changed")
        }
        _ => format!(
            "{name:?} has run its log with the present code, in {replayed} of {} shards",
            reports.len()
        ),
    };
    if !silent.is_empty() {
        let detail = format!(
            "{outcome}; but these shards are unavailable: {}; see `momonga status`, and repeat this if they come to wait",
            status::name_shards(silent)
        );
        return Err(Error::new(ErrorCode::NoMajority, detail).maybe_applied(replayed > 0));
    }
    let mut status = status::describe(service, reports);
    status.notice = Some(outcome);
    Ok(status)
}
