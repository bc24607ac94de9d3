//! Finds out which shards of a service have lost their majority, and what is left of each.

use std::{collections::BTreeMap, time::Duration};

use futures_util::future::join;
use momonga_base::{PeerId, Zone};
use momonga_consensus::Era;
use momonga_model::{
    Error, ErrorCode, State, directory::Owner, error::ErrorExt, report::ShardReport, service::ServiceRecord,
    shard_map::ShardMap,
};

use crate::{
    fences::MAX_FENCES,
    keys,
    tasks::{
        action::{TaskAction, TaskInput},
        admin::status::{self, Survey},
        context::TaskContext,
    },
    wire::{Message, SurvivorReport},
};

/// Survivors are asked so many times, since the overlay may still be under repair.
const ROUNDS: usize = 6;
const ROUND: Duration = Duration::from_millis(500);

/// Each holder's latest answer, by shard.
type Survivors = BTreeMap<u16, BTreeMap<PeerId, SurvivorReport>>;

pub struct Assessment {
    pub map: ShardMap,
    pub losses: Vec<LostShard>,
    pub unix_millis: u64,
}

#[derive(Default)]
pub struct LostShard {
    pub shard: u16,
    /// The latest that is known.
    pub era: Era,
    pub survivor: Option<SurvivorReport>,
    /// For a child without a survivor: the peer whose replica of the parent, from before the split, has its actors.
    pub in_parent_on: Option<PeerId>,
    pub missing: Vec<PeerId>,
}

impl LostShard {
    pub fn holder(&self) -> Option<PeerId> {
        self.survivor.as_ref().map(|it| it.holder.id).or(self.in_parent_on)
    }
}

impl Assessment {
    /// Without the children that are still in their parents.
    pub fn map_of_survivors(&self) -> ShardMap {
        let is_in_parent =
            |shard| self.losses.iter().any(|it| it.shard == shard && it.in_parent_on.is_some());
        let children = self.map.children.iter().filter(|child| !is_in_parent(child.number)).cloned();
        ShardMap { service: self.map.service.clone(), children: Vec::from_iter(children).into() }
    }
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

pub async fn assess(cx: &TaskContext, name: &str) -> Result<Assessment, Error> {
    let owner = status::find_owner(cx, name).await?;
    let (mut survivors, survey) = join(gather(cx, &owner.service), status::survey(cx, owner.map())).await;
    let Survey { map: service, reports } = find_children(cx, &owner, survey, &survivors).await?;
    let answer = cx.expect(None);
    cx.emit(TaskAction::ReadEras { request_id: answer.request_id, service: service.clone() });
    let TaskInput::Eras { by_shard, fences, unix_millis } = answer.await else {
        return Err(Error::bad_reply("no eras"));
    };

    let mut losses = Vec::new();
    for ((shard, report), era) in reports.iter().zip(by_shard) {
        let reports = survivors.remove(shard).unwrap_or_default().into_values();
        if report.state == State::Unavailable {
            losses.extend(assess_shard(*shard, era, reports.filter(|it| it.progress.era >= era).collect()));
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
    find_in_parents(&service, &reports, &mut losses);
    Ok(Assessment { map: service, losses, unix_millis })
}

/// `None` if the replicas can go on by themselves.
fn assess_shard(shard: u16, era: Era, reports: Vec<SurvivorReport>) -> Option<LostShard> {
    let Some(latest) = reports.iter().max_by_key(|it| it.progress) else {
        return Some(LostShard { shard, era, ..LostShard::default() });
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
    Some(LostShard { shard, era, survivor, missing, in_parent_on: None })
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

/// Keeps a parent from giving up the only copy of a lost child's actors.
fn find_in_parents(map: &ShardMap, reports: &BTreeMap<u16, ShardReport>, losses: &mut [LostShard]) {
    // For each child: the shard that has not heard of it, or of its ancestor, and that one's holder.
    let (mut earlier, mut unheard) =
        (ShardMap::from(map.service.clone()), BTreeMap::<u16, (u16, PeerId)>::new());
    for child in map.children.iter() {
        let parent = earlier.owner(child.range.first_key(map));
        let holder = match losses.iter().find(|loss| loss.shard == parent) {
            Some(loss) => {
                loss.survivor.as_ref().filter(|it| it.decided < child.born_at).map(|it| it.holder.id)
            }
            None => reports
                .get(&parent)
                .filter(|it| it.splits.children.get(child.number).is_none())
                .and_then(|it| it.leader),
        };
        let origin = unheard.get(&parent).copied().or(holder.map(|holder| (parent, holder)));
        unheard.extend(origin.map(|origin| (child.number, origin)));
        earlier.children.add([child]);
    }
    // A shard's keys are one range. So it can keep those of its children only if all of them are gone.
    let is_gone = |shard: &u16| losses.iter().any(|loss| loss.shard == *shard && loss.survivor.is_none());
    let partly_left =
        Vec::from_iter(unheard.iter().filter(|(child, _)| !is_gone(child)).map(|(_, origin)| *origin));
    for loss in losses {
        loss.in_parent_on =
            unheard.get(&loss.shard).filter(|it| !partly_left.contains(it)).map(|(_, holder)| *holder);
    }
}
