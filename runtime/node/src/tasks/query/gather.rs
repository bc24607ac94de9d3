//! Asks many shards at once, by a range multicast over their keys whose answers merge on the way back.
//!
//! Each peer answers for the shards that it leads, and hands on the rest of its share. Nothing here fails: what goes
//! wrong leaves a gap in the answer, for which the query's own peer then asks directly.

use std::{sync::Arc, time::Duration};

use momonga_base::{Contact, Time, codec};
use momonga_model::{
    Error, ErrorCode,
    error::ErrorExt,
    query::PartialAnswer,
    shard_map::{ShardMap, ShardRange},
    shard_request::{RangeQuery, ShardOperation},
};
use momonga_overlay::Share;
use momonga_query::Query;

use crate::{
    keys,
    request::{CallTarget, HeldShard},
    tasks::{
        action::{TaskAction, TaskInput},
        context::{TaskContext, all},
    },
    wire::{
        Message,
        gather::{Gather, Question},
    },
};

/// It bounds the memory of the answers that wait to be merged.
pub const MAX_SHARDS_AT_ONCE: usize = 32;
pub const TOO_MANY_ACTORS: &str = "it has too many actors to add up in time; allow a longer timeout";
const SCAN_TIMEOUT: Duration = Duration::from_secs(1);

pub async fn multicast(
    cx: &TaskContext,
    (map, range): (&ShardMap, &ShardRange),
    question: Question,
    patience: Duration,
) -> PartialAnswer {
    let (range, deadline) = (keys::shards_within(map, range), cx.now() + patience);
    let scanned = cx.expect(Some(patience.min(SCAN_TIMEOUT)));
    cx.emit(TaskAction::Scan { request_id: scanned.request_id, range: range.clone(), limit: 1 });
    let TaskInput::Keys(keys, _) = scanned.await else { return PartialAnswer::default() };
    let Some(first) = keys.first() else { return PartialAnswer::default() };
    let (share, patience) = (Share::whole(first, &range), deadline - cx.now());
    hand_on(cx, first.1.clone(), Gather { question, share, is_first: true, patience }).await
}

/// It is sent at once. The receiver gets less time than the sender waits, so that a part of its answer still arrives.
fn hand_on(cx: &TaskContext, to: Contact, gather: Gather) -> impl Future<Output = PartialAnswer> + use<> {
    let answer = cx.expect(Some(gather.patience));
    let gather = Box::new(Gather { patience: gather.patience / 16 * 15, ..gather });
    cx.emit(TaskAction::Send { to, message: Message::Gather { request_id: answer.request_id, gather } });
    async {
        let TaskInput::Reply(Ok(answer)) = answer.await else { return PartialAnswer::default() };
        codec::decode(&answer).unwrap_or_default()
    }
}

pub async fn serve(
    cx: &TaskContext,
    Gather { question, share, is_first, patience }: Gather,
) -> PartialAnswer {
    let (covered, deadline, paging) = (cx.expect(None), cx.now() + patience, question.query.paging());
    let (request_id, subject) = (covered.request_id, question.subject());
    cx.emit(TaskAction::Cover { request_id, share, subject, is_first });
    let TaskInput::Coverage(coverage) = covered.await else { return PartialAnswer::default() };

    let (mut merged, summarised) = (PartialAnswer::default(), question.summarised());
    let mut is_answered = |summary: &Option<bytes::Bytes>| {
        let summary = summary.as_ref().and_then(|summary| codec::decode(summary).ok());
        let answer =
            summary.zip(summarised.as_ref()).and_then(|(it, of)| answer_from(it, of, &question.query));
        let Some(answer) = answer else { return false };
        tracing::debug!("a summary answered for its shards");
        merged.merge(answer, paging);
        true
    };
    let parts = Vec::from_iter(coverage.parts.into_iter().filter(|(.., summary)| !is_answered(summary)).map(
        |(to, share, _)| {
            hand_on(cx, to, Gather { question: question.clone(), share, is_first: false, patience })
        },
    ));
    let mut own =
        Vec::from_iter(coverage.own.into_iter().filter(|(_, it)| !is_answered(it)).map(|(key, _)| key));
    own.sort();

    let mut led = if own.is_empty() { Vec::new() } else { held_shards(cx, question.service).await };
    led.retain(|shard| shard.is_leading && own.binary_search(&shard.key).is_ok());
    let query = Arc::new(question.for_each_shard());
    for shards in led.chunks(MAX_SHARDS_AT_ONCE) {
        let answers =
            all(shards.iter().map(|shard| ask_held(cx, shard, &query, question.is_stale, deadline))).await;
        answers.into_iter().flatten().for_each(|answer| _ = merged.merge(answer, paging));
    }
    for part in parts {
        merged.merge(part.await, paging);
    }
    merged
}

/// The answer for the shards of a summary, unless they must be asked.
fn answer_from(summary: PartialAnswer, summarised: &Query, query: &Query) -> Option<PartialAnswer> {
    if query.paging().is_none() {
        return Some(summary);
    }
    let mut conditions = query.filter.0.iter().filter(|it| Some(&*it.field) == summarised.main_field());
    let has_none = conditions.any(|condition| !summary.values.may_match(condition));
    has_none.then(|| PartialAnswer { covered: summary.covered, ..PartialAnswer::default() })
}

pub async fn held_shards(cx: &TaskContext, service: u64) -> Vec<HeldShard> {
    let listed = cx.expect(None);
    cx.emit(TaskAction::ListShards { request_id: listed.request_id, service });
    if let TaskInput::Shards(shards) = listed.await { shards } else { Vec::new() }
}

pub async fn ask_held(
    cx: &TaskContext,
    HeldShard { map, shard, .. }: &HeldShard,
    query: &Arc<Query>,
    is_stale: bool,
    deadline: Time,
) -> Option<PartialAnswer> {
    let question = ShardQuestion { map, range: &map.range(*shard), query: query.clone(), is_stale };
    question.ask(cx, CallTarget::Shard(map.clone(), *shard), deadline).await.ok()
}

/// For the shard that owns the start of the range.
pub struct ShardQuestion<'a> {
    pub map: &'a ShardMap,
    pub range: &'a ShardRange,
    pub query: Arc<Query>,
    pub is_stale: bool,
}

impl ShardQuestion<'_> {
    pub async fn ask(
        self,
        cx: &TaskContext,
        target: CallTarget,
        deadline: Time,
    ) -> Result<PartialAnswer, Error> {
        let Self { map, range, query, is_stale } = self;
        let (id, first_key) = (cx.rng().u64(..), range.first_key(map).into());
        let request = RangeQuery { id, service: map.id, range: range.clone(), first_key, query, is_stale };
        let operation = ShardOperation::Query(Arc::new(request));
        let mut has_begun = false;
        while cx.now() < deadline || !has_begun {
            match cx.call(target.clone(), operation.clone(), deadline - cx.now()).await {
                Err(error) if has_begun && error.code() == ErrorCode::Deadline => break,
                reply => match codec::decode(&reply?).map_err(Error::bad_reply)? {
                    Some(answer) => return Ok(answer),
                    None => has_begun = true,
                },
            }
        }
        Err(Error::new(ErrorCode::Deadline, TOO_MANY_ACTORS))
    }
}
