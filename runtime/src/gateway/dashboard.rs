//! Serves the figures that the dashboard polls.

mod summary;

use axum::http::StatusCode;
use momonga_base::codec;
use momonga_model::{
    Error,
    error::ErrorExt,
    limits,
    method::to_json,
    protocol::{AdminRequest, ClientRequest},
};

use crate::gateway::{
    dashboard::summary::OverviewQuery,
    handler::{Admitted, HttpResult, InQuery, json},
};

pub(super) async fn overview(access: Admitted, query: InQuery<OverviewQuery>) -> HttpResult {
    let query = query?.0;
    query.traced.iter().try_for_each(|name| limits::check_name("service name", name))?;
    let traced = query.traced.clone().map(|name| (name, query.hash));
    let reply = access.ask(ClientRequest::Admin(AdminRequest::Overview { traced })).await?;
    // With many replicas this takes milliseconds, which calls should not wait for.
    let summarise = move || summary::summarise(&codec::decode(&reply)?, &query).map(|it| to_json(&it));
    let summary = tokio::task::spawn_blocking(summarise).await.map_err(Error::bad_reply)?;
    Ok(json(StatusCode::OK, summary.map_err(Error::bad_reply)?))
}
