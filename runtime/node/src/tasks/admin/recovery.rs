//! Rebuilds the shards of a service that have lost their majority for good, each from its best survivor.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures_util::future::join;
use momonga_base::{Contact, PeerId, Zone, codec};
use momonga_consensus::Era;
use momonga_model::{
    Error, ErrorCode, RecoveryPlan, ServiceStatus, State,
    directory::{Adopt, Owner},
    error::ErrorExt,
    hash::digest,
    kinds::KindTable,
    limits::DEFAULT_TIMEOUT,
    service::ServiceRecord,
    shard_map::{Children, ShardMap},
    status::{lost_virtual_peer, recovery_plan},
};

use super::{
    splits,
    status::{self, Survey},
};
use crate::{
    fences::MAX_FENCES,
    keys,
    tasks::{
        action::{TaskAction, TaskInput},
        context::TaskContext,
        sampling,
    },
    wire::{ForcedRecovery, Message, SurvivorReport},
};

/// Survivors are asked so many times, since the overlay may still be under repair.
const ROUNDS: usize = 6;
const ROUND: Duration = Duration::from_millis(500);
/// A survivor may have to load its state first.
const PATIENCE: Duration = Duration::from_secs(60);

/// Each holder's latest answer, by shard.
type Survivors = BTreeMap<u16, BTreeMap<PeerId, SurvivorReport>>;

struct LostShard {
    shard: u16,
    /// The latest that is known.
    era: Era,
    survivor: Option<SurvivorReport>,
    missing: Vec<PeerId>,
}

pub async fn plan(cx: &TaskContext, name: &str) -> Result<RecoveryPlan, Error> {
    let (service, losses, _) = assess(cx, status::find_owner(cx, name).await?).await?;
    let describe = |LostShard { shard, survivor, missing, .. }: &LostShard| {
        let stamp = survivor.as_ref().map(|it| it.stamp).filter(|stamp| *stamp > 0);
        lost_virtual_peer(
            service.virtual_peer(*shard),
            survivor.as_ref().map(|it| it.holder.id),
            stamp,
            missing,
        )
    };
    let lost = losses.iter().map(describe).collect();
    let confirmation = confirmation(&service, &losses);
    Ok(recovery_plan(name, lost, confirmation))
}

pub async fn recover(
    cx: &TaskContext,
    kinds: &KindTable,
    name: &str,
    confirmed: &str,
    allow_empty: bool,
) -> Result<ServiceStatus, Error> {
    let (service, losses, now) = assess(cx, status::find_owner(cx, name).await?).await?;
    if confirmed.trim() != confirmation(&service, &losses) {
        let detail =
            format!("what is left of {name:?} is not as in the plan that was confirmed; make a new plan");
        return Err(Error::new(ErrorCode::Conflict, detail));
    }
    let mut hosts = Vec::new();
    if losses.iter().any(|loss| loss.survivor.is_none()) {
        if !allow_empty {
            let detail = format!(
                "no copy of some of {name:?} is left; bring back a peer with one, or give up that data with `allow_empty`"
            );
            return Err(Error::new(ErrorCode::Conflict, detail));
        }
        kinds.of(&service)?;
        hosts = fresh_hosts(cx, &service).await?;
    }
    let mut recoveries = Vec::new();
    for (turn, LostShard { shard, era, survivor, .. }) in losses.into_iter().enumerate() {
        let to = survivor.as_ref().map_or_else(|| hosts[turn % hosts.len()].clone(), |it| it.holder.clone());
        let era = Era { unix_millis: now.max(era.unix_millis.saturating_add(1)), draw: cx.rng().u32(..) };
        let recovery = ForcedRecovery {
            service: service.service.clone(),
            shard,
            from: survivor.map(|it| it.progress),
            era,
        };
        recoveries.push((to, Arc::new(recovery)));
    }
    let began = cx.now();
    loop {
        for (to, recovery) in &recoveries {
            let message = match service.children.is_empty() {
                true => Message::ForceRecovery(recovery.clone()),
                false => Message::ForceRecoveryWithChildren(recovery.clone(), service.children.clone()),
            };
            cx.emit(TaskAction::Send { to: to.clone(), message });
        }
        let Survey { map, reports } = status::survey(cx, service.clone()).await;
        recoveries
            .retain(|(_, it)| reports.get(&it.shard).is_none_or(|report| report.state == State::Unavailable));
        if recoveries.is_empty() {
            return Ok(status::describe(&map, reports.into_values().collect()));
        }
        if cx.now() - began > PATIENCE {
            let detail =
                format!("not all of {name:?} has come back; read the survivors' logs, and repeat this");
            return Err(Error::new(ErrorCode::Deadline, detail).maybe_applied(true));
        }
        cx.sleep(ROUND).await;
    }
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
fn confirmation(service: &ServiceRecord, losses: &[LostShard]) -> String {
    let facts = |loss: &LostShard| {
        (loss.shard, loss.era, loss.survivor.as_ref().map(|it| (it.holder.id, it.progress)))
    };
    let facts = codec::encode(&(service.id, losses.iter().map(facts).collect::<Vec<_>>()));
    format!("{:016x}", digest(&[&facts]) as u64)
}

/// A lost parent's survivor may predate a split, and must be told of it. So this finds the child of a plan that the
/// directory still has, and fails if there is any other that nothing tells the range of.
async fn find_children(
    cx: &TaskContext,
    owner: &Owner,
    survey: Survey,
    survivors: &Survivors,
) -> Result<Survey, Error> {
    let is_lost = |shard| survey.reports.get(&shard).is_some_and(|report| report.state == State::Unavailable);
    let mut unknown = survivors.keys().filter(|shard| !survey.reports.contains_key(shard));
    let planned = owner.scaling.planned.as_ref();
    if let Some(shard) = unknown.clone().find(|shard| planned.is_none_or(|plan| plan.child != **shard))
        && survey.reports.keys().copied().any(is_lost)
    {
        let detail = format!(
            "the keys of shard {} are unknown without the directory; bring that back, or recover it first",
            survey.map.virtual_peer(*shard)
        );
        return Err(Error::new(ErrorCode::Conflict, detail));
    }
    let Some(plan) = planned.filter(|plan| is_lost(plan.parent) && unknown.next().is_some()) else {
        return Ok(survey);
    };
    let (mut map, guess) = (survey.map, plan.born_at(u64::MAX));
    let only_child = ShardMap { service: map.service.clone(), children: vec![guess.clone()].into() };
    let report = status::reports(cx, &[(only_child, plan.child)]).await.pop();
    map.children.add([report.as_ref().and_then(|it| it.splits.children.get(plan.child)).unwrap_or(&guess)]);
    Ok(status::survey(cx, map).await)
}

/// Also returns the time, in milliseconds since 1970.
async fn assess(cx: &TaskContext, owner: Owner) -> Result<(ShardMap, Vec<LostShard>, u64), Error> {
    let (mut survivors, survey) = join(gather(cx, &owner.service), status::survey(cx, owner.map())).await;
    let Survey { map: service, reports } = find_children(cx, &owner, survey, &survivors).await?;
    let answer = cx.expect(None);
    cx.emit(TaskAction::ReadEras { request_id: answer.request_id, service: service.clone() });
    let TaskInput::Eras { by_shard, fences, unix_millis } = answer.await else {
        return Err(Error::bad_reply("no eras"));
    };

    let mut losses = Vec::new();
    for ((shard, report), era) in reports.into_iter().zip(by_shard) {
        let reports = survivors.remove(&shard).unwrap_or_default().into_values();
        if report.state == State::Unavailable {
            losses.extend(assess_shard(shard, era, reports.filter(|it| it.progress.era >= era).collect()));
        }
    }
    if let Some(halted) = losses.iter().flat_map(|loss| &loss.survivor).find(|it| it.is_halted) {
        let detail = format!(
            "the best copy of {} is on peer {}, whose program cannot run it; restart that with the right one",
            service.virtual_peer(halted.shard),
            halted.holder.id
        );
        return Err(Error::new(ErrorCode::Conflict, detail));
    }
    let firsts = losses.iter().filter(|loss| loss.era == Era::default()).count();
    if fences + firsts > MAX_FENCES {
        let detail =
            "at most 65,536 virtual peers of a network can be recovered; restore backups into a new one";
        return Err(Error::new(ErrorCode::Conflict, detail));
    }
    Ok((service, losses, unix_millis))
}

/// `None` if the replicas can go on by themselves.
fn assess_shard(shard: u16, era: Era, reports: Vec<SurvivorReport>) -> Option<LostShard> {
    let Some(latest) = reports.iter().max_by_key(|it| it.progress) else {
        return Some(LostShard { shard, era, survivor: None, missing: Vec::new() });
    };
    let (era, members) = (latest.progress.era, &latest.configuration);
    let report_of = |peer| reports.iter().find(|it| it.holder.id == peer && it.progress.era == era);
    let voters: Vec<_> =
        members.peers().filter_map(report_of).filter(|it| it.votes && !it.is_halted).collect();
    let can_elect = voters.len() >= members.majority() && voters.iter().any(|it| it.holds_state);
    if can_elect || reports.iter().any(|it| it.has_leader) {
        return None;
    }
    // A replica can have fetched decided entries without having accepted them in any round.
    let with_state = || reports.iter().filter(|it| it.holds_state);
    let has_all = |report: &SurvivorReport| {
        with_state()
            .all(|it| it.progress.era != report.progress.era || it.decided <= report.progress.extent.1)
    };
    let survivor =
        with_state().max_by_key(|it| (it.progress.era, has_all(it), it.progress, it.holder.id)).cloned();
    let missing = members.peers().filter(|peer| report_of(*peer).is_none()).collect();
    Some(LostShard { shard, era, survivor, missing })
}

async fn gather(cx: &TaskContext, service: &ServiceRecord) -> Survivors {
    let answers = cx.expect(None);
    let question = Message::AskSurvivors { request_id: answers.request_id, service: service.id };
    let (mut found, mut members) = (BTreeMap::<u16, BTreeMap<_, _>>::new(), BTreeMap::new());
    for round in 0..ROUNDS {
        let zone = if round % 2 == 0 { service.zone() } else { Zone::default() };
        let members_keys = keys::shards_from(&zone, service.name(), 0);
        // A learner holds no key yet, and may hold all the data.
        for range in [members_keys].into_iter().chain((round % 3 == 1).then(keys::everybody)) {
            cx.emit(TaskAction::Multicast { range, message: question.clone() });
        }
        members.values().cloned().for_each(|to| cx.emit(TaskAction::Send { to, message: question.clone() }));
        cx.sleep(ROUND).await;
        let Some(TaskInput::Survivors(survivors)) = answers.take() else { continue };
        for survivor in survivors {
            members
                .extend(survivor.configuration.members.iter().map(|it| (it.contact.id, it.contact.clone())));
            found.entry(survivor.shard).or_default().insert(survivor.holder.id, survivor);
        }
    }
    found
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
