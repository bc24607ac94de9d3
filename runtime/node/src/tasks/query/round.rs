//! One round of questions to the shards of a service.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use momonga_base::{Format, Time};
use momonga_model::{
    Error, ErrorCode,
    directory::{NoArguments, Owner},
    error::ErrorExt,
    hash::key_hash,
    query::PartialAnswer,
    shard_map::{ShardKey, ShardMap, ShardRange},
    shard_request::{OwnedShardKey, ShardOperation},
};
use momonga_query::{Goal, Paging, Query};

use super::gather::{self, MAX_SHARDS_AT_ONCE, ShardQuestion};
use crate::{
    request::CallTarget,
    tasks::{
        action::{TaskAction, TaskInput},
        context::{TaskContext, all},
        formats::upgrade_needed,
    },
    wire::gather::Question,
};

/// For finding the service, and for the directory, which a query can do without.
const LOOK_UP_TIMEOUT: Duration = Duration::from_millis(500);

pub struct Round<'a> {
    pub cx: &'a TaskContext,
    pub map: ShardMap,
    pub query: &'a Query,
    pub is_stale: bool,
    pub deadline: Time,
}

/// Any member's answer tells the router of the service, so this needs neither a leader nor the directory.
pub async fn find_map(cx: &TaskContext, name: &str, key: &str, deadline: Time) -> Result<ShardMap, Error> {
    let mut failure = None;
    loop {
        let answer = cx.expect(None);
        cx.emit(TaskAction::ReadMap { request_id: answer.request_id, name: name.to_owned() });
        match answer.await {
            TaskInput::Map(_, folder) if folder < Format::SECOND => {
                return Err(upgrade_needed(folder, "there are no queries"));
            }
            TaskInput::Map(Some(map), _) => return Ok(map),
            _ => {}
        }
        let is_final = |error: &mut Error| error.code() == ErrorCode::UnknownService || cx.now() >= deadline;
        if let Some(error) = failure.take_if(is_final) {
            return Err(error);
        }
        let target = CallTarget::Key { name: name.into(), hash: key_hash(key) };
        let locate = ShardOperation::LocateKey(OwnedShardKey::Actor(key.to_owned()));
        let located = cx.call(target, locate, (deadline - cx.now()).min(LOOK_UP_TIMEOUT)).await;
        failure = Some(
            located
                .err()
                .unwrap_or_else(|| Error::new(ErrorCode::Deadline, "the service was not found in time")),
        );
    }
}

impl Round<'_> {
    pub async fn run(mut self) -> Result<PartialAnswer, Error> {
        // In the order of the keys, the first shards of an ordered service mostly fill the page.
        let is_in_turn =
            self.map.deployment.ordered && matches!(self.query.goal, Goal::Page(Paging { order: None, .. }));
        let (ranges, shard_limit) = (self.divide(&ShardRange::default()), self.shard_limit());
        let question = Question {
            service: self.map.id,
            query: self.query.clone(),
            shard_limit,
            is_stale: self.is_stale,
        };
        let is_wide = ranges.len() > self.cx.most_direct_shards() && !is_in_turn;
        let has_summary = self.is_stale && self.query.paging().is_none();
        let mut merged = PartialAnswer::default();
        if let [first, .., last] | [first @ last] = &ranges[..]
            && self.query.candidates.is_none()
            && (is_wide || has_summary)
        {
            let (all, patience) =
                (ShardRange { end: last.end.clone(), ..first.clone() }, (self.deadline - self.cx.now()) / 2);
            merged = gather::multicast(self.cx, (&self.map, &all), question.clone(), patience).await;
        }
        if !merged.covered.is_empty() {
            tracing::debug!("a multicast answered a query");
        }
        let gaps = ranges.iter().flat_map(|range| merged.gaps_in(range)).collect();
        self.ask_each(&question, gaps, is_in_turn, &mut merged).await.map(|()| merged)
    }

    async fn ask_each(
        &mut self,
        question: &Question,
        mut ranges: VecDeque<ShardRange>,
        is_in_turn: bool,
        merged: &mut PartialAnswer,
    ) -> Result<(), Error> {
        let (mut at_once, mut has_looked_up) = (if is_in_turn { 1 } else { MAX_SHARDS_AT_ONCE }, false);
        let for_each = Arc::new(question.for_each_shard());
        while let Some(next) = ranges.front() {
            if is_in_turn
                && merged.page.complete_to.as_ref().is_some_and(|end| **end < *next.start.as_bytes())
            {
                break;
            }
            let asked = Vec::from_iter(ranges.drain(..at_once.min(ranges.len())));
            let answers = all(asked.iter().map(|range| self.ask(&for_each, range))).await;
            for (range, answer) in asked.into_iter().zip(answers).rev() {
                let answer = answer?;
                let rest = answer.gaps_in(&range);
                if rest.contains(&range) {
                    return Err(Error::bad_reply("it is for other keys than were asked for"));
                }
                if !merged.merge(answer, self.query.paging()) {
                    let detail =
                        "the shards have different indexes under one name; drop the index, and add it again";
                    return Err(Error::new(ErrorCode::NotReady, detail));
                }
                if !rest.is_empty() && !std::mem::replace(&mut has_looked_up, true) {
                    self.learn_children().await;
                }
                rest.iter()
                    .flat_map(|rest| self.divide(rest))
                    .rev()
                    .for_each(|range| ranges.push_front(range));
            }
            at_once = (2 * at_once).min(MAX_SHARDS_AT_ONCE);
        }
        Ok(())
    }

    /// Hashing gives each shard its share of any page. One that has far more only makes the page shorter.
    fn shard_limit(&self) -> usize {
        let limit = self.query.paging().map_or(0, |paging| paging.limit);
        if self.map.deployment.ordered {
            return limit;
        }
        // Splits leave some shards with twice the range of others.
        let widest = if self.map.children.is_empty() { 1 } else { 2 };
        let share = (limit * widest).div_ceil(self.map.shard_count());
        limit.min(share + 5 * share.isqrt() + 8)
    }

    /// By the shards that are known, in order, and without those that can have no match.
    fn divide(&self, range: &ShardRange) -> Vec<ShardRange> {
        let starts = self.map.shards().flat_map(|shard| {
            let ShardRange { start, end } = self.map.first_range(shard);
            end.into_iter().chain([start])
        });
        let mut starts =
            Vec::from_iter(starts.filter(|start| range.can_split_at(start)).chain([range.start.clone()]));
        starts.sort();
        starts.dedup();
        let ends = starts.iter().skip(1).cloned().map(Some).chain([range.end.clone()]);
        let parts = starts.iter().cloned().zip(ends).map(|(start, end)| ShardRange { start, end });
        let keys = self.query.keys();
        let may_match = |part: &ShardRange| {
            let has_first_key = part.contains_text(&String::from_utf8_lossy(&keys.start));
            !self.map.deployment.ordered || has_first_key || keys.contains(part.start.as_bytes())
        };
        let mut parts = Vec::from_iter(parts.filter(may_match));
        if let Some(candidates) = &self.query.candidates {
            let mut texts = Vec::from_iter(candidates.iter().map(|key| ShardKey::Actor(key).text(&self.map)));
            texts.sort();
            let has_any = |part: &&ShardRange| {
                texts
                    .get(texts.partition_point(|text| **text < *part.start))
                    .is_some_and(|it| part.contains_text(it))
            };
            let kept = Vec::from_iter(parts.iter().filter(has_any).cloned());
            // Only a shard can tell whether the rest of the query is sound, so one is asked in any case.
            parts.truncate(usize::from(*range == ShardRange::default()));
            return if kept.is_empty() { parts } else { kept };
        }
        parts
    }

    /// Without the directory, each child would be found only by the answer of the one before.
    async fn learn_children(&mut self) {
        let (name, asked_at) = (self.map.name().to_owned(), self.cx.now());
        let owner = self.cx.directory::<Option<Owner>>(&name, "owner", NoArguments {}, LOOK_UP_TIMEOUT).await;
        if let Some(map) = owner.ok().flatten().map(|owner| owner.map()).filter(|map| map.id == self.map.id) {
            self.map.children.add(map.children.iter());
            self.cx.emit(TaskAction::LookedUp { name, asked_at, service: Some(map) });
        }
    }

    async fn ask(&self, query: &Arc<Query>, range: &ShardRange) -> Result<PartialAnswer, Error> {
        let Self { cx, ref map, is_stale, deadline, .. } = *self;
        let mut query = query.clone();
        if query.candidates.is_some() {
            let candidates = Arc::make_mut(&mut query).candidates.iter_mut();
            candidates.for_each(|keys| keys.retain(|key| range.contains(map, ShardKey::Actor(key))));
        }
        let first_key = range.first_key(map);
        let target = CallTarget::Key { name: map.name().into(), hash: first_key.hash() };
        let ask = |is_stale| {
            ShardQuestion { map, range, query: query.clone(), is_stale }.ask(cx, target.clone(), deadline)
        };
        let answer = match ask(is_stale).await {
            // A member's state may be from before an index was added.
            Err(error) if is_stale && error.code() == ErrorCode::BadRequest => ask(false).await,
            answer => answer,
        };
        answer.map_err(|error| {
            if !matches!(error.code(), ErrorCode::NoMajority | ErrorCode::Deadline | ErrorCode::Overloaded) {
                return error;
            }
            let shard = map.virtual_peer(map.owner(first_key));
            Error::new(
                error.code(),
                format!("the answer would lack shard {shard} of {:?}: {error}", map.name()),
            )
        })
    }
}
