//! Finds candidates for members, although no peer knows all the others.
//!
//! A *sample* has a few peers from each of the zones that lie furthest apart, with what each says of its load.

use std::{pin::Pin, time::Duration};

use futures_util::future::join;
use momonga_base::{Contact, PeerId, Zone};
use momonga_migration::{Candidate, usual_round_trip};
use momonga_model::Error;
use momonga_overlay::NameRange;

use super::{
    action::{TaskAction, TaskInput},
    context::{TaskContext, all},
};
use crate::{keys, wire::Message};

/// Enough that the members of the largest virtual peer leave some to choose from. Zones share it.
const SAMPLE_SIZE: usize = 16;
const LEAST_PER_ZONE: usize = 3;
/// However large a zone is, it samples all zones only as often as this many peers would.
const SAMPLERS_PER_ZONE: f64 = 32.0;
/// Allows for connecting to the other side of the world.
const ANSWER_TIMEOUT: Duration = Duration::from_millis(1500);

/// Of the peers in `scope`, in random order.
pub async fn sample(cx: &TaskContext, scope: &Zone) -> Result<Vec<Candidate>, Error> {
    Ok(into_sample(cx, gather(cx, scope.clone(), SAMPLE_SIZE).await?).await)
}

/// A sample of this peer's own zone alone, or `None` if it is its turn to take one of all zones.
///
/// Those all pass the few peers at the zones' borders, and ask as much of a small zone as of a large one.
pub async fn sample_nearby(cx: &TaskContext) -> Result<Option<Vec<Candidate>>, Error> {
    let peers = own_peers(cx, &cx.me().zone, SAMPLE_SIZE).await?;
    let [first, .., last] = &peers[..] else { return Ok(None) };
    // Ids are random, so the gap between two is about one over the size of the zone.
    let gap = last.id.0.wrapping_sub(first.id.0) as f64 / u64::MAX as f64 / (peers.len() - 1) as f64;
    if peers.len() < SAMPLE_SIZE || cx.rng().f64() < gap * SAMPLERS_PER_ZONE {
        return Ok(None);
    }
    Ok(Some(into_sample(cx, peers).await))
}

async fn into_sample(cx: &TaskContext, mut peers: Vec<Contact>) -> Vec<Candidate> {
    peers.sort_by_key(|peer| (peer.id, u64::MAX - peer.incarnation));
    peers.dedup_by_key(|peer| peer.id);
    cx.rng().shuffle(&mut peers);
    let (mut sample, me) = (ask_all(cx, &peers).await, cx.me().id);
    sample.retain(|peer| peer.stats.is_none_or(|stats| !stats.is_leaving));
    let usual = usual_round_trip(sample.iter().filter(|peer| peer.contact.id != me));
    sample.iter_mut().filter(|peer| peer.contact.id == me).for_each(|own| own.round_trip = usual);
    sample
}

/// A peer that is leaving counts as silent.
pub async fn fetch_stats(cx: &TaskContext, peers: &[Contact]) -> Vec<Candidate> {
    let mut all = ask_all(cx, peers).await;
    all.iter_mut().for_each(|peer| _ = peer.stats.take_if(|stats| stats.is_leaving));
    all
}

async fn ask_all(cx: &TaskContext, peers: &[Contact]) -> Vec<Candidate> {
    let ask_one = async |peer: &Contact| {
        let mut candidate =
            Candidate { contact: peer.clone(), stats: None, round_trip: Duration::ZERO, is_unlike: true };
        // The first round trip may include connecting.
        for _ in 0..2 {
            let (asked, answer) = (cx.now(), cx.expect(Some(ANSWER_TIMEOUT)));
            cx.emit(TaskAction::Send {
                to: peer.clone(),
                message: Message::AskStats { request_id: answer.request_id },
            });
            let TaskInput::Stats(stats, _) = answer.await else {
                return Candidate { stats: None, ..candidate };
            };
            (candidate.stats, candidate.round_trip) = (Some(stats), cx.now() - asked);
            candidate.is_unlike = stats.program != cx.program();
        }
        candidate
    };
    all(peers.iter().map(ask_one)).await
}

/// A peer's present address.
pub async fn locate(cx: &TaskContext, zone: &Zone, peer: PeerId) -> Result<Option<Contact>, Error> {
    Ok(cx.scan(keys::only(keys::peer(zone, peer)), 1).await?.pop().map(|(_, contact)| contact))
}

/// The same without its zone, by looking in each.
pub async fn find(cx: &TaskContext, peer: PeerId) -> Option<Contact> {
    let mut zones = vec![Zone::default()];
    while let Some(zone) = zones.pop() {
        if let Ok(Some(contact)) = locate(cx, &zone, peer).await {
            return Some(contact);
        }
        zones.extend(inner_zones(cx, &zone, usize::MAX).await);
    }
    None
}

type PeersFuture<'a> = Pin<Box<dyn Future<Output = Result<Vec<Contact>, Error>> + 'a>>;

/// Fails only if it has found nobody: one zone in trouble must not keep the others from serving.
fn gather(cx: &TaskContext, zone: Zone, budget: usize) -> PeersFuture<'_> {
    Box::pin(async move {
        let own = own_peers(cx, &zone, budget.max(LEAST_PER_ZONE));
        let (own, inner) = join(own, inner_zones(cx, &zone, budget)).await;
        let branches = inner.len() + usize::from(own.as_ref().is_ok_and(|own| !own.is_empty()));
        let share = budget.div_ceil(branches.max(1));
        let further = all(inner.into_iter().map(|zone| gather(cx, zone, share))).await;
        let mut peers: Vec<_> = further.into_iter().flatten().flatten().collect();
        match own {
            Ok(own) => peers.extend(own.into_iter().take(share.max(LEAST_PER_ZONE))),
            Err(error) if peers.is_empty() => return Err(error),
            Err(_) => {}
        }
        Ok(peers)
    })
}

/// Those that follow a random point. Peer ids are random, so this is a fair sample.
async fn own_peers(cx: &TaskContext, zone: &Zone, count: usize) -> Result<Vec<Contact>, Error> {
    let point = cx.rng().u64(1..);
    let mut found = cx.scan(keys::peers(zone, point, u64::MAX), count).await?;
    if found.len() < count {
        found.extend(cx.scan(keys::peers(zone, 0, point - 1), count - found.len()).await?);
    }
    Ok(found.into_iter().map(|(_, peer)| peer).collect())
}

/// One lookup for each. They follow this peer's own, so that where there are many, peers see different ones.
async fn inner_zones(cx: &TaskContext, zone: &Zone, most: usize) -> Vec<Zone> {
    let (depth, home, whole) = (zone.parts().count() + 1, cx.me().zone, keys::inner_zones(zone));
    let stretches = if zone.contains(&home) && home != *zone {
        let turn = keys::end_of(&home.widened(depth));
        vec![
            NameRange { first: turn.clone(), last: whole.last },
            NameRange { first: whole.first, last: turn },
        ]
    } else {
        vec![whole]
    };
    let mut zones = Vec::new();
    for mut rest in stretches {
        while zones.len() < most
            && let Ok(Some((key, _))) = cx.scan(rest.clone(), 1).await.map(|mut found| found.pop())
            && let inner = keys::decode(&key).0.widened(depth)
            && inner.parts().count() == depth
        {
            rest.first = keys::end_of(&inner);
            zones.push(inner);
        }
    }
    zones
}
