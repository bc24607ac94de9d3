//! The search for a topic's nearest member, and a leader's publishing and listening for its actors.

use std::{sync::Arc, time::Duration};

use momonga_base::{VirtualPeerId, codec};
use momonga_model::{
    job::LeaderInput,
    topic::{Cursor, NoticeBatch, Publication, TopicRequest, TopicStep},
};
use momonga_overlay::NameRange;
use serde::de::DeserializeOwned;

use super::{
    action::{TaskAction, TaskInput},
    context,
    context::TaskContext,
};
use crate::{keys, request::TopicSearch};

const TIMEOUT: Duration = Duration::from_secs(30);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// One lookup for each zone round this peer. The first begins at its own place, which spreads the load.
pub async fn find_nearest(cx: &TaskContext, search: TopicSearch) {
    let (me, TopicSearch { topic, role, .. }) = (cx.me(), &search);
    let span = |parts| keys::topic_span(topic, *role, &me.zone.widened(parts));
    let depth = me.zone.parts().count();
    let nearest = NameRange { first: keys::topic(topic, *role, &me), last: span(depth).until };
    let wider = (0..=depth).rev().map(span).map(|span| NameRange { first: span.from, last: span.until });
    let scans = context::all([nearest].into_iter().chain(wider).map(|range| cx.scan(range, 1))).await;
    if let Ok(found) = scans.into_iter().collect::<Result<Vec<_>, _>>() {
        cx.emit(TaskAction::Found(search, found.into_iter().flatten().next().map(|(_, holder)| holder)));
    }
}

pub async fn publish(
    cx: &TaskContext,
    id: VirtualPeerId,
    topic: Arc<str>,
    publications: Vec<Publication>,
) -> LeaderInput {
    let last = publications.last().map_or(0, |it| it.id);
    loop {
        match take(cx, id, &topic, TopicStep::Publish(publications.clone())).await {
            Some(is_heard) => return LeaderInput::Published { topic, last, is_heard },
            None => cx.sleep(RETRY_PAUSE).await,
        }
    }
}

/// Until there is something to log. The cursor of another leader is unknown here, so this subscribes anew.
pub async fn listen(
    cx: &TaskContext,
    id: VirtualPeerId,
    topic: Arc<str>,
    after: Option<Cursor>,
) -> LeaderInput {
    while let Some(cursor) = after
        && let Some(heard) = take::<NoticeBatch>(cx, id, &topic, TopicStep::Next(cursor)).await
    {
        if !heard.notices.is_empty() {
            return LeaderInput::Heard { topic, after, heard };
        }
    }
    loop {
        match take(cx, id, &topic, TopicStep::Subscribe).await {
            Some(heard) => return LeaderInput::Heard { topic, after, heard },
            None => cx.sleep(RETRY_PAUSE).await,
        }
    }
}

async fn take<T: DeserializeOwned>(
    cx: &TaskContext,
    owner: VirtualPeerId,
    topic: &Arc<str>,
    step: TopicStep,
) -> Option<T> {
    let (expected, request) =
        (cx.expect(None), TopicRequest { topic: topic.clone(), step, timeout: TIMEOUT });
    cx.emit(TaskAction::Topic { request_id: expected.request_id, owner, request });
    let TaskInput::Reply(reply) = expected.await else { return None };
    codec::decode(&reply.ok()?).ok()
}
