//! Serves the Rust client's own protocol on an upgraded connection.

use std::{collections::BTreeMap, convert::Infallible, io, sync::Arc};

use axum::{
    Extension,
    extract::Request as HttpRequest,
    http::{
        StatusCode,
        header::{CONNECTION, UPGRADE},
    },
    response::IntoResponse,
};
use bytes::Bytes;
use hyper_util::rt::TokioIo;
use momonga_model::{
    Error, ErrorCode,
    error::ErrorExt,
    limits::{MAX_JSON_BYTES, MAX_MODULE_BYTES},
    method::Reply,
    protocol,
    protocol::{ClientRequest, IDLE_TIMEOUT, PRESENCE_TIMEOUT},
    weight::reply_weight,
};
use tokio::{
    io::AsyncRead,
    time::{Instant, timeout_at},
};

use crate::{
    gateway::{
        access::Access,
        handler::{Admitted, HttpResult},
        listener::ConnectionPermit,
    },
    net::framing::{FrameReader, WriteQueue},
    server::replies::ReplyQueue,
};

/// Calls, and places in failure groups.
const MAX_REQUESTS: usize = 32_768;

pub(super) async fn upgrade(
    Extension(access): Admitted,
    Extension(permit): Extension<ConnectionPermit>,
    request: HttpRequest,
) -> HttpResult {
    match request.headers().get(UPGRADE).and_then(|name| name.to_str().ok()) {
        Some(protocol::UPGRADE) => {}
        Some(other) if other.starts_with("momonga/") => {
            let detail = format!(
                "the client speaks {:?}, and the peer {:?}; build both with the same version",
                momonga_model::method::brief(other),
                protocol::UPGRADE
            );
            return Err(Error::new(ErrorCode::Conflict, detail).into());
        }
        _ => {
            let detail = "this route is for the Rust client; for HTTP, see /v1/openapi.json";
            return Err(Error::bad_request(detail).into());
        }
    }
    tokio::spawn(async move {
        let _permit = permit;
        let Ok(stream) = hyper::upgrade::on(request).await else { return };
        let (mut reader, mut writer) = tokio::io::split(TokioIo::new(stream));
        let write_queue = WriteQueue::default();
        write_queue.push(&access.backend.peer_id);
        // A broken connection is the client's to notice.
        tokio::select! {
            _ = write_queue.drain(&mut writer) => {}
            _ = receive(&access, &mut reader, &write_queue) => {}
            _ = access.backend.node.stopped() => {}
        }
    });
    Ok((StatusCode::SWITCHING_PROTOCOLS, [(CONNECTION, "upgrade"), (UPGRADE, protocol::UPGRADE)])
        .into_response())
}

async fn receive(
    access: &Access,
    reader: &mut (impl AsyncRead + Unpin),
    write_queue: &WriteQueue,
) -> io::Result<Infallible> {
    let largest = MAX_JSON_BYTES + if access.grant.is_admin() { MAX_MODULE_BYTES } else { MAX_JSON_BYTES };
    let (reply_queue, mut frames) = (Arc::new(ReplyQueue::default()), FrameReader::with_limit(largest));
    let (mut under_way, mut last_heard, mut presence) = (0, Instant::now(), Arc::default());
    // Dropping one ends the hold with that number.
    let mut holds = BTreeMap::new();
    loop {
        let patience = if holds.is_empty() { IDLE_TIMEOUT } else { PRESENCE_TIMEOUT };
        let mut next = tokio::select! {
            biased;
            replies = reply_queue.take() => {
                under_way -= replies.len();
                for (number, reply) in replies {
                    holds.remove(&number);
                    send(access, write_queue, number, reply)?;
                }
                continue;
            }
            frame = timeout_at(last_heard + patience, frames.next::<(u64, ClientRequest)>(reader)) => match frame {
                Ok(frame) => Some(frame?),
                Err(late) if holds.is_empty() => return Err(late.into()),
                Err(_) => {
                    holds.clear();
                    continue;
                }
            },
        };
        last_heard = Instant::now();
        let mut requests = Vec::new();
        while let Some((number, request)) = next {
            let (is_hold, is_abandon) =
                (matches!(request, ClientRequest::Hold(_)), matches!(request, ClientRequest::Abandon));
            match access.authorize(request, &presence) {
                _ if is_abandon => _ = holds.remove(&number),
                Ok(Some(_)) if under_way + requests.len() >= MAX_REQUESTS => {
                    send(
                        access,
                        write_queue,
                        number,
                        Err(Error::overloaded("this client has too many calls under way")),
                    )?;
                }
                Ok(Some(request)) => {
                    holds.extend(is_hold.then(|| (number, std::mem::take(&mut presence))));
                    requests.push((request, reply_queue.slot(number)));
                }
                Err(expired) if expired.code() == ErrorCode::Unauthorized => {
                    holds.clear();
                    send(access, write_queue, number, Err(expired))?;
                }
                at_once => send(access, write_queue, number, at_once.map(|_| Bytes::new()))?,
            }
            next = frames.buffered()?;
        }
        under_way += requests.len();
        access.backend.node.send(requests).await;
    }
}

fn send(access: &Access, write_queue: &WriteQueue, number: u64, reply: Reply) -> io::Result<()> {
    let take =
        |reply: &Reply| access.backend.budget.reserve(write_queue.waiting_bytes(), reply_weight(reply));
    let (reservation, reply) = match take(&reply) {
        Ok(reservation) => (Ok(reservation), reply),
        Err(refusal) => (take(&Err(refusal.clone())), Err(refusal.maybe_applied(true))),
    };
    let is_sent = reservation.is_ok_and(|reservation| write_queue.push_with(&(number, reply), reservation));
    if is_sent { Ok(()) } else { Err(io::Error::other("the client does not read its replies")) }
}
