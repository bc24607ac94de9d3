//! Finds a few peers in each of the zones that lie furthest apart, and asks them how they are.

use std::{pin::Pin, time::Duration};

use momonga_base::{Contact, PeerId, Zone};
use momonga_migration::{Candidate, usual_round_trip};
use momonga_overlay::Range;

use super::port::{Ask, Delivery, Port, all};
use crate::{
    Error,
    core::{Message, keys},
};

/// Enough that the members of the largest virtual peer leave some to choose from. Zones share it.
const SAMPLE_SIZE: usize = 16;
const LEAST_PER_ZONE: usize = 3;
/// However large a zone is, it surveys all zones only as often as this many peers would.
const SURVEYORS_PER_ZONE: f64 = 32.0;
/// Allows for connecting to the other side of the world.
const ANSWER_TIMEOUT: Duration = Duration::from_millis(1500);

/// Of the peers in `scope`, in random order.
pub(super) async fn sample(port: &Port, scope: &Zone) -> Result<Vec<Candidate>, Error> {
    Ok(meet(port, gather(port, scope.clone(), SAMPLE_SIZE).await?).await)
}

/// A sample of this peer's own zone alone, or `None` if it is its turn to take one of all zones.
///
/// Those all pass the few peers at the zones' borders, and ask as much of a small zone as of a large one.
pub(super) async fn sample_nearby(port: &Port) -> Result<Option<Vec<Candidate>>, Error> {
    let peers = own_peers(port, &port.me().zone, SAMPLE_SIZE).await?;
    let [first, .., last] = &peers[..] else { return Ok(None) };
    // Ids are random, so the gap between two is about one over the size of the zone.
    let gap = last.id.0.wrapping_sub(first.id.0) as f64 / u64::MAX as f64 / (peers.len() - 1) as f64;
    if peers.len() < SAMPLE_SIZE || port.rng().f64() < gap * SURVEYORS_PER_ZONE {
        return Ok(None);
    }
    Ok(Some(meet(port, peers).await))
}

async fn meet(port: &Port, mut peers: Vec<Contact>) -> Vec<Candidate> {
    peers.sort_by_key(|peer| (peer.id, u64::MAX - peer.incarnation));
    peers.dedup_by_key(|peer| peer.id);
    port.rng().shuffle(&mut peers);
    let (mut sample, me) = (ask_all(port, &peers).await, port.me().id);
    sample.retain(|peer| peer.vitals.is_none_or(|vitals| !vitals.is_leaving));
    let usual = usual_round_trip(sample.iter().filter(|peer| peer.contact.id != me));
    sample.iter_mut().filter(|peer| peer.contact.id == me).for_each(|own| own.round_trip = usual);
    sample
}

/// A peer that is leaving counts as silent.
pub(super) async fn sound(port: &Port, peers: &[Contact]) -> Vec<Candidate> {
    let mut all = ask_all(port, peers).await;
    all.iter_mut().for_each(|peer| _ = peer.vitals.take_if(|vitals| vitals.is_leaving));
    all
}

async fn ask_all(port: &Port, peers: &[Contact]) -> Vec<Candidate> {
    let sound_one = async |peer: &Contact| {
        let mut candidate =
            Candidate { contact: peer.clone(), vitals: None, round_trip: Duration::ZERO, is_unlike: true };
        // The first round trip may include connecting.
        for _ in 0..2 {
            let (asked, answer) = (port.now(), port.expect(Some(ANSWER_TIMEOUT)));
            port.ask(Ask::Send { to: peer.clone(), message: Message::AskVitals { ticket: answer.ticket } });
            let Delivery::Vitals(vitals) = answer.await else {
                return Candidate { vitals: None, ..candidate };
            };
            (candidate.vitals, candidate.round_trip) = (Some(vitals), port.now() - asked);
            candidate.is_unlike = vitals.program != port.program();
        }
        candidate
    };
    all(peers.iter().map(sound_one)).await
}

/// A peer's present address.
pub(super) async fn locate(port: &Port, zone: &Zone, peer: PeerId) -> Result<Option<Contact>, Error> {
    Ok(port.scan(keys::only(keys::peer(zone, peer)), 1).await?.pop().map(|(_, contact)| contact))
}

/// The same without its zone, by looking in each.
pub(super) async fn find(port: &Port, peer: PeerId) -> Option<Contact> {
    let mut zones = vec![Zone::default()];
    while let Some(zone) = zones.pop() {
        if let Ok(Some(contact)) = locate(port, &zone, peer).await {
            return Some(contact);
        }
        zones.extend(inner_zones(port, &zone, usize::MAX).await);
    }
    None
}

type Gathering<'a> = Pin<Box<dyn Future<Output = Result<Vec<Contact>, Error>> + 'a>>;

/// Fails only if it has found nobody: one zone in trouble must not keep the others from serving.
fn gather(port: &Port, zone: Zone, budget: usize) -> Gathering<'_> {
    Box::pin(async move {
        let own = own_peers(port, &zone, budget.max(LEAST_PER_ZONE));
        let (own, inner) = tokio::join!(biased; own, inner_zones(port, &zone, budget));
        let branches = inner.len() + usize::from(own.as_ref().is_ok_and(|own| !own.is_empty()));
        let share = budget.div_ceil(branches.max(1));
        let further = all(inner.into_iter().map(|zone| gather(port, zone, share))).await;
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
async fn own_peers(port: &Port, zone: &Zone, count: usize) -> Result<Vec<Contact>, Error> {
    let point = port.rng().u64(1..);
    let mut found = port.scan(keys::peers(zone, point, u64::MAX), count).await?;
    if found.len() < count {
        found.extend(port.scan(keys::peers(zone, 0, point - 1), count - found.len()).await?);
    }
    Ok(found.into_iter().map(|(_, peer)| peer).collect())
}

/// One lookup for each. They follow this peer's own, so that where there are many, peers see different ones.
async fn inner_zones(port: &Port, zone: &Zone, most: usize) -> Vec<Zone> {
    let (depth, home, whole) = (zone.parts().count() + 1, port.me().zone, keys::inner_zones(zone));
    let stretches = if zone.contains(&home) && home != *zone {
        let turn = keys::end_of(&home.widened(depth));
        vec![Range { first: turn.clone(), last: whole.last }, Range { first: whole.first, last: turn }]
    } else {
        vec![whole]
    };
    let mut zones = Vec::new();
    for mut rest in stretches {
        while zones.len() < most
            && let Ok(Some((key, _))) = port.scan(rest.clone(), 1).await.map(|mut found| found.pop())
            && let inner = keys::decode(&key).0.widened(depth)
            && inner.parts().count() == depth
        {
            rest.first = keys::end_of(&inner);
            zones.push(inner);
        }
    }
    zones
}
