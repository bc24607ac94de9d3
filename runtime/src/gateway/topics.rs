//! Topics over HTTP, with server-sent events.

use std::{convert::Infallible, sync::Arc, time::Duration};

use axum::{
    Extension,
    body::{Body, Bytes},
    extract::Path,
    http::{
        HeaderMap, HeaderName, StatusCode,
        header::{CACHE_CONTROL, CONTENT_TYPE},
    },
    response::IntoResponse,
};
use futures_util::{StreamExt, stream};
use momonga_model::{limits, method::to_json, topic};
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

use crate::gateway::{
    access::Access,
    body::read_json,
    feeds::{FeedReader, PIECE_BYTES, gap_event},
    handler::{Admitted, HttpResult, InPath, json},
    memory_budget::{SLOW_AFTER, until_sent},
};

/// Keeps proxies from closing the connection, and shows whether the client is gone.
const COMMENT_INTERVAL: Duration = Duration::from_secs(15);
/// A client that reconnects sends the id back, which shows that it has been away. Some keep it only if it has data.
const OPENING: &str = "event: subscribed\nid: 0\nretry: 1000\ndata: {}\n\n";
/// Without it, nginx holds events back until its buffer is full.
const BUFFERING: HeaderName = HeaderName::from_static("x-accel-buffering");

pub(super) async fn publish(access: Admitted, topic: InPath<String>, body: Body) -> HttpResult {
    let (body, Path(topic)) = (read_json(&access, body).await?, topic?);
    access.grant.permit_topic(&topic)?;
    let message = body.slice_ref(limits::trim_json(&body));
    let is_heard = access.backend.client.publish_json(&topic, message).await?;
    Ok(json(StatusCode::ACCEPTED, to_json(&serde_json::json!({"heard": is_heard}))))
}

pub(super) async fn subscribe(
    Extension(access): Admitted,
    topic: InPath<String>,
    headers: HeaderMap,
) -> HttpResult {
    let Path(topic) = topic?;
    access.grant.permit_topic(&topic)?;
    let reader = access.backend.feeds.join(&access.backend.client, &topic).await?;
    let gap = headers.contains_key("last-event-id").then(|| gap_event(&topic::gap()));
    let events = EventStream {
        access,
        topic,
        reader,
        unsent: Bytes::new(),
        event_bytes: 0,
        sending: Arc::new(Semaphore::new(1)),
    };
    let events = stream::unfold(events, async |mut events| Some((events.next_piece().await?, events)));
    let pieces = stream::iter([Bytes::from(OPENING)].into_iter().chain(gap)).chain(events);
    let headers = [(CONTENT_TYPE, "text/event-stream"), (CACHE_CONTROL, "no-store"), (BUFFERING, "no")];
    Ok((headers, Body::from_stream(pieces.map(Ok::<_, Infallible>))).into_response())
}

/// Gives the connection one piece at a time, so that a client that stops reading holds on to one event at most.
struct EventStream {
    access: Arc<Access>,
    topic: String,
    reader: FeedReader,
    /// The rest of a large event.
    unsent: Bytes,
    /// The size of that whole event.
    event_bytes: usize,
    /// Taken while a piece is being sent.
    sending: Arc<Semaphore>,
}

impl EventStream {
    async fn next_piece(&mut self) -> Option<Bytes> {
        let sending = self.await_last_piece().await?;
        if self.unsent.is_empty() {
            self.unsent = tokio::select! {
                events = timeout(COMMENT_INTERVAL, self.reader.next()) => events.unwrap_or(Some(":\n\n".into()))?,
                _ = self.access.backend.node.stopped() => return None,
            };
            self.event_bytes = self.unsent.len();
            self.access.grant.permit_topic(&self.topic).ok()?;
        } else {
            self.reader.take_turn().await;
        }
        // A piece of a larger event keeps all of that in memory. It is cut only so that each turn is short.
        let piece = match self.unsent.len() {
            ..=PIECE_BYTES => std::mem::take(&mut self.unsent),
            _ => self.unsent.split_to(PIECE_BYTES),
        };
        Some(until_sent(piece, sending))
    }

    /// The event is shared, so it counts against this client only once that has proved slow.
    async fn await_last_piece(&self) -> Option<OwnedSemaphorePermit> {
        let mut sent = std::pin::pin!(self.sending.clone().acquire_owned());
        if let Ok(permit) = timeout(SLOW_AFTER, &mut sent).await {
            return permit.ok();
        }
        let reservation = self.access.reserve(self.event_bytes);
        if reservation.is_err() {
            self.access.connection.eviction.notify_one();
        }
        sent.await.ok()
    }
}
