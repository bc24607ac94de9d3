//! The routes that list, deploy, scale, move, fork, recover and remove services.

use axum::{body::Body, http::StatusCode, response::IntoResponse};
use momonga_model::{
    Deployed, Deployment, Destination, Error, ModuleDeployment,
    error::ErrorExt,
    limits,
    limits::MAX_MODULE_BYTES,
    method::to_json,
    protocol::{AdminRequest, ClientRequest},
};
use serde::Deserialize;

use crate::gateway::{
    access::Access,
    body::{parse, read},
    handler::{Admitted, HttpResult, InPath, InQuery, Paging, ask_admin, json},
};

pub(super) async fn list(access: Admitted, paging: InQuery<Paging>) -> HttpResult {
    ask_admin(&access, AdminRequest::Services { after: paging?.0.cursor }).await
}

pub(super) async fn status(access: Admitted, name: InPath<String>) -> HttpResult {
    ask_admin(&access, AdminRequest::Status(name?.0)).await
}

pub(super) async fn remove(access: Admitted, name: InPath<String>) -> HttpResult {
    ask_admin(&access, AdminRequest::Remove(name?.0)).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}

// Here and below, `expecting` is part of the error that a client gets for a body of another shape.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "struct Wanted")]
struct DeployBody {
    actor: String,
    replicas: Option<u32>,
    shards: Option<u32>,
    zone: Option<String>,
    ordered: Option<bool>,
    split_at: Option<u64>,
}

pub(super) async fn deploy(access: Admitted, name: InPath<String>, body: Body) -> HttpResult {
    let wanted: DeployBody = parse(&access, body, "a service", r#"{"actor": "counter"}"#).await?;
    let mut deployment = Deployment::new(name?.0, wanted.actor);
    deployment.zone = wanted.zone;
    deployment.replicas = wanted.replicas.unwrap_or(deployment.replicas);
    deployment.shards = wanted.shards.unwrap_or(deployment.shards);
    (deployment.ordered, deployment.split_at) =
        (wanted.ordered.unwrap_or(false), wanted.split_at.unwrap_or(0));
    deployed(&access, AdminRequest::Deploy(deployment)).await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct ModuleOptions {
    replicas: Option<u32>,
    shards: Option<u32>,
    zone: Option<String>,
    #[serde(default)]
    interrupt: bool,
    #[serde(default)]
    allow_fork: bool,
    #[serde(default)]
    ordered: bool,
    #[serde(default)]
    split_at: u64,
}

pub(super) async fn deploy_module(
    access: Admitted,
    name: InPath<String>,
    options: InQuery<ModuleOptions>,
    body: Body,
) -> HttpResult {
    // Whoever may not deploy gets no room for a module, and hears only that it may not.
    let module = read(&access, body, if access.grant.is_admin() { MAX_MODULE_BYTES } else { 0 }).await?;
    if access.grant.is_admin() {
        limits::check_module_size(module.as_ref().map_or(usize::MAX, |module| module.len()))?;
    }
    let ModuleOptions { replicas, shards, zone, interrupt, allow_fork, ordered, split_at } = options?.0;
    let (name, module) = (name?.0, module.unwrap_or_default());
    let mut deployment = ModuleDeployment::new(name, module);
    (deployment.replicas, deployment.shards, deployment.zone) = (replicas, shards, zone);
    (deployment.interrupt, deployment.allow_fork) = (interrupt, allow_fork);
    (deployment.ordered, deployment.split_at) = (ordered, split_at);
    deployed(&access, AdminRequest::DeployModule(deployment)).await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object")]
struct ScaleBody {
    shards: Option<u32>,
    replicas: Option<u32>,
}

pub(super) async fn scale(access: Admitted, name: InPath<String>, body: Body) -> HttpResult {
    let ScaleBody { shards, replicas } =
        parse(&access, body, "a scaling", r#"{"shards": 8, "replicas": 5}"#).await?;
    ask_admin(&access, AdminRequest::Scale { name: name?.0, shards, replicas }).await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "struct Move")]
struct MoveBody {
    to: Destination,
    shard: Option<u32>,
}

pub(super) async fn move_service(access: Admitted, name: InPath<String>, body: Body) -> HttpResult {
    let MoveBody { to, shard } = parse(&access, body, "a move", r#"{"to": {"zone": "eu"}}"#).await?;
    ask_admin(&access, AdminRequest::Move { name: name?.0, shard, to }).await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "struct Fork")]
struct ForkBody {
    name: String,
}

pub(super) async fn fork(access: Admitted, name: InPath<String>, body: Body) -> HttpResult {
    let ForkBody { name: copy } = parse(&access, body, "a fork", r#"{"name": "copy"}"#).await?;
    Ok(json(
        StatusCode::CREATED,
        access.ask(ClientRequest::Admin(AdminRequest::Fork { name: name?.0, copy })).await?,
    ))
}

pub(super) async fn plan_recovery(access: Admitted, name: InPath<String>) -> HttpResult {
    ask_admin(&access, AdminRequest::PlanRecovery(name?.0)).await
}

#[derive(Deserialize)]
#[serde(expecting = "struct Confirmed")]
struct RecoverBody {
    confirmation: String,
    #[serde(default)]
    allow_empty: bool,
}

pub(super) async fn recover(access: Admitted, name: InPath<String>, body: Body) -> HttpResult {
    let example = r#"{"confirmation": "…"}, with that of the plan which GET returns"#;
    let RecoverBody { confirmation, allow_empty } = parse(&access, body, "a recovery", example).await?;
    ask_admin(&access, AdminRequest::Recover { name: name?.0, confirmation, allow_empty }).await
}

pub(super) async fn accept_replay(access: Admitted, name: InPath<String>) -> HttpResult {
    ask_admin(&access, AdminRequest::AcceptReplay(name?.0)).await
}

pub(super) async fn reset_time(access: Admitted, name: InPath<String>) -> HttpResult {
    ask_admin(&access, AdminRequest::ResetTime(name?.0)).await
}

async fn deployed(access: &Access, request: AdminRequest) -> HttpResult {
    let reply = access.ask(ClientRequest::Admin(request)).await?;
    let Deployed { created, interrupted, status, .. } =
        serde_json::from_slice(&reply).map_err(Error::bad_reply)?;
    let mut status = serde_json::to_value(status).map_err(Error::bad_reply)?;
    if interrupted > 0 {
        status["interrupted"] = interrupted.into();
    }
    Ok(json(if created { StatusCode::CREATED } else { StatusCode::OK }, to_json(&status)))
}
