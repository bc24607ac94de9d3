//! Reads the body of a request, within limits on its size, its pace and the gateway's memory.

use std::time::Duration;

use axum::body::{Body, Bytes, HttpBody};
use http_body_util::BodyExt;
use momonga_model::{Error, error::ErrorExt, limits, limits::MAX_JSON_BYTES};
use serde::de::DeserializeOwned;
use tokio::time::{Instant, timeout_at};

use crate::gateway::{access::Access, memory_budget::SMALL_BYTES};

/// A body this much over its limit is still read, so that its sender gets the refusal and not a reset.
const EXCESS_BYTES: usize = 3 * MAX_JSON_BYTES;
/// A body may pause for this long, and take this long beyond what the least pace allows.
const PATIENCE: Duration = Duration::from_secs(30);
const LEAST_BYTES_PER_SECOND: u64 = 4000;
const RESERVATION_BYTES: usize = 64 << 10;
const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

pub(super) async fn read_json(access: &Access, body: Body) -> Result<Bytes, Error> {
    read(access, body, MAX_JSON_BYTES).await?.ok_or_else(|| limits::too_large("the body", MAX_JSON_BYTES))
}

pub(super) async fn parse<T: DeserializeOwned>(
    access: &Access,
    body: Body,
    what: &str,
    example: &str,
) -> Result<T, Error> {
    serde_json::from_slice(limits::tidy_json(&read_json(access, body).await?)).map_err(|cause| {
        Error::bad_request(format!("the body is not {what}'s JSON ({cause}); send, for example, {example}"))
    })
}

/// `None` if it is far over `limit`. Only what has arrived counts against the gateway's memory.
pub(super) async fn read(access: &Access, body: Body, limit: usize) -> Result<Option<Bytes>, Error> {
    let mut body = PacedBody { body, began: Instant::now(), arrived_bytes: 0 };
    let (mut bytes, mut reservations) = (Ok(Vec::new()), Vec::new());
    while let Some(piece) = body.next().await? {
        if body.arrived_bytes > limit + EXCESS_BYTES {
            return Ok(None);
        }
        while bytes.is_ok() && body.arrived_bytes > SMALL_BYTES + reservations.len() * RESERVATION_BYTES {
            match access.reserve(RESERVATION_BYTES) {
                Ok(reservation) => reservations.push(reservation),
                // Unless the rest is read, its sender gets a reset and not the refusal.
                Err(refusal) => (bytes, reservations) = (Err(refusal), Vec::new()),
            }
        }
        // It is copied, so that hyper can use its read buffer again while the request is under way.
        bytes.iter_mut().for_each(|bytes| bytes.extend_from_slice(&piece));
    }
    let bytes = bytes?;
    if bytes.starts_with(&GZIP_MAGIC) {
        return Err(compressed("gzip"));
    }
    Ok(Some(bytes.into()))
}

pub(super) fn compressed(encoding: &str) -> Error {
    Error::bad_request(format!(
        "the body is compressed with {encoding}, which a peer does not undo; send it as it is"
    ))
}

struct PacedBody {
    body: Body,
    began: Instant,
    arrived_bytes: usize,
}

impl PacedBody {
    async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        if self.body.is_end_stream() {
            return Ok(None);
        }
        let earned = Duration::from_secs(self.arrived_bytes as u64 / LEAST_BYTES_PER_SECOND);
        let cause =
            match timeout_at((self.began + earned).min(Instant::now()) + PATIENCE, self.body.frame()).await {
                Ok(None) => return Ok(None),
                Ok(Some(Ok(frame))) => {
                    let piece = frame.into_data().unwrap_or_default();
                    self.arrived_bytes += piece.len();
                    return Ok(Some(piece));
                }
                Ok(Some(Err(_))) => "broke off, or was not framed as its headers say".to_owned(),
                Err(_) => format!(
                    "paused for {PATIENCE:?}, or came at under {LEAST_BYTES_PER_SECOND} bytes a second"
                ),
            };
        let arrived = self.arrived_bytes;
        Err(Error::bad_request(format!("after {arrived} bytes, the body {cause}; send the request again")))
    }
}

#[cfg(test)]
mod tests {
    use std::convert::Infallible;

    use futures_util::{StreamExt, stream};

    use super::*;

    /// Returns how many bytes are read, of pieces that each come after a pause.
    async fn bytes_read(pieces: usize, bytes: usize, pause_seconds: u64) -> Result<usize, Error> {
        let piece = move |_| async move {
            tokio::time::sleep(Duration::from_secs(pause_seconds)).await;
            Ok::<_, Infallible>(vec![0; bytes])
        };
        let body = Body::from_stream(stream::iter(0..pieces).then(piece));
        let mut body = PacedBody { body, began: Instant::now(), arrived_bytes: 0 };
        while body.next().await?.is_some() {}
        Ok(body.arrived_bytes)
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_body_is_read_to_its_end_and_one_that_stalls_or_trickles_is_told_so() {
        assert_eq!(bytes_read(40, 100_000, 1).await, Ok(4_000_000));
        for (bytes, pause_seconds) in [(1_000_000, 31), (1, 1)] {
            assert!(
                bytes_read(99, bytes, pause_seconds)
                    .await
                    .unwrap_err()
                    .to_string()
                    .contains("paused for 30s")
            );
        }
    }
}
