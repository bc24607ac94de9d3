//! Topics over HTTP, with server-sent events.

use std::{convert::Infallible, time::Duration};

use axum::{
    body::{Body, Bytes},
    extract::Path,
    http::{
        HeaderMap, StatusCode,
        header::{CACHE_CONTROL, CONTENT_TYPE},
    },
    response::IntoResponse,
};
use futures_util::{StreamExt, stream};
use momonga_model::{Error, ErrorCode, limits, method::to_json, topic};
use serde_json::value::RawValue;
use tokio::time::timeout;

use crate::{
    client::Subscription,
    gateway::{
        body::read_json,
        handler::{Admitted, HttpResult, InPath, json},
    },
};

/// Keeps proxies from closing the connection, and shows whether the client is gone.
const COMMENT_INTERVAL: Duration = Duration::from_secs(15);
/// A browser that reconnects sends an id back, which shows that it has been away.
const OPENING: &str = "id: 0\nretry: 1000\n\n";

pub(super) async fn publish(access: Admitted, topic: InPath<String>, body: Body) -> HttpResult {
    let (body, Path(topic)) = (read_json(&access, body).await?, topic?);
    access.grant.permit_topic(&topic)?;
    let message = Bytes::copy_from_slice(limits::trim_json(&body));
    let is_heard = access.backend.client.publish_json(&topic, message).await?;
    Ok(json(StatusCode::ACCEPTED, to_json(&serde_json::json!({"heard": is_heard}))))
}

pub(super) async fn subscribe(access: Admitted, topic: InPath<String>, headers: HeaderMap) -> HttpResult {
    let Path(topic) = topic?;
    access.grant.permit_topic(&topic)?;
    let subscription = access.backend.client.subscribe(&topic).await?;
    let mut opening = OPENING.to_owned();
    if headers.contains_key("last-event-id") {
        opening += &gap_event(&topic::gap());
    }
    let events = stream::unfold((subscription, access, topic), async |(mut subscription, access, topic)| {
        let event = tokio::select! {
            event = next_event(&mut subscription) => event?,
            _ = access.backend.node.stopped() => return None,
        };
        access.grant.permit_topic(&topic).ok()?;
        let event = access
            .backend
            .budget
            .reserve_for(event.into())
            .unwrap_or_else(|_| gap_event(&topic::gap()).into());
        Some((event, (subscription, access, topic)))
    });
    let body = Body::from_stream(stream::iter([Bytes::from(opening)]).chain(events).map(Ok::<_, Infallible>));
    Ok(([(CONTENT_TYPE, "text/event-stream"), (CACHE_CONTROL, "no-store")], body).into_response())
}

async fn next_event(subscription: &mut Subscription<Box<RawValue>>) -> Option<String> {
    match timeout(COMMENT_INTERVAL, subscription.next()).await {
        // In JSON a line can break only between tokens.
        Ok(Ok(message)) => Some(format!("data: {}\n\n", message.get().replace(['\r', '\n'], ""))),
        Ok(Err(error)) if matches!(error.code(), ErrorCode::Gap | ErrorCode::BadReply) => {
            Some(gap_event(&error))
        }
        Ok(Err(_)) => None,
        Err(_) => Some(":\n\n".to_owned()),
    }
}

fn gap_event(error: &Error) -> String {
    format!("event: gap\ndata: {}\n\n", serde_json::json!({"detail": error.to_string()}))
}
