//! Errors as `application/problem+json` (RFC 9457).

use axum::{
    extract::rejection::{PathRejection, QueryRejection},
    http::{
        HeaderValue, Method, StatusCode,
        header::{CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE},
    },
    response::{IntoResponse, Response},
};
use momonga_model::{Applied, Error, ErrorCode, error::ErrorExt, method::to_json, protocol::http_status};
use serde::Serialize;
use serde_json::value::RawValue;

#[derive(Serialize)]
pub(super) struct Problem {
    title: &'static str,
    status: u16,
    code: ProblemCode,
    detail: String,
    applied: Applied,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<Box<RawValue>>,
    #[serde(skip)]
    retry_after_seconds: Option<u64>,
}

#[derive(Serialize)]
#[serde(untagged)]
enum ProblemCode {
    Platform(ErrorCode),
    Gateway(&'static str),
}

impl Problem {
    fn new(status: StatusCode, code: ProblemCode, detail: String) -> Self {
        let title = status.canonical_reason().unwrap_or_default();
        Self {
            title,
            status: status.as_u16(),
            code,
            detail,
            applied: Applied::No,
            error: None,
            retry_after_seconds: None,
        }
    }

    pub fn no_route() -> Self {
        let detail = "there is no such route; a call is POST /v1/call/SERVICE/KEY/METHOD, with each part percent-encoded";
        Self::new(StatusCode::NOT_FOUND, ProblemCode::Gateway("unknown_route"), detail.to_owned())
    }

    pub fn bad_path() -> Self {
        Error::bad_request("a name in the path is not UTF-8; percent-encode its UTF-8 bytes").into()
    }

    pub fn wrong_method(method: &Method) -> Self {
        let detail = format!("this route does not take {method}; use a method from the Allow header");
        Self::new(StatusCode::METHOD_NOT_ALLOWED, ProblemCode::Gateway("wrong_http_method"), detail)
    }

    pub fn not_joined(cause: &Error) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, ProblemCode::Gateway("not_joined"), cause.to_string())
    }

    pub fn foreign(header: &str) -> Self {
        let detail = format!(
            "the {header} header names another site; address this peer as localhost or by its loopback IP, or behind a proxy, start it with --require-token"
        );
        Self::new(StatusCode::FORBIDDEN, ProblemCode::Gateway("foreign_site"), detail)
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        let status =
            StatusCode::from_u16(http_status(error.code())).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        Self {
            applied: error.applied(),
            retry_after_seconds: error.retry_after_seconds(),
            error: error.actor_error().and_then(|json| serde_json::from_str(json).ok()),
            ..Self::new(status, ProblemCode::Platform(error.code()), error.to_string())
        }
    }
}

impl From<PathRejection> for Problem {
    fn from(_: PathRejection) -> Self {
        Self::bad_path()
    }
}

impl From<QueryRejection> for Problem {
    fn from(rejection: QueryRejection) -> Self {
        Error::bad_request(format!("{}; correct the part of the URL after `?`", rejection.body_text())).into()
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or_default();
        let mut response =
            (status, [(CONTENT_TYPE, "application/problem+json")], to_json(&self)).into_response();
        if response.status() == StatusCode::TOO_MANY_REQUESTS {
            response
                .headers_mut()
                .insert(RETRY_AFTER, HeaderValue::from(self.retry_after_seconds.unwrap_or(1)));
        }
        if response.status() == StatusCode::UNAUTHORIZED {
            response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}
