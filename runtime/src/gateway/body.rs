//! Reads the body of a request, within limits on its size, its time and the gateway's memory.

use std::time::Duration;

use axum::{
    body,
    body::{Body, Bytes, HttpBody},
};
use http_body_util::BodyExt;
use momonga_model::{Error, error::ErrorExt, limits, limits::MAX_JSON_BYTES};

use crate::gateway::access::Access;

/// A body this much over its limit is still read, so that its sender gets the refusal and not a reset.
const EXCESS_BYTES: usize = 3 * MAX_JSON_BYTES;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) async fn read_json(access: &Access, body: Body) -> Result<Bytes, Error> {
    read(access, body, MAX_JSON_BYTES).await?.ok_or_else(|| limits::too_large("the body", MAX_JSON_BYTES))
}

/// `None` if it is far over `limit`.
pub(super) async fn read(access: &Access, mut body: Body, limit: usize) -> Result<Option<Bytes>, Error> {
    let most = limit + EXCESS_BYTES;
    let bytes = body.size_hint().upper().map_or(limit, |bytes| bytes.min(most as u64) as usize);
    let _reservation = match access.backend.budget.reserve(0, bytes) {
        Ok(reservation) => reservation,
        Err(refusal) => {
            // Unless the body is read, its sender gets a reset and not the refusal.
            _ = tokio::time::timeout(BODY_TIMEOUT, async { while let Some(Ok(_)) = body.frame().await {} })
                .await;
            return Err(refusal);
        }
    };
    match tokio::time::timeout(BODY_TIMEOUT, body::to_bytes(body, most)).await {
        Ok(Ok(bytes)) => Ok(Some(bytes)),
        Ok(Err(cause))
            if std::error::Error::source(&cause)
                .is_some_and(|it| it.is::<http_body_util::LengthLimitError>()) =>
        {
            Ok(None)
        }
        Ok(Err(_)) | Err(_) => {
            Err(Error::bad_request("the body did not arrive whole; send the request again"))
        }
    }
}
