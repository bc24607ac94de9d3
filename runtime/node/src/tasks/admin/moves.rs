//! Telling virtual peers where to go, or to leave a peer, and waiting until they have. Their leaders do the moving.

use std::{sync::Arc, time::Duration};

use momonga_base::{Contact, PeerId, Zone};
use momonga_migration::Candidate;
use momonga_model::{
    Destination, Drain, Error, ErrorCode, ServiceStatus, State,
    change::{Placement, ShardChange},
    deployment::parse_zone,
    error::ErrorExt,
    limits::DEFAULT_TIMEOUT,
    report::ShardReport,
    shard_map::ShardMap,
    shard_request::ShardOperation,
};

use super::{
    services,
    shards::{change, for_each_shard, until_unsplit},
    status,
};
use crate::{
    request::CallTarget,
    tasks::{
        action::{TaskAction, TaskInput},
        context::TaskContext,
        sampling,
    },
    wire::Message,
};

const PATIENCE: Duration = Duration::from_secs(240);
const LOOK_INTERVAL: Duration = Duration::from_millis(100);

pub async fn move_service(
    cx: &TaskContext,
    name: &str,
    shard: Option<u32>,
    to: &Destination,
) -> Result<ServiceStatus, Error> {
    let service = services::look_up(cx, name).await?;
    if let Some(shard) = shard.filter(|shard| *shard as usize >= service.shard_count()) {
        return Err(Error::bad_request(format!(
            "{name:?} has no shard {shard}; use 0 to {}",
            service.shard_count() - 1
        )));
    }
    let (only, mut shards) = (shard.map(|shard| shard as u16), status::shards_of(&service));
    shards.retain(|(_, shard)| only.is_none_or(|only| only == *shard));
    status::require_available(cx, &shards, "nothing was moved").await?;
    move_and_wait(cx, &service, only, resolve(cx, &service, only, to).await?.into()).await?;
    Ok(status::examine(cx, &service).await)
}

/// Moves one shard, or all.
pub async fn move_and_wait(
    cx: &TaskContext,
    service: &ShardMap,
    only: Option<u16>,
    placement: Arc<Placement>,
) -> Result<(), Error> {
    let deadline = cx.now() + PATIENCE;
    let goes = |shard| only.is_none_or(|only| only == shard);
    let place = |map: &ShardMap, shard| {
        let (map, placement) = (map.clone(), ShardChange::Place(placement.clone()));
        async move { change::<()>(cx, &map, shard, placement).await }
    };
    let arrive = async |map: &ShardMap, shard| {
        while goes(shard) && !has_arrived(cx, map, shard, &placement).await? {
            if cx.now() > deadline {
                let detail = "the move is not done yet, and goes on; watch it with `momonga status`";
                return Err(Error::new(ErrorCode::Deadline, detail));
            }
            cx.sleep(LOOK_INTERVAL).await;
        }
        Ok(())
    };
    let moved = async {
        let place_all = async |map: &ShardMap| for_each_shard(map, |shard| place(map, shard)).await;
        let map = match only {
            Some(shard) => place(service, shard).await.map(|()| service.clone())?,
            None => until_unsplit(cx, service.clone(), place_all).await?.0,
        };
        for_each_shard(&map, |shard| arrive(&map, shard)).await
    };
    moved.await.map(drop).map_err(|error| error.maybe_applied(true))
}

async fn has_arrived(
    cx: &TaskContext,
    service: &ShardMap,
    shard: u16,
    wanted: &Placement,
) -> Result<bool, Error> {
    let reply =
        cx.call(CallTarget::Shard(service.clone(), shard), ShardOperation::Report, DEFAULT_TIMEOUT).await;
    let report = match reply {
        Err(error) if error.code() == ErrorCode::UnknownService => return Err(error),
        reply => reply.ok().and_then(|bytes| ShardReport::decode(&bytes).ok()),
    };
    // From format 2 the placement says whether the members work, and a wrong clock need not hold up a move.
    let works = |report: &ShardReport| report.state == State::Healthy || report.code.is_some();
    match report.and_then(|report| Some((report.placement.clone()?, works(&report)))) {
        Some(((placement, _), _)) if *placement != *wanted => {
            Err(Error::new(ErrorCode::Conflict, "it has been sent elsewhere since; see `momonga status`"))
        }
        Some(((_, is_there), works)) => Ok(is_there && works),
        None => Ok(false),
    }
}

/// Repairs keep to a placement's zone, so one without enough peers is refused.
pub async fn resolve(
    cx: &TaskContext,
    service: &ShardMap,
    only: Option<u16>,
    to: &Destination,
) -> Result<Placement, Error> {
    let report = status::reports(cx, &[(service.clone(), only.unwrap_or(0))]).await.pop();
    let (name, members) = (service.name(), service.size(report.and_then(|it| it.splits.replicas)).ideal);
    let refuse = |cause: String| Error::bad_request(format!("{cause}; list the peers with `momonga peers`"));
    match to {
        Destination::Anywhere => Ok(Placement::default()),
        Destination::Zone(text) => {
            let zone = parse_zone(text)?;
            let count = sampling::sample(cx, &zone).await?.iter().filter(|peer| peer.stats.is_some()).count();
            if count < members {
                return Err(refuse(format!(
                    "{name:?} needs {members} peers, and {count} answer in the zone {text:?}, not counting any that are being drained"
                )));
            }
            Ok(Placement { zone, ..Placement::default() })
        }
        Destination::Peers(texts) => {
            if !(1..=members).contains(&texts.len()) {
                return Err(refuse(format!(
                    "{name:?} can go to 1 to {members} peers, and not to {}",
                    texts.len()
                )));
            }
            let mut peers = Vec::new();
            for text in texts {
                let found = find(cx, text.trim()).await;
                let text = momonga_model::method::brief(text);
                peers.push(found.ok_or_else(|| {
                    refuse(format!("no peer with the id {text:?} answers, or it is being drained"))
                })?);
            }
            peers.sort_by_key(|peer| peer.id);
            peers.dedup_by_key(|peer| peer.id);
            let zone = Some(service.zone()).filter(|zone| peers.iter().all(|peer| zone.contains(&peer.zone)));
            Ok(Placement { zone: zone.unwrap_or_default(), peers, effect: None })
        }
        _ => Err(Error::bad_request("this program does not know that destination")),
    }
}

/// Without an id, it is this peer.
pub async fn drain(cx: &TaskContext, id: Option<String>, is_draining: bool) -> Result<Drain, Error> {
    let id = id.unwrap_or_else(|| cx.me().id.to_string());
    if let Some(to) = locate(cx, id.trim()).await {
        let answer = cx.expect(Some(DEFAULT_TIMEOUT));
        cx.emit(TaskAction::Send {
            to,
            message: Message::Drain { request_id: answer.request_id, is_draining },
        });
        if let TaskInput::Draining(progress) = answer.await {
            return Ok(progress);
        }
    }
    let id = momonga_model::method::brief(id);
    Err(Error::bad_request(format!(
        "no peer with the id {id:?} answers; list the peers with `momonga peers`"
    )))
}

async fn locate(cx: &TaskContext, id: &str) -> Option<Contact> {
    match PeerId(u64::from_str_radix(id, 16).ok()?) {
        id if id == cx.me().id => Some(cx.me()),
        id => sampling::find(cx, id).await,
    }
}

async fn find(cx: &TaskContext, id: &str) -> Option<Contact> {
    let contact = locate(cx, id).await?;
    sampling::fetch_stats(cx, &[contact])
        .await
        .pop()
        .filter(|peer| peer.stats.is_some())
        .map(|peer| peer.contact)
}

/// The peers that a leader can move to: those that are `missing`, or if none are, some in the zone.
pub async fn find_move_targets(
    cx: &TaskContext,
    zone: &Zone,
    missing: &[Contact],
) -> Result<Vec<Candidate>, Error> {
    if missing.is_empty() {
        return sampling::sample(cx, zone).await;
    }
    let mut found = Vec::new();
    for peer in missing {
        found.extend(sampling::locate(cx, &peer.zone, peer.id).await?);
    }
    Ok(sampling::fetch_stats(cx, &found).await)
}
