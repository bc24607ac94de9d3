//! Rebuilds the shards of a service that have lost their majority for good, each from its best survivor.

mod assessment;

use std::{sync::Arc, time::Duration};

use momonga_base::{Contact, codec};
use momonga_consensus::Era;
use momonga_model::{
    Error, ErrorCode, RecoveryPlan, ServiceStatus, State,
    directory::Adopt,
    error::ErrorExt,
    hash::digest,
    kinds::KindTable,
    limits::DEFAULT_TIMEOUT,
    report::ShardReport,
    service::ServiceRecord,
    shard_map::{Children, ShardMap},
    split::SplitPlan,
    status::{lost_virtual_peer, recovery_plan},
};

use self::assessment::{Assessment, LostShard, assess};
use super::{
    splits,
    status::{self, Survey},
};
use crate::{
    tasks::{action::TaskAction, context::TaskContext, sampling},
    wire::{ForcedRecovery, Message},
};

const LOOK_INTERVAL: Duration = Duration::from_millis(500);
/// A survivor may have to load its state first.
const PATIENCE: Duration = Duration::from_secs(60);

pub async fn plan(cx: &TaskContext, name: &str) -> Result<RecoveryPlan, Error> {
    let assessment = assess(cx, name).await?;
    let describe = |loss: &LostShard| {
        let stamp = loss.survivor.as_ref().map(|it| it.stamp).filter(|stamp| *stamp > 0);
        lost_virtual_peer(assessment.map.virtual_peer(loss.shard), loss.holder(), stamp, &loss.missing)
    };
    Ok(recovery_plan(name, assessment.losses.iter().map(describe).collect(), confirmation(&assessment)))
}

pub async fn recover(
    cx: &TaskContext,
    kinds: &KindTable,
    name: &str,
    confirmed: &str,
    allow_empty: bool,
) -> Result<ServiceStatus, Error> {
    let assessment = assess(cx, name).await?;
    if confirmed.trim() != confirmation(&assessment) {
        let detail =
            format!("what is left of {name:?} is not as in the plan that was confirmed; make a new plan");
        return Err(Error::new(ErrorCode::Conflict, detail));
    }
    let mut hosts = Vec::new();
    if assessment.losses.iter().any(|loss| loss.holder().is_none()) {
        if !allow_empty {
            let detail = format!(
                "no copy of some of {name:?} is left; bring back a peer with one, or give up that data with `allow_empty`"
            );
            return Err(Error::new(ErrorCode::Conflict, detail));
        }
        kinds.of(&assessment.map)?;
        hosts = fresh_hosts(cx, &assessment.map).await?;
    }
    let Survey { map, reports } = force(cx, &assessment, &hosts).await?;
    let known = assessment.map_of_survivors();
    if map.shard_count() == assessment.map.shard_count() && map.shard_count() == known.shard_count() {
        return Ok(status::describe(&map, reports.into_values().collect()));
    }
    if map.shard_count() > known.shard_count() {
        // A survivor has had a split in its log, and has given the child the members that are gone.
        let mut later = assess(cx, name).await?;
        later
            .losses
            .retain(|loss| loss.holder().is_some() && known.shards().all(|shard| shard != loss.shard));
        force(cx, &later, &[]).await?;
    }
    Ok(status::examine(cx, &split_again(cx, known, &assessment.map.children).await?).await)
}

/// Returns once each lost shard has a leader. `hosts` are for those that begin empty.
async fn force(cx: &TaskContext, assessment: &Assessment, hosts: &[Contact]) -> Result<Survey, Error> {
    let (map, began, mut recoveries) = (assessment.map_of_survivors(), cx.now(), Vec::new());
    for (turn, loss) in assessment.losses.iter().filter(|loss| loss.in_parent_on.is_none()).enumerate() {
        let LostShard { shard, era, ref survivor, .. } = *loss;
        let to = survivor.as_ref().map_or_else(|| hosts[turn % hosts.len()].clone(), |it| it.holder.clone());
        let unix_millis = assessment.unix_millis.max(era.unix_millis.saturating_add(1));
        let (era, from) =
            (Era { unix_millis, draw: cx.rng().u32(..) }, survivor.as_ref().map(|it| it.progress));
        recoveries.push((to, Arc::new(ForcedRecovery { service: map.service.clone(), shard, from, era })));
    }
    loop {
        for (to, recovery) in &recoveries {
            let message = match map.children.is_empty() {
                true => Message::ForceRecovery(recovery.clone()),
                false => Message::ForceRecoveryWithChildren(recovery.clone(), map.children.clone()),
            };
            cx.emit(TaskAction::Send { to: to.clone(), message });
        }
        let survey = status::survey(cx, map.clone()).await;
        // A parent is unavailable while it waits for its child.
        let is_back = |report: &ShardReport| report.state != State::Unavailable || report.splits.is_splitting;
        recoveries.retain(|(_, it)| !survey.reports.get(&it.shard).is_some_and(is_back));
        if recoveries.is_empty() {
            return Ok(survey);
        }
        if cx.now() - began > PATIENCE {
            let detail = format!(
                "not all of {:?} has come back; read the survivors' logs, and repeat this",
                map.name()
            );
            return Err(Error::new(ErrorCode::Deadline, detail).maybe_applied(true));
        }
        cx.sleep(LOOK_INTERVAL).await;
    }
}

/// Makes the children that the map lacks, under their old numbers, which callers and the directory know them by.
async fn split_again(cx: &TaskContext, mut map: ShardMap, children: &Children) -> Result<ShardMap, Error> {
    for child in children.iter() {
        if map.children.get(child.number).is_none() {
            let plan = SplitPlan::for_child(&map, child);
            splits::carry_out(cx, &mut map, plan).await?;
        }
    }
    Ok(map)
}

/// Waits for the directory for as long as it takes.
pub async fn register(cx: &TaskContext, service: &[u8]) -> Result<(), Error> {
    let (service, children): (Arc<ServiceRecord>, Children) =
        codec::decode(service).map_err(Error::bad_reply)?;
    let (adopt, map) = (Adopt { service: service.clone() }, ShardMap { service, children });
    let tell = async || {
        cx.directory::<()>(map.name(), "adopt", &adopt, DEFAULT_TIMEOUT).await?;
        if map.children.is_empty() { Ok(()) } else { splits::record(cx, &map, map.children.clone()).await }
    };
    while tell().await.is_err() {
        cx.sleep(DEFAULT_TIMEOUT).await;
    }
    Ok(())
}

/// Covers all that the operator was shown.
fn confirmation(Assessment { map, losses, .. }: &Assessment) -> String {
    let facts = |loss: &LostShard| {
        (loss.shard, loss.era, loss.survivor.as_ref().map(|it| (it.holder.id, it.progress)))
    };
    let mut facts = codec::encode(&(map.id, losses.iter().map(facts).collect::<Vec<_>>()));
    losses.iter().flat_map(|loss| loss.in_parent_on).for_each(|peer| codec::encode_into(&peer, &mut facts));
    format!("{:016x}", digest(&[&facts]) as u64)
}

/// For shards that begin empty. In a fixed order, so that two requests at once are likely to choose alike.
async fn fresh_hosts(cx: &TaskContext, service: &ServiceRecord) -> Result<Vec<Contact>, Error> {
    let mut sample = sampling::sample(cx, &service.zone()).await?;
    sample.retain(|peer| peer.stats.is_some());
    if sample.iter().any(|peer| !peer.is_unlike) {
        sample.retain(|peer| !peer.is_unlike);
    }
    sample.sort_by_key(|peer| peer.contact.id);
    if sample.is_empty() {
        let detail = format!("no peer answers in the zone of {:?}; start one there", service.name());
        return Err(Error::new(ErrorCode::NoMajority, detail));
    }
    Ok(sample.into_iter().map(|peer| peer.contact).collect())
}
