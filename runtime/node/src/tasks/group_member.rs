//! A member's side of a failure group. See [`momonga_model::failure_group`].

use momonga_base::{Time, codec};
use momonga_model::{
    ErrorCode, Group, failure_group,
    failure_group::{GroupMember, GroupRequest, PATIENCE, PAUSE},
    group::GroupExt,
    job::LeaderInput,
    limits::DEFAULT_TIMEOUT,
    shard_request::{ShardLocation, ShardOperation},
};

use crate::{keys, router::pending::CallTarget, tasks::context::Port};

/// For the actors of one shard, until the group fails.
pub async fn attend(port: &Port, seat: GroupMember) -> LeaderInput {
    loop {
        match insist(port, GroupRequest::Join(seat.clone()), Some(port.now() + PATIENCE)).await {
            Some(true) => {}
            Some(false) => return LeaderInput::GroupEnded(seat.group),
            None => return LeaderInput::GroupLost(seat.group),
        }
        let began = port.now();
        hold(port, &seat).await;
        if port.now() - began < PAUSE {
            port.sleep(PAUSE).await;
        }
    }
}

pub async fn signal(port: &Port, group: Group) -> LeaderInput {
    insist(port, GroupRequest::Signal(group.clone()), None).await;
    LeaderInput::GroupEnded(group)
}

/// Keeps a tether to the host's leader. Ends if that cannot be laid, or snaps.
pub async fn hold(port: &Port, seat: &GroupMember) {
    let reply = port.call(target(seat.group.host()), ShardOperation::Locate, DEFAULT_TIMEOUT).await;
    if let Ok(Ok(ShardLocation { leader, zone, service, .. })) = reply.map(|bytes| codec::decode(&bytes)) {
        let host = service.virtual_peer(service.shard_of(seat.group.host().1));
        port.tie(keys::peer(&zone, leader), codec::encode(&(host, seat)).into()).await;
    }
}

/// Whether the group lives, if its host says so in time.
async fn insist(port: &Port, act: GroupRequest, deadline: Option<Time>) -> Option<bool> {
    while deadline.is_none_or(|deadline| port.now() < deadline) {
        let timeout = deadline.map_or(PATIENCE, |deadline| deadline - port.now());
        let reply = port.call(target(act.host()), ShardOperation::Group(act.clone().into()), timeout).await;
        match reply.and_then(|bytes| failure_group::decode_reply(&bytes)) {
            Ok(living) => return Some(living.is_some()),
            Err(error) if error.code() == ErrorCode::UnknownService => return Some(false),
            Err(_) => port.sleep(PAUSE).await,
        }
    }
    None
}

fn target((name, hash): (&str, u64)) -> CallTarget {
    CallTarget::Key { name: name.into(), hash }
}
