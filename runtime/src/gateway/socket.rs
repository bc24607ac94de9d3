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
use tokio::{io::AsyncRead, time::timeout};

use super::{Admitted, Answer, Session, server::Seat};
use crate::{
    Error,
    call::{Reply, reply_weight},
    limits::MAX_JSON_BYTES,
    protocol::{self, IDLE_TIMEOUT, Request},
    shell::{Frames, Mailbox, Outlet},
};

const MAX_REQUESTS: usize = 16_384;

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
    let mut under_way = 0;
    loop {
        let mut next = tokio::select! {
            biased;
            replies = mailbox.take() => {
                under_way -= replies.len();
                replies.into_iter().try_for_each(|(number, reply)| send(session, outlet, number, reply))?;
                continue;
            }
            frame = timeout(IDLE_TIMEOUT, frames.next::<(u64, Request)>(reader)) => Some(frame??),
        };
        let mut orders = Vec::new();
        while let Some((number, request)) = next {
            match session.order(request) {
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
