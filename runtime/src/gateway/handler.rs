//! The arguments and results that the handlers of all routes share.

use std::sync::Arc;

use axum::{
    Extension,
    body::Bytes,
    extract::{
        Path, Query,
        rejection::{PathRejection, QueryRejection},
    },
    http::{HeaderValue, StatusCode, header::CONTENT_TYPE},
    response::Response,
};
use momonga_model::protocol::{AdminRequest, ClientRequest};
use serde::Deserialize;

use crate::gateway::{access::Access, problem::Problem};

pub(super) type HttpResult = Result<Response, Problem>;
/// Handlers take rejections as values, so that those too are answered with a [`Problem`].
pub(super) type InPath<T> = Result<Path<T>, PathRejection>;
pub(super) type InQuery<T> = Result<Query<T>, QueryRejection>;
/// Added to each request that the guard lets in.
pub(super) type Admitted = Extension<Arc<Access>>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Paging {
    pub cursor: Option<String>,
}

/// Answers with the node's own JSON.
pub(super) async fn ask_admin(access: &Access, request: AdminRequest) -> HttpResult {
    Ok(json(StatusCode::OK, access.ask(ClientRequest::Admin(request)).await?))
}

pub(super) fn json(status: StatusCode, body: Bytes) -> Response {
    let mut response = Response::new(body.into());
    response.headers_mut().insert(CONTENT_TYPE, const { HeaderValue::from_static("application/json") });
    *response.status_mut() = status;
    response
}
