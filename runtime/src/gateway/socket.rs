//! Serves the Rust client's own protocol on an upgraded connection.

use std::{convert::Infallible, io, sync::Arc};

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
use tokio::{
    io::AsyncRead,
    time::{Instant, timeout},
};

use super::{Admitted, Answer, Session, server::Seat};
use crate::{
    Error,
    call::{Reply, reply_weight},
    limits::MAX_JSON_BYTES,
    protocol::{self, IDLE_TIMEOUT, PRESENCE_TIMEOUT, Request},
    shell::{Frames, Mailbox, Outlet},
};

/// Calls, and places in failure groups.
const MAX_REQUESTS: usize = 32_768;

pub(super) async fn upgrade(
    Extension(session): Admitted,
    Extension(seat): Extension<Seat>,
    request: HttpRequest,
) -> Answer {
    if request.headers().get(UPGRADE).is_none_or(|name| name != protocol::UPGRADE) {
        return Err(
            Error::bad_request("this route is for the Rust client; for HTTP, see /v1/openapi.json").into()
        );
    }
    tokio::spawn(async move {
        let _seat = seat;
        let Ok(stream) = hyper::upgrade::on(request).await else { return };
        let (mut reader, mut writer) = tokio::io::split(TokioIo::new(stream));
        let outlet = Outlet::default();
        outlet.push(&session.peer.id());
        // A broken connection is the client's to notice.
        tokio::select! {
            _ = outlet.drain(&mut writer) => {}
            _ = receive(&session, &mut reader, &outlet) => {}
            _ = session.peer.stopped() => {}
        }
    });
    Ok((StatusCode::SWITCHING_PROTOCOLS, [(CONNECTION, "upgrade"), (UPGRADE, protocol::UPGRADE)])
        .into_response())
}

async fn receive(
    session: &Session,
    reader: &mut (impl AsyncRead + Unpin),
    outlet: &Outlet,
) -> io::Result<Infallible> {
    let (mailbox, mut frames) = (Arc::new(Mailbox::default()), Frames::of_at_most(2 * MAX_JSON_BYTES));
    let (mut under_way, mut presence, mut last_heard) = (0, Arc::default(), Instant::now());
    loop {
        let mut next = tokio::select! {
            biased;
            replies = mailbox.take() => {
                under_way -= replies.len();
                replies.into_iter().try_for_each(|(number, reply)| send(session, outlet, number, reply))?;
                continue;
            }
            frame = timeout(PRESENCE_TIMEOUT, frames.next::<(u64, Request)>(reader)) => match frame {
                Ok(frame) => Some(frame?),
                Err(late) if last_heard.elapsed() > IDLE_TIMEOUT => return Err(late.into()),
                Err(_) => {
                    presence = Arc::default();
                    continue;
                }
            },
        };
        last_heard = Instant::now();
        let mut orders = Vec::new();
        while let Some((number, request)) = next {
            match session.order(request, &presence) {
                Ok(Some(_)) if under_way + orders.len() >= MAX_REQUESTS => {
                    send(
                        session,
                        outlet,
                        number,
                        Err(Error::overloaded("this client has too many calls under way")),
                    )?;
                }
                Ok(Some(order)) => orders.push((order, mailbox.slip(number))),
                at_once => send(session, outlet, number, at_once.map(|_| Bytes::new()))?,
            }
            next = frames.buffered()?;
        }
        under_way += orders.len();
        session.peer.orders().send(orders).await;
    }
}

fn send(session: &Session, outlet: &Outlet, number: u64, reply: Reply) -> io::Result<()> {
    let take = |reply: &Reply| session.allowance.take(outlet.waiting_bytes(), reply_weight(reply));
    let (share, reply) = match take(&reply) {
        Ok(share) => (Ok(share), reply),
        Err(refusal) => (take(&Err(refusal.clone())), Err(refusal.in_doubt(true))),
    };
    let is_sent = share.is_ok_and(|share| outlet.push_with(&(number, reply), share));
    if is_sent { Ok(()) } else { Err(io::Error::other("the client does not read its replies")) }
}
