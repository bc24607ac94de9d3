//! Serves the figures that the dashboard polls.

mod service;
mod shard;
mod summary;

use std::sync::{Arc, Mutex, PoisonError};

use axum::{Extension, http::StatusCode};
use momonga_base::codec;
use momonga_model::{
    Error,
    error::ErrorExt,
    limits,
    method::to_json,
    protocol::{AdminRequest, ClientRequest},
    shard_map::ShardMap,
    view::Overview,
};

use crate::gateway::{
    dashboard::summary::OverviewQuery,
    handler::{Admitted, HttpResult, InQuery, json},
};

/// The services that the directory has last listed, so that none leaves the page when the directory fails with it.
#[derive(Clone, Default)]
pub(super) struct LastListing(Arc<Mutex<Vec<ShardMap>>>);

impl LastListing {
    fn renew(&self, overview: &Overview) -> Vec<ShardMap> {
        let mut last = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(listed) = &overview.listed {
            *last =
                listed.iter().cloned().map(|(service, children)| ShardMap { service, children }).collect();
        }
        last.clone()
    }
}

pub(super) async fn overview(
    access: Admitted,
    Extension(listing): Extension<LastListing>,
    query: InQuery<OverviewQuery>,
) -> HttpResult {
    let query = query?.0;
    query.traced.iter().try_for_each(|name| limits::check_name("service name", name))?;
    let traced = query.traced.clone().map(|name| (name, query.hash));
    let reply = access.ask(ClientRequest::Admin(AdminRequest::Overview { traced })).await?;
    // With many replicas this takes milliseconds, which calls should not wait for.
    let summarise = move || {
        let overview = codec::decode(&reply)?;
        summary::summarise(&overview, &listing.renew(&overview), &query).map(|it| to_json(&it))
    };
    let summary = tokio::task::spawn_blocking(summarise).await.map_err(Error::bad_reply)?;
    Ok(json(StatusCode::OK, summary.map_err(Error::bad_reply)?))
}
