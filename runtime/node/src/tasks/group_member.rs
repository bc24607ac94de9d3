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

use super::context::TaskContext;
use crate::{keys, request::CallTarget};

/// For the actors of one shard, until the group fails.
pub async fn stay_joined(cx: &TaskContext, member: GroupMember) -> LeaderInput {
    loop {
        match ask_host(cx, GroupRequest::Join(member.clone()), Some(cx.now() + PATIENCE)).await {
            Some(true) => {}
            Some(false) => return LeaderInput::GroupEnded(member.group),
            None => return LeaderInput::GroupLost(member.group),
        }
        let began = cx.now();
        hold(cx, &member).await;
        if cx.now() - began < PAUSE {
            cx.sleep(PAUSE).await;
        }
    }
}

pub async fn signal(cx: &TaskContext, group: Group) -> LeaderInput {
    ask_host(cx, GroupRequest::Signal(group.clone()), None).await;
    LeaderInput::GroupEnded(group)
}

/// Keeps a liveness path to the host's leader. Ends if that cannot be opened, or breaks.
pub async fn hold(cx: &TaskContext, member: &GroupMember) {
    let key = failure_group::shard_key(&member.group);
    let reply =
        cx.call(target(member.group.host()), ShardOperation::LocateKey(key.into()), DEFAULT_TIMEOUT).await;
    if let Ok(Ok(location)) = reply.map(|bytes| ShardLocation::decode(&bytes)) {
        let host = location.service.virtual_peer(location.shard_for(key).0);
        cx.hold_path(keys::peer(&location.zone, location.leader), codec::encode(&(host, member)).into())
            .await;
    }
}

/// Whether the group lives, if its host says so in time.
async fn ask_host(cx: &TaskContext, request: GroupRequest, deadline: Option<Time>) -> Option<bool> {
    while deadline.is_none_or(|deadline| cx.now() < deadline) {
        let timeout = deadline.map_or(PATIENCE, |deadline| deadline - cx.now());
        let reply =
            cx.call(target(request.host()), ShardOperation::Group(request.clone().into()), timeout).await;
        match reply.and_then(|bytes| failure_group::decode_reply(&bytes)) {
            Ok(living) => return Some(living.is_some()),
            Err(error) if error.code() == ErrorCode::UnknownService => return Some(false),
            Err(_) => cx.sleep(PAUSE).await,
        }
    }
    None
}

fn target((name, hash): (&str, u64)) -> CallTarget {
    CallTarget::Key { name: name.into(), hash }
}
