//! What operators ask for: each request is one task, run by the peer that was asked.

mod backup;
pub mod fork;
mod modules;
pub mod moves;
mod overview;
mod peers;
pub mod recovery;
mod replay;
pub mod scaling;
pub mod services;
mod shards;
pub mod splits;
mod status;
mod time;
mod upgrade;

use momonga_base::{Format, codec};
use momonga_model::{
    Deployed, Deployment, Error, ErrorCode,
    deployment::DeploymentExt,
    error::ErrorExt,
    kinds::KindTable,
    method::{Reply, to_json},
    protocol::AdminRequest,
    service::ServiceRecord,
    status::deployed,
};

use super::context::TaskContext;

/// Until the upgrade, a request of a later format could reach a program that closes its link on it.
pub fn check_format(request: &AdminRequest, folder: Format) -> Result<(), Error> {
    let lack = match request {
        _ if request.format() <= folder => return Ok(()),
        AdminRequest::Upgrade => return Ok(()),
        AdminRequest::AcceptReplay(_) => "no shard waits for its code",
        AdminRequest::ResetTime(_) => "time never goes back",
        _ => "no service is ordered, split or scaled",
    };
    let detail = format!("this network is in format {folder}, where {lack}; run `momonga upgrade` first");
    Err(Error::new(ErrorCode::UpgradeNeeded, detail))
}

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
            to_json(&recovery::recover(cx, kinds, &name, &confirmation, allow_empty).await?)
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
    })
}

async fn deploy(cx: &TaskContext, kinds: &KindTable, deployment: Deployment) -> Result<Deployed, Error> {
    let deployment = deployment.checked()?;
    let draft = ServiceRecord::draft(kinds.starting_version(&deployment)?, deployment);
    let (created, service) = services::create_or_find(cx, &draft).await?;
    services::check_same(&service, &draft.deployment)?;
    Ok(deployed(created, 0, status::examine(cx, &service).await))
}
