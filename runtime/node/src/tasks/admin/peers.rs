//! Lists the peers, and asks them which programs they run.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use momonga_base::Contact;
use momonga_migration::PeerStats;
use momonga_model::{
    Error, ErrorCode, Page, PeerInfo,
    error::ErrorExt,
    limits,
    limits::{DEFAULT_TIMEOUT, MAX_PAGE},
    page::page,
    program::Program,
    status::peer_info,
};
use momonga_overlay::NameRange;

use crate::{
    keys,
    tasks::{
        action::{TaskAction, TaskInput},
        context::{TaskContext, all},
    },
    wire::Message,
};

/// A scan takes a hop for each key. So a page of peers is made of short ones, and ends early on slow links.
const KEYS_PER_SCAN: usize = 25;
const PAGE_PATIENCE: Duration = Duration::from_secs(3);
/// All that a dead peer adds to the time of a page. It allows for making a link each way, across the world.
const LISTING_TIMEOUT: Duration = Duration::from_secs(2);

pub async fn list(cx: &TaskContext, after: Option<String>) -> Result<Page<PeerInfo>, Error> {
    let Page { items, next, .. } = contacts(cx, after).await?;
    let describe = async |peer| {
        let (stats, program) = ask_stats(cx, peer, LISTING_TIMEOUT).await.unzip();
        let mut info = peer_info(peer, program.flatten().as_deref());
        info.draining = stats.is_some_and(|stats| stats.is_leaving);
        info
    };
    Ok(page(all(items.iter().map(describe)).await, next))
}

/// The cursor is the place in the overlay to go on from.
pub async fn contacts(cx: &TaskContext, after: Option<String>) -> Result<Page<Contact>, Error> {
    let last = keys::everybody().last;
    let is_valid = |place: &Vec<u8>| (1..=limits::MAX_NAME_BYTES).contains(&place.len()) && *place < last;
    let mut first: Bytes = match after.map(|cursor| hex::decode(cursor.trim()).ok().filter(is_valid)) {
        None => Bytes::new(),
        Some(Some(place)) => place.into(),
        Some(None) => {
            return Err(Error::bad_request("the cursor is malformed; pass the `next` of the page before"));
        }
    };
    let (mut items, began) = (Vec::new(), cx.now());
    while items.len() < MAX_PAGE && cx.now() - began < PAGE_PATIENCE {
        let limit = KEYS_PER_SCAN.min(MAX_PAGE - items.len());
        let found = cx.scan(NameRange { first, last: last.clone() }, limit).await?;
        let peers = found.iter().filter(|(key, _)| keys::decode(key).1);
        items.extend(peers.map(|(_, contact)| contact.clone()));
        let Some((key, _)) = found.get(limit - 1) else { return Ok(page(items, None)) };
        first = match keys::decode(key) {
            (_, true) => [key, &[0][..]].concat().into(),
            (zone, false) => keys::end_of(&zone),
        };
    }
    Ok(page(items, Some(hex::encode(&first))))
}

/// `None` if the peer stays silent. The question is one that every release answers.
pub async fn ask_program(cx: &TaskContext, peer: &Contact, timeout: Duration) -> Option<Arc<Program>> {
    ask_stats(cx, peer, timeout).await?.1
}

async fn ask_stats(
    cx: &TaskContext,
    peer: &Contact,
    timeout: Duration,
) -> Option<(PeerStats, Option<Arc<Program>>)> {
    let answer = cx.expect(Some(timeout));
    let message = Message::AskStats { request_id: answer.request_id };
    cx.emit(TaskAction::Send { to: peer.clone(), message });
    match answer.await {
        TaskInput::Stats(stats, program) => Some((stats, program)),
        _ => None,
    }
}

pub async fn own_program(cx: &TaskContext) -> Result<Arc<Program>, Error> {
    let program = ask_program(cx, &cx.me(), DEFAULT_TIMEOUT).await;
    program.ok_or_else(|| {
        Error::new(
            ErrorCode::Overloaded,
            "this peer's log does not sync; check its disk, or use another peer",
        )
    })
}
