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
use hyper_util::rt::TokioIo;
use tokio::{io::AsyncRead, task::JoinSet, time::timeout};

use super::{Answer, Session, server::Seat};
use crate::{
    Error,
    call::{Reply, reply_weight},
    limits::MAX_JSON_BYTES,
    protocol::{self, IDLE_TIMEOUT, Request},
    shell::{Frames, Outlet},
};

const MAX_REQUESTS: usize = 16_384;

pub(super) async fn upgrade(
    Extension(session): Extension<Session>,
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
    let (session, mut frames) = (Arc::new(session.clone()), Frames::of_at_most(2 * MAX_JSON_BYTES));
    let mut under_way = JoinSet::<(u64, Reply)>::new();
    loop {
        let (number, reply) = tokio::select! {
            biased;
            Some(finished) = under_way.join_next() => finished?,
            frame = timeout(IDLE_TIMEOUT, frames.next::<(u64, Request)>(reader)) => match frame?? {
                (number, _) if under_way.len() >= MAX_REQUESTS => (number, Err(Error::overloaded("this client has too many calls under way"))),
                (number, request) => {
                    let session = session.clone();
                    under_way.spawn(async move { (number, session.ask(request).await) });
                    continue;
                }
            },
        };
        let take = |reply: &Reply| session.allowance.take(outlet.waiting_bytes(), reply_weight(reply));
        let (share, reply) = match take(&reply) {
            Ok(share) => (Ok(share), reply),
            Err(refusal) => (take(&Err(refusal.clone())), Err(refusal.in_doubt(true))),
        };
        if !share.is_ok_and(|share| outlet.push_with(&(number, reply), share)) {
            return Err(io::Error::other("the client does not read its replies"));
        }
    }
}
