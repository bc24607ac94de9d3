//! Speaks HTTP/1 or HTTP/2 on one connection, and hands each request to the guard and then to its handler.

use std::{
    convert::Infallible,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use axum::{
    Router,
    body::Body,
    response::{IntoResponse, Response},
};
use hyper::{
    Request,
    body::Incoming,
    server::conn::{http1, http2},
    service::{Service, service_fn},
};
use hyper_util::{
    rt::{TokioExecutor, TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use momonga_model::{Error, error::ErrorExt};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    sync::Semaphore,
    time::sleep,
};

use crate::{
    gateway::{calls, connection::ConnectionPermit, guard::Guard, problem::Problem},
    server::node_handle::NodeHandle,
};

/// For the head of a request, and so also for a connection that is kept open and not used.
pub(super) const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_STREAMS_PER_CONNECTION: u32 = 256;
/// Over HTTP/1, the limit on connections bounds the requests under way too.
const MAX_HTTP2_REQUESTS: usize = 16_384;

/// What all connections are served by.
pub(super) struct HttpService {
    routes: TowerToHyperService<Router>,
    guard: Guard,
    pub node: NodeHandle,
    http2_requests: Semaphore,
}

impl HttpService {
    pub fn new(routes: TowerToHyperService<Router>, guard: Guard, node: NodeHandle) -> Self {
        Self { routes, guard, node, http2_requests: Semaphore::new(MAX_HTTP2_REQUESTS) }
    }

    /// A broken connection is the client's to notice.
    pub async fn serve(
        self: Arc<Self>,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        is_http2: bool,
        permit: Arc<ConnectionPermit>,
    ) {
        if is_http2 {
            Box::pin(self.serve_http2(stream, permit)).await
        } else {
            self.serve_http1(stream, &permit).await
        }
    }

    async fn serve_http1(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        permit: &Arc<ConnectionPermit>,
    ) {
        let service = service_fn(|request| self.answer(request, permit));
        let mut builder = http1::Builder::new();
        // A client that has shut its side down after the request may still be waiting for the reply.
        builder.timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT).half_close(true);
        let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service).with_upgrades());
        tokio::select! {
            biased;
            _ = &mut connection => return,
            () = permit.eviction.notified() => return,
            _ = self.node.stopped() => {}
        }
        connection.as_mut().graceful_shutdown();
        _ = connection.await;
    }

    async fn serve_http2(
        self: Arc<Self>,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        permit: Arc<ConnectionPermit>,
    ) {
        let is_used = AtomicBool::new(false);
        let service = service_fn(|request| {
            is_used.store(true, Relaxed);
            let (http, permit) = (self.clone(), permit.clone());
            async move {
                let Ok(_place) = http.http2_requests.try_acquire() else {
                    return Ok(Problem::from(Error::overloaded("this peer has too many requests under way"))
                        .into_response());
                };
                http.answer(request, &permit).await
            }
        });
        let mut builder = http2::Builder::new(TokioExecutor::new());
        builder
            .timer(TokioTimer::new())
            .keep_alive_interval(IDLE_TIMEOUT)
            .max_concurrent_streams(MAX_STREAMS_PER_CONNECTION);
        let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
        let idle = async {
            let mut has_been_used = false;
            sleep(IDLE_TIMEOUT).await;
            while is_used.swap(false, Relaxed) {
                has_been_used = true;
                sleep(IDLE_TIMEOUT).await;
            }
            has_been_used
        };
        tokio::select! {
            biased;
            _ = &mut connection => return,
            () = permit.eviction.notified() => return,
            _ = self.node.stopped() => {}
            // A graceful end would wait for a handshake that may never come.
            has_been_used = idle => if !has_been_used {
                return;
            },
        }
        // The streams that are open go on, such as those of topics.
        connection.as_mut().graceful_shutdown();
        tokio::select! {
            _ = connection => {}
            () = permit.eviction.notified() => {}
        }
    }

    async fn answer(
        &self,
        mut request: Request<Incoming>,
        permit: &Arc<ConnectionPermit>,
    ) -> Result<Response, Infallible> {
        let access = match self.guard.admit(&request, permit) {
            Ok(access) => access,
            Err(refusal) => return Ok(refusal.into_response()),
        };
        // Most requests are calls, for which the router is a large part of the cost.
        if calls::is_call(&request) {
            return Ok(calls::call(&access, request.map(Body::new)).await.into_response());
        }
        request.extensions_mut().insert(Arc::new(access));
        self.routes.call(request).await
    }
}
