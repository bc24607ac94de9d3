//! Gathers what the dashboard shows. It goes from neighbour to neighbour, and so works without a directory or a whole
//! ring.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures_util::future::join3;
use momonga_base::{PeerId, Zone};
use momonga_model::{service::ServiceRecord, shard_map::Children, view::Overview};

use super::status;
use crate::{
    keys,
    tasks::{
        action::{TaskAction, TaskInput},
        context::{TaskContext, all},
    },
    wire::Message,
};

const MAX_PEERS: usize = 128;
const MAX_LISTED: usize = 10_000;
const MAX_BYTES: usize = 32 << 20;
const ANSWER_TIMEOUT: Duration = Duration::from_millis(800);

/// `traced` is a service's name and a hash, to look up the shard for.
pub async fn gather(cx: &TaskContext, traced: Option<(String, u64)>) -> Overview {
    let (overview, route, listed) = join3(crawl(cx), trace(cx, traced), list(cx)).await;
    Overview { route, listed, ..overview }
}

/// Only the directory knows of a service whose members are all silent.
async fn list(cx: &TaskContext) -> Option<Vec<(Arc<ServiceRecord>, Children)>> {
    let (mut services, mut after) = (Vec::new(), None);
    loop {
        let page = status::owners(cx, after, ANSWER_TIMEOUT).await.ok()?;
        services.extend(
            page.items
                .into_iter()
                .filter(|owner| !owner.removing)
                .map(|owner| (owner.service, owner.scaling.children)),
        );
        after = page.next;
        if after.is_none() || services.len() >= MAX_LISTED {
            return Some(services);
        }
    }
}

async fn crawl(cx: &TaskContext) -> Overview {
    let mut overview = Overview { peers: Vec::new(), is_partial: false, route: Vec::new(), listed: None };
    let (mut next, mut silent, mut bytes) = (BTreeMap::from([(cx.me().id, cx.me())]), BTreeMap::new(), 0);
    while !next.is_empty() {
        let room = if bytes < MAX_BYTES { MAX_PEERS - overview.peers.len() } else { 0 };
        overview.is_partial |= next.len() > room;
        let answers = all(std::mem::take(&mut next).into_values().take(room).map(async |to| {
            let answer = cx.expect(Some(ANSWER_TIMEOUT));
            cx.emit(TaskAction::Send {
                to: to.clone(),
                message: Message::AskView { request_id: answer.request_id },
            });
            (to, answer.await)
        }));
        for (peer, answer) in answers.await {
            let TaskInput::View(reply) = answer else {
                overview.peers.push((peer, None));
                continue;
            };
            next.extend(reply.live.into_iter().map(|it| (it.id, it)));
            silent.extend(reply.silent.into_iter().map(|it| (it.id, it)));
            bytes += reply.view.len();
            overview.is_partial |= bytes > MAX_BYTES;
            overview.peers.extend((bytes <= MAX_BYTES).then_some((peer, Some(reply.view))));
        }
        overview.peers.iter().for_each(|(peer, _)| _ = (next.remove(&peer.id), silent.remove(&peer.id)));
    }
    overview.peers.extend(silent.into_values().take(MAX_PEERS).map(|peer| (peer, None)));
    overview
}

async fn trace(cx: &TaskContext, traced: Option<(String, u64)>) -> Vec<PeerId> {
    let Some((name, hash)) = traced else { return Vec::new() };
    let answer = cx.expect(Some(ANSWER_TIMEOUT));
    cx.emit(TaskAction::Trace {
        request_id: answer.request_id,
        range: keys::shards_from(&Zone::default(), &name, hash),
    });
    let TaskInput::Keys(keys, mut route) = answer.await else { return Vec::new() };
    route.extend(keys.first().map(|(_, holder)| holder.id));
    route.dedup();
    if keys.is_empty() { Vec::new() } else { route }
}
