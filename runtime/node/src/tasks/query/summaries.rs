//! Gives the overlay the values of this peer's shards for one subject, for as long as that is watched.
//!
//! A shard's value is its answer to the subject's query. The leader gives it, and runs the query again once the log has
//! grown. The other members give an answer that covers nothing.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use bytes::Bytes;
use momonga_base::codec;
use momonga_model::query::PartialAnswer;
use momonga_overlay::{KeyName, Subject};
use momonga_query::Query;

use super::gather::{MAX_SHARDS_AT_ONCE, ask_held, held_shards};
use crate::tasks::{
    action::{TaskAction, TaskInput},
    context::{TaskContext, all},
};

const LEAST_PAUSE: Duration = Duration::from_millis(500);
/// It rests so many times as long as the queries have taken, and so leaves the shards most of their time.
const PAUSE_FACTOR: u32 = 5;
/// Beyond it the values are unknown, and so a stale query asks the shards.
const TIMEOUT: Duration = Duration::from_secs(2);

pub async fn keep_fresh(cx: &TaskContext, subject: &Subject) {
    let Ok((service, query)) = codec::decode::<(u64, Arc<Query>)>(subject) else { return };
    let nothing = Bytes::from(codec::encode(&PartialAnswer::default()));
    // Each with the position up to which the log was decided when it was asked for.
    let mut answers = BTreeMap::<KeyName, (u64, Option<Bytes>)>::new();
    loop {
        let (began, shards) = (cx.now(), held_shards(cx, service).await);
        let (mut former, mut changed) = (std::mem::take(&mut answers), Vec::new());
        for shard in shards.iter().filter(|shard| shard.is_leading) {
            match former.remove_entry(&shard.key).filter(|(_, (decided, _))| *decided == shard.decided) {
                Some((key, answer)) => _ = answers.insert(key, answer),
                None => changed.push(shard),
            }
        }
        for shards in changed.chunks(MAX_SHARDS_AT_ONCE) {
            let fresh =
                all(shards.iter().map(|shard| ask_held(cx, shard, &query, false, began + TIMEOUT))).await;
            for (shard, answer) in shards.iter().zip(fresh) {
                answers
                    .insert(shard.key.clone(), (shard.decided, answer.map(|it| codec::encode(&it).into())));
            }
        }
        let value =
            |key: &KeyName| answers.get(key).map_or(Some(nothing.clone()), |(_, answer)| answer.clone());
        let values =
            shards.into_iter().filter_map(|shard| value(&shard.key).map(|it| (shard.key, it))).collect();
        let taken = cx.expect(None);
        cx.emit(TaskAction::SetValues { request_id: taken.request_id, subject: subject.clone(), values });
        if !matches!(taken.await, TaskInput::IsWatched(true)) {
            return;
        }
        cx.sleep(LEAST_PAUSE.max((cx.now() - began) * PAUSE_FACTOR)).await;
    }
}
