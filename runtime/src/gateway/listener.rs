//! Accepts HTTP connections, within bounds.

use std::{sync::Arc, time::Duration};

use momonga_model::{Error, ErrorCode, error::ErrorExt};
use tokio::{
    io::AsyncWriteExt,
    net::{TcpListener, TcpStream},
    sync::Semaphore,
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;

use crate::{
    gateway::{
        connection::ConnectionPermit,
        http::{HttpService, IDLE_TIMEOUT},
        problem::Problem,
    },
    net::open_files,
};

/// How a client begins that speaks HTTP/2 without TLS. No method of HTTP/1 does.
const HTTP2_START: &[u8; 3] = b"PRI";
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// A connection whose client reads nothing for this long is closed.
#[cfg(target_os = "linux")]
const UNREAD_TIMEOUT: Duration = Duration::from_secs(30);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);
/// Refused connections are kept this long, so that a request on its way does not reset them.
const REFUSAL_LINGER: Duration = Duration::from_millis(100);
const TOO_MANY: &str =
    "this peer has too many HTTP connections; close some, use another peer, or raise its limit on open files";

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
            tokio::spawn(serve(
                socket,
                tls.clone(),
                http.clone(),
                Arc::new(ConnectionPermit::new(client, place)),
            ));
        } else if tls.is_none()
            && let Ok(permit) = refused.clone().acquire_owned().await
        {
            tokio::spawn(async move { (timeout(REFUSAL_LINGER, refuse(socket)).await, permit) });
        }
    }
}

async fn serve(
    socket: TcpStream,
    tls: Option<TlsAcceptor>,
    http: Arc<HttpService>,
    permit: Arc<ConnectionPermit>,
) {
    if let Some(tls) = tls {
        let Ok(Ok(stream)) = timeout(HANDSHAKE_TIMEOUT, tls.accept(socket)).await else { return };
        let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
        return http.serve(stream, is_http2, permit).await;
    }
    let mut start = [0; HTTP2_START.len()];
    tokio::select! {
        peeked = timeout(IDLE_TIMEOUT, socket.peek(&mut start)) => if !matches!(peeked, Ok(Ok(_))) { return },
        _ = http.node.stopped() => return,
    }
    http.serve(socket, start == *HTTP2_START, permit).await;
}

async fn refuse(mut socket: TcpStream) -> std::io::Result<u64> {
    let body = serde_json::to_string(&Problem::from(Error::new(ErrorCode::Overloaded, TOO_MANY)))?;
    let head =
        "HTTP/1.1 429 Too Many Requests\r\ncontent-type: application/problem+json\r\nconnection: close";
    socket.write_all(format!("{head}\r\ncontent-length: {}\r\n\r\n{body}", body.len()).as_bytes()).await?;
    tokio::io::copy(&mut socket, &mut tokio::io::sink()).await
}
