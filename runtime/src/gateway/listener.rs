//! Accepts HTTP connections, within bounds.

use std::{sync::Arc, time::Duration};

use axum::{Router, response::IntoResponse};
use hyper::{
    Request,
    body::Incoming,
    server::conn::http1,
    service::{Service, service_fn},
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use momonga_model::{Error, ErrorCode, error::ErrorExt};
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::Semaphore,
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;

use crate::{
    gateway::{connection::ConnectionPermit, guard::Guard, problem::Problem},
    net::open_files,
    server::node_handle::NodeHandle,
};

/// For the head of a request, and so also for a connection that is kept open and not used.
const HEAD_TIMEOUT: Duration = Duration::from_secs(60);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// A connection whose client reads nothing for this long is closed.
#[cfg(target_os = "linux")]
const UNREAD_TIMEOUT: Duration = Duration::from_secs(30);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);
/// Refused connections are kept this long, so that a request on its way does not reset them.
const REFUSAL_LINGER: Duration = Duration::from_millis(100);
const TOO_MANY: &str =
    "this peer has too many HTTP connections; close some, use another peer, or raise its limit on open files";

/// What all connections are served by.
pub(super) struct HttpService {
    pub routes: TowerToHyperService<Router>,
    pub guard: Guard,
    pub node: NodeHandle,
}

/// Clients get at most half of the process's open files: a peer that cannot open its log must stop.
pub(super) async fn run(listener: TcpListener, tls: Option<TlsAcceptor>, http: Arc<HttpService>) {
    let [served, refused] = [2, 16].map(|divisor| Arc::new(Semaphore::new(open_files::limit() / divisor)));
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            _ = http.node.stopped() => return,
        };
        let Ok((socket, client)) = accepted else {
            sleep(ACCEPT_RETRY).await;
            continue;
        };
        if let Ok(place) = served.clone().try_acquire_owned() {
            _ = socket.set_nodelay(true);
            #[cfg(target_os = "linux")]
            {
                _ = socket2::SockRef::from(&socket).set_tcp_user_timeout(Some(UNREAD_TIMEOUT));
            }
            let (tls, http, permit) =
                (tls.clone(), http.clone(), Arc::new(ConnectionPermit::new(client, place)));
            tokio::spawn(async move {
                let Some(tls) = tls else { return serve(socket, &http, permit).await };
                if let Ok(Ok(stream)) = timeout(HANDSHAKE_TIMEOUT, tls.accept(socket)).await {
                    serve(stream, &http, permit).await;
                }
            });
        } else if tls.is_none()
            && let Ok(permit) = refused.clone().acquire_owned().await
        {
            tokio::spawn(async move { (timeout(REFUSAL_LINGER, refuse(socket)).await, permit) });
        }
    }
}

async fn serve(
    socket: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    HttpService { routes, guard, node }: &HttpService,
    permit: Arc<ConnectionPermit>,
) {
    let service = service_fn(|mut request: Request<Incoming>| {
        let answer = guard.admit(&request, &permit).map(|access| {
            request.extensions_mut().insert(access);
            routes.call(request)
        });
        async {
            match answer {
                Ok(answer) => answer.await,
                Err(refusal) => Ok(refusal.into_response()),
            }
        }
    });
    let mut builder = http1::Builder::new();
    // A client that has shut its side down after the request may still be waiting for the reply.
    builder.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).half_close(true);
    let mut connection = builder.serve_connection(TokioIo::new(socket), service).with_upgrades();
    // A broken connection is the client's to notice.
    tokio::select! {
        biased;
        _ = &mut connection => return,
        () = permit.eviction.notified() => return,
        _ = node.stopped() => {}
    }
    std::pin::Pin::new(&mut connection).graceful_shutdown();
    _ = connection.await;
}

async fn refuse(mut socket: TcpStream) -> std::io::Result<u64> {
    let body = serde_json::to_string(&Problem::from(Error::new(ErrorCode::Overloaded, TOO_MANY)))?;
    let head =
        "HTTP/1.1 429 Too Many Requests\r\ncontent-type: application/problem+json\r\nconnection: close";
    socket.write_all(format!("{head}\r\ncontent-length: {}\r\n\r\n{body}", body.len()).as_bytes()).await?;
    tokio::io::copy(&mut socket, &mut tokio::io::sink()).await
}
