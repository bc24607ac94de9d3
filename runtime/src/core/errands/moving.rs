//! Telling virtual peers where to go, or to leave a peer, and waiting until they have. Their leaders do the moving.

use std::{sync::Arc, time::Duration};

use momonga_base::{Contact, PeerId, Zone, codec};
use momonga_migration::Candidate;

use super::{
    lifecycle,
    loading::{change, for_each_shard},
    port::{Ask, Delivery, Port},
    reports, survey,
};
use crate::{
    Destination, Drain, Error, ErrorCode, ServiceStatus, State,
    call::Operation,
    change::{Change, Placement},
    core::{Message, caller::Target},
    limits::DEFAULT_TIMEOUT,
    service::{Service, ShardReport, parse_zone},
};

const PATIENCE: Duration = Duration::from_secs(240);
const LOOK_INTERVAL: Duration = Duration::from_millis(100);

pub(super) async fn move_service(
    port: &Port,
    name: &str,
    shard: Option<u32>,
    to: &Destination,
) -> Result<ServiceStatus, Error> {
    let service = lifecycle::look_up(port, name).await?;
    if let Some(shard) = shard.filter(|shard| *shard >= service.deployment.shards) {
        return Err(Error::bad_request(format!(
            "{name:?} has no shard {shard}; use 0 to {}",
            service.shards() - 1
        )));
    }
    travel(port, &service, shard.map(|shard| shard as u16), resolve(port, &service, to).await?.into())
        .await?;
    Ok(reports::examine(port, &service).await)
}

/// Moves one shard, or all.
pub(super) async fn travel(
    port: &Port,
    service: &Arc<Service>,
    only: Option<u16>,
    placement: Arc<Placement>,
) -> Result<(), Error> {
    let deadline = port.now() + PATIENCE;
    let goes = |shard| only.is_none_or(|only| only == shard);
    let place = async |shard| match goes(shard) {
        true => change(port, service, shard, Change::Place(placement.clone())).await,
        false => Ok(()),
    };
    let arrive = async |shard| {
        while goes(shard) && !has_arrived(port, service, shard, &placement).await? {
            if port.now() > deadline {
                let detail = "the move is not done yet, and goes on; watch it with `momonga status`";
                return Err(Error::new(ErrorCode::Deadline, detail));
            }
            port.sleep(LOOK_INTERVAL).await;
        }
        Ok(())
    };
    let moved = async {
        for_each_shard(service, place).await?;
        for_each_shard(service, arrive).await
    };
    moved.await.map(drop).map_err(|error| error.in_doubt(true))
}

async fn has_arrived(
    port: &Port,
    service: &Arc<Service>,
    shard: u16,
    wanted: &Placement,
) -> Result<bool, Error> {
    let reply = port.call(Target::Shard(service.clone(), shard), Operation::Report, DEFAULT_TIMEOUT).await;
    let report = match reply {
        Err(error) if error.code() == ErrorCode::UnknownService => return Err(error),
        reply => reply.ok().and_then(|bytes| codec::decode::<ShardReport>(&bytes).ok()),
    };
    match report.and_then(|report| Some((report.placement?, report.state))) {
        Some(((placement, _), _)) if *placement != *wanted => {
            Err(Error::new(ErrorCode::Conflict, "it has been sent elsewhere since; see `momonga status`"))
        }
        Some(((_, is_there), state)) => Ok(is_there && state == State::Healthy),
        None => Ok(false),
    }
}

/// Repairs keep to a placement's zone, so one without enough peers is refused.
pub(super) async fn resolve(port: &Port, service: &Service, to: &Destination) -> Result<Placement, Error> {
    let (name, members) = (service.name(), service.size().ideal);
    let refuse = |cause: String| Error::bad_request(format!("{cause}; list the peers with `momonga peers`"));
    match to {
        Destination::Anywhere => Ok(Placement::default()),
        Destination::Zone(text) => {
            let zone = parse_zone(text)?;
            let count =
                survey::sample(port, &zone).await?.iter().filter(|peer| peer.vitals.is_some()).count();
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
                let found = find(port, text.trim()).await;
                let text = crate::actor::support::brief(text);
                peers.push(found.ok_or_else(|| {
                    refuse(format!("no peer with the id {text:?} answers, or it is being drained"))
                })?);
            }
            peers.sort_by_key(|peer| peer.id);
            peers.dedup_by_key(|peer| peer.id);
            let zone = Some(service.zone()).filter(|zone| peers.iter().all(|peer| zone.contains(&peer.zone)));
            Ok(Placement { zone: zone.unwrap_or_default(), peers, effect: None })
        }
    }
}

/// Without an id, it is this peer.
pub(super) async fn drain(port: &Port, id: Option<String>, is_draining: bool) -> Result<Drain, Error> {
    let id = id.unwrap_or_else(|| port.me().id.to_string());
    if let Some(to) = locate(port, id.trim()).await {
        let answer = port.expect(Some(DEFAULT_TIMEOUT));
        port.ask(Ask::Send { to, message: Message::Drain { ticket: answer.ticket, is_draining } });
        if let Delivery::Draining(progress) = answer.await {
            return Ok(progress);
        }
    }
    let id = crate::actor::support::brief(id);
    Err(Error::bad_request(format!(
        "no peer with the id {id:?} answers; list the peers with `momonga peers`"
    )))
}

async fn locate(port: &Port, id: &str) -> Option<Contact> {
    match PeerId(u64::from_str_radix(id, 16).ok()?) {
        id if id == port.me().id => Some(port.me()),
        id => survey::find(port, id).await,
    }
}

async fn find(port: &Port, id: &str) -> Option<Contact> {
    let contact = locate(port, id).await?;
    survey::sound(port, &[contact]).await.pop().filter(|peer| peer.vitals.is_some()).map(|peer| peer.contact)
}

/// The peers that a leader can move to: those that are `missing`, or if none are, some in the zone.
pub(super) async fn scout(port: &Port, zone: &Zone, missing: &[Contact]) -> Result<Vec<Candidate>, Error> {
    if missing.is_empty() {
        return survey::sample(port, zone).await;
    }
    let mut found = Vec::new();
    for peer in missing {
        found.extend(survey::locate(port, &peer.zone, peer.id).await?);
    }
    Ok(survey::sound(port, &found).await)
}
