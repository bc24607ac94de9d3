//! A member's side of a failure group. See [`crate::seat`].

use momonga_base::{Time, codec};

use super::port::Port;
use crate::{
    ErrorCode, Group,
    call::{Located, Operation},
    core::{caller::Target, keys},
    limits::DEFAULT_TIMEOUT,
    mail::Input,
    seat::{self, Act, PATIENCE, PAUSE, Seat},
};

/// For the actors of one shard, until the group fails.
pub(super) async fn attend(port: &Port, seat: Seat) -> Input {
    loop {
        match insist(port, Act::Join(seat.clone()), Some(port.now() + PATIENCE)).await {
            Some(true) => {}
            Some(false) => return Input::GroupEnded(seat.group),
            None => return Input::GroupLost(seat.group),
        }
        let began = port.now();
        hold(port, &seat).await;
        if port.now() - began < PAUSE {
            port.sleep(PAUSE).await;
        }
    }
}

pub(super) async fn signal(port: &Port, group: Group) -> Input {
    insist(port, Act::Signal(group.clone()), None).await;
    Input::GroupEnded(group)
}

/// Keeps a tether to the host's leader. Ends if that cannot be laid, or snaps.
pub(super) async fn hold(port: &Port, seat: &Seat) {
    let reply = port.call(target(seat.group.host()), Operation::Locate, DEFAULT_TIMEOUT).await;
    if let Ok(Ok(Located { leader, zone, service, .. })) = reply.map(|bytes| codec::decode(&bytes)) {
        let host = service.virtual_peer(service.shard_of(seat.group.host().1));
        port.tie(keys::peer(&zone, leader), codec::encode(&(host, seat)).into()).await;
    }
}

/// Whether the group lives, if its host says so in time.
async fn insist(port: &Port, act: Act, deadline: Option<Time>) -> Option<bool> {
    while deadline.is_none_or(|deadline| port.now() < deadline) {
        let timeout = deadline.map_or(PATIENCE, |deadline| deadline - port.now());
        let reply = port.call(target(act.host()), Operation::Group(act.clone().into()), timeout).await;
        match reply.and_then(|bytes| seat::decode_reply(&bytes)) {
            Ok(living) => return Some(living.is_some()),
            Err(error) if error.code() == ErrorCode::UnknownService => return Some(false),
            Err(_) => port.sleep(PAUSE).await,
        }
    }
    None
}

fn target((name, hash): (&str, u64)) -> Target {
    Target::Key { name: name.into(), hash }
}
