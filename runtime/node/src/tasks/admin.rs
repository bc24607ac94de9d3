//! Administrative requests.

pub mod backup;
pub mod fork;
pub mod modules;
pub mod moves;
pub mod overview;
pub mod recovery;
pub mod services;
pub mod status;

use momonga_base::codec;
use momonga_model::{
    deployment::DeploymentExt,
    kinds::KindTable,
    method::{Reply, to_json},
    protocol::AdminRequest,
    service::ServiceRecord,
    status::deployed,
};

use super::context::Port;

pub async fn run(port: &Port, kinds: &KindTable, request: AdminRequest) -> Reply {
    Ok(match request {
        AdminRequest::Deploy(deployment) => {
            let deployment = deployment.checked()?;
            let draft = ServiceRecord::draft(kinds.starting_version(&deployment)?, deployment);
            let (created, service) = services::establish(port, &draft).await?;
            services::check_same(&service, &draft.deployment)?;
            to_json(&deployed(created, 0, status::examine(port, &service).await))
        }
        AdminRequest::DeployModule(deployment) => to_json(&modules::deploy_module(port, deployment).await?),
        AdminRequest::Move { name, shard, to } => {
            to_json(&moves::move_service(port, &name, shard, &to).await?)
        }
        AdminRequest::Fork { name, copy } => {
            let (source, key) = (services::look_up(port, &name).await?, port.rng().u128(..));
            let copy = fork::fork(port, kinds, &source, &copy, key).await?;
            to_json(&status::examine(port, &copy).await)
        }
        AdminRequest::Drain { peer, is_draining } => to_json(&moves::drain(port, peer, is_draining).await?),
        AdminRequest::Backup(step) => backup::take(port, kinds, step).await?,
        AdminRequest::PlanRecovery(name) => to_json(&recovery::plan(port, &name).await?),
        AdminRequest::Recover { name, confirmation, allow_empty } => {
            to_json(&recovery::recover(port, kinds, &name, &confirmation, allow_empty).await?)
        }
        AdminRequest::Overview { traced } => codec::encode(&overview::gather(port, traced).await).into(),
        AdminRequest::Remove(name) => to_json(&services::remove(port, &name).await?),
        AdminRequest::Status(name) => to_json(&status::status(port, &name).await?),
        AdminRequest::Services { after } => to_json(&status::services(port, after).await?),
        AdminRequest::Peers { after } => to_json(&status::peers(port, after).await?),
    })
}
