//! What operators ask for: each request is one task, run by the peer that was asked.

mod backup;
pub mod fork;
mod indexes;
mod inspect;
mod modules;
pub mod moves;
mod overview;
mod peers;
pub mod recovery;
mod replay;
pub mod scaling;
pub mod services;
pub mod shards;
pub mod splits;
mod status;
mod time;
mod upgrade;

use momonga_base::codec;
use momonga_model::{
    Deployed, Deployment, Error,
    deployment::DeploymentExt,
    kinds::KindTable,
    method::{Reply, to_json},
    protocol::AdminRequest,
    service::ServiceRecord,
    status::deployed,
    suffixes,
};

use super::context::TaskContext;

pub async fn run(cx: &TaskContext, kinds: &KindTable, request: AdminRequest) -> Reply {
    Ok(match request {
        AdminRequest::Deploy(deployment) => to_json(&deploy(cx, kinds, deployment).await?),
        AdminRequest::DeployModule(deployment) => to_json(&modules::deploy_module(cx, deployment).await?),
        AdminRequest::Move { name, shard, to } => to_json(&moves::move_service(cx, &name, shard, &to).await?),
        AdminRequest::Fork { name, copy } => {
            let (source, key) = (services::look_up(cx, &name).await?, cx.rng().u128(..));
            let copy = fork::fork(cx, kinds, &source, &copy, key).await?;
            to_json(&status::examine(cx, &copy).await)
        }
        AdminRequest::Drain { peer, is_draining } => to_json(&moves::drain(cx, peer, is_draining).await?),
        AdminRequest::Backup(step) => backup::take(cx, kinds, step).await?,
        AdminRequest::PlanRecovery(name) => to_json(&recovery::plan(cx, &name).await?),
        AdminRequest::Recover { name, confirmation, allow_empty } => {
            let are_suffixes = name.starts_with(suffixes::NAME_PREFIX);
            // Their shards close when they are recovered, and the removal then finishes whatever crashes.
            let removed = if are_suffixes { Some(services::begin_removal(cx, &name).await?) } else { None };
            let status = recovery::recover(cx, kinds, &name, &confirmation, allow_empty).await?;
            if let Some(map) = removed {
                services::finish_removal(cx, map).await?;
            }
            to_json(&status)
        }
        AdminRequest::Overview { traced } => codec::encode(&overview::gather(cx, traced).await).into(),
        AdminRequest::Remove(name) => to_json(&services::remove(cx, &name).await?),
        AdminRequest::Status(name) => to_json(&status::status(cx, &name).await?),
        AdminRequest::Services { after } => to_json(&status::services(cx, after).await?),
        AdminRequest::Peers { after } => to_json(&peers::list(cx, after).await?),
        AdminRequest::Scale { name, shards, replicas } => {
            to_json(&scaling::scale(cx, &name, shards, replicas).await?)
        }
        AdminRequest::Upgrade => to_json(&upgrade::upgrade(cx).await?),
        AdminRequest::AcceptReplay(name) => to_json(&replay::accept(cx, &name).await?),
        AdminRequest::ResetTime(name) => to_json(&time::reset(cx, &name).await?),
        AdminRequest::AddIndex { service, index } => to_json(&indexes::add(cx, &service, index).await?),
        AdminRequest::DropIndex { service, name } => to_json(&indexes::remove(cx, &service, &name).await?),
        AdminRequest::Indexes(name) => to_json(&indexes::list(cx, &name).await?),
        AdminRequest::Inspect { service, key } => inspect::actor(cx, &service, key).await?,
        AdminRequest::SetState { service, key, state } => {
            to_json(&inspect::set_state(cx, &service, key, state).await?)
        }
        AdminRequest::Failures(name) => to_json(&inspect::failures(cx, &name).await?),
    })
}

async fn deploy(cx: &TaskContext, kinds: &KindTable, deployment: Deployment) -> Result<Deployed, Error> {
    let deployment = deployment.checked()?;
    let draft = ServiceRecord::draft(kinds.starting_version(&deployment)?, deployment);
    let (created, service) = services::create_or_find(cx, &draft).await?;
    services::check_same(&service, &draft.deployment)?;
    Ok(deployed(created, 0, status::examine(cx, &service).await))
}
