//! The routes that list, deploy, move, fork, recover and remove services.

use axum::{body::Body, http::StatusCode, response::IntoResponse};
use momonga_model::{
    Deployed, Deployment, Destination, Error, ModuleDeployment,
    error::ErrorExt,
    limits,
    limits::MAX_MODULE_BYTES,
    method::to_json,
    protocol::{AdminRequest, ClientRequest},
};
use serde::{Deserialize, de::DeserializeOwned};

use crate::gateway::{Admitted, Answer, InPath, InQuery, Paging, Session, json, read, read_json};

pub(super) async fn list(session: Admitted, paging: InQuery<Paging>) -> Answer {
    session.manage(AdminRequest::Services { after: paging?.0.cursor }).await
}

pub(super) async fn status(session: Admitted, name: InPath<String>) -> Answer {
    session.manage(AdminRequest::Status(name?.0)).await
}

pub(super) async fn remove(session: Admitted, name: InPath<String>) -> Answer {
    session.manage(AdminRequest::Remove(name?.0)).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Wanted {
    actor: String,
    replicas: Option<u32>,
    shards: Option<u32>,
    zone: Option<String>,
}

pub(super) async fn deploy(session: Admitted, name: InPath<String>, body: Body) -> Answer {
    let wanted: Wanted = parse(&session, body, "a service", r#"{"actor": "counter"}"#).await?;
    let mut deployment = Deployment::new(name?.0, wanted.actor);
    deployment.zone = wanted.zone;
    deployment.replicas = wanted.replicas.unwrap_or(deployment.replicas);
    deployment.shards = wanted.shards.unwrap_or(deployment.shards);
    deployed(&session, AdminRequest::Deploy(deployment)).await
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
}

pub(super) async fn deploy_module(
    session: Admitted,
    name: InPath<String>,
    options: InQuery<ModuleOptions>,
    body: Body,
) -> Answer {
    // Whoever may not deploy gets no room for a module, and hears only that it may not.
    let module = read(&session, body, if session.grant.is_admin() { MAX_MODULE_BYTES } else { 0 }).await?;
    if session.grant.is_admin() {
        limits::check_module_size(module.as_ref().map_or(usize::MAX, |module| module.len()))?;
    }
    let ModuleOptions { replicas, shards, zone, interrupt, allow_fork } = options?.0;
    let (name, module) = (name?.0, module.unwrap_or_default());
    let mut deployment = ModuleDeployment::new(name, module);
    (deployment.replicas, deployment.shards, deployment.zone) = (replicas, shards, zone);
    (deployment.interrupt, deployment.allow_fork) = (interrupt, allow_fork);
    deployed(&session, AdminRequest::DeployModule(deployment)).await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Move {
    to: Destination,
    shard: Option<u32>,
}

pub(super) async fn move_service(session: Admitted, name: InPath<String>, body: Body) -> Answer {
    let Move { to, shard } = parse(&session, body, "a move", r#"{"to": {"zone": "eu"}}"#).await?;
    session.manage(AdminRequest::Move { name: name?.0, shard, to }).await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Fork {
    name: String,
}

pub(super) async fn fork(session: Admitted, name: InPath<String>, body: Body) -> Answer {
    let Fork { name: copy } = parse(&session, body, "a fork", r#"{"name": "copy"}"#).await?;
    Ok(json(
        StatusCode::CREATED,
        session.ask(ClientRequest::Admin(AdminRequest::Fork { name: name?.0, copy })).await?,
    ))
}

pub(super) async fn plan_recovery(session: Admitted, name: InPath<String>) -> Answer {
    session.manage(AdminRequest::PlanRecovery(name?.0)).await
}

#[derive(Deserialize)]
struct Confirmed {
    confirmation: String,
    #[serde(default)]
    allow_empty: bool,
}

pub(super) async fn recover(session: Admitted, name: InPath<String>, body: Body) -> Answer {
    let example = r#"{"confirmation": "…"}, with that of the plan which GET returns"#;
    let Confirmed { confirmation, allow_empty } = parse(&session, body, "a recovery", example).await?;
    session.manage(AdminRequest::Recover { name: name?.0, confirmation, allow_empty }).await
}

async fn deployed(session: &Session, request: AdminRequest) -> Answer {
    let reply = session.ask(ClientRequest::Admin(request)).await?;
    let Deployed { created, interrupted, status, .. } =
        serde_json::from_slice(&reply).map_err(Error::bad_reply)?;
    let mut status = serde_json::to_value(status).map_err(Error::bad_reply)?;
    if interrupted > 0 {
        status["interrupted"] = interrupted.into();
    }
    Ok(json(if created { StatusCode::CREATED } else { StatusCode::OK }, to_json(&status)))
}

async fn parse<T: DeserializeOwned>(
    session: &Session,
    body: Body,
    what: &str,
    example: &str,
) -> Result<T, Error> {
    serde_json::from_slice(limits::tidy_json(&read_json(session, body).await?)).map_err(|cause| {
        Error::bad_request(format!("the body is not {what}'s JSON ({cause}); send, for example, {example}"))
    })
}
