//! Upgrades a connection to the Rust client's own protocol, and keeps it as an actor.
//!
//! Plain HTTP connections are not actors. They keep no state between requests, and many carry only one
//! call, which would pay for the actor's start.

use std::{io, ops::ControlFlow, sync::Arc};

use axum::{
    Extension,
    extract::Request as HttpRequest,
    http::{
        HeaderMap, StatusCode,
        header::{CONNECTION, UPGRADE},
    },
    response::IntoResponse,
};
use futures_util::{FutureExt, future::BoxFuture};
use hyper_util::rt::TokioIo;
use momonga_base::Format;
use momonga_model::{Error, ErrorCode, error::ErrorExt, method::brief, protocol};
use tokio::io::{AsyncRead, AsyncWrite};
use tracing::Span;

use crate::{
    gateway::{
        access::Access,
        framed,
        handler::{Admitted, HttpResult},
    },
    server::{
        mailbox::{AbortOnDrop, Mailbox},
        supervisor::{PanicPolicy, Supervised},
    },
};

pub(super) async fn upgrade(Extension(access): Admitted, request: HttpRequest) -> HttpResult {
    check_protocol(request.headers())?;
    let stream =
        hyper::upgrade::on(request).map(|upgraded| upgraded.map(TokioIo::new).map_err(io::Error::other));
    open(access, stream);
    let headers = [(CONNECTION, "upgrade"), (UPGRADE, protocol::UPGRADE)];
    let format = [(protocol::FORMAT_HEADER, Format::NEWEST.to_string())];
    Ok((StatusCode::SWITCHING_PROTOCOLS, headers, format).into_response())
}

fn check_protocol(headers: &HeaderMap) -> Result<(), Error> {
    match headers.get(UPGRADE).and_then(|name| name.to_str().ok()) {
        Some(protocol::UPGRADE) => Ok(()),
        Some(other) if other.starts_with("momonga/") => {
            let detail = format!(
                "the client speaks {:?}, and the peer {:?}; build both with the same version",
                brief(other),
                protocol::UPGRADE
            );
            Err(Error::new(ErrorCode::Conflict, detail))
        }
        _ => Err(Error::bad_request(
            "the request has no Upgrade header; if a proxy has dropped it, nginx needs `proxy_http_version 1.1`, \
             `proxy_set_header Upgrade $http_upgrade` and `proxy_set_header Connection upgrade`; \
             for plain HTTP, see /v1/openapi.json",
        )),
    }
}

/// `stream` is ready only after the response to the upgrade has been sent.
fn open(
    access: Arc<Access>,
    stream: impl Future<Output = io::Result<impl SessionStream>> + Send + 'static,
) -> Mailbox<SessionMessage> {
    let mailbox = access.backend.sessions.start(FramedSession { access: access.clone() });
    let stream = stream.map(|stream| Ok(Box::new(stream?) as Box<dyn SessionStream>));
    // It is empty. A wait here could be cancelled, and leave an actor that never ends.
    mailbox.try_send(SessionMessage::Open(stream.boxed()));
    mailbox
}

trait SessionStream: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> SessionStream for T {}

/// One client's connection, from the upgrade until it breaks or the peer stops.
///
/// However it ends, the connection closes and the node learns that the client has left its failure groups.
struct FramedSession {
    access: Arc<Access>,
}

enum SessionMessage {
    Open(BoxFuture<'static, io::Result<Box<dyn SessionStream>>>),
    Ended(io::Error),
}

impl Supervised for FramedSession {
    type Message = SessionMessage;
    type State = Option<AbortOnDrop>;
    /// Its second message follows from the first.
    const MAILBOX_SIZE: usize = 1;
    /// Only the client can connect again.
    const ON_PANIC: PanicPolicy = PanicPolicy::End;

    fn span(&self) -> Span {
        tracing::debug_span!(parent: None, "session", client = %self.access.connection.client, admin = self.access.grant.is_admin())
    }

    async fn handle(
        &self,
        task: &mut Self::State,
        mailbox: &Mailbox<SessionMessage>,
        message: SessionMessage,
    ) -> ControlFlow<()> {
        match message {
            SessionMessage::Open(stream) => {
                let access = self.access.clone();
                let serve = async move { framed::serve(&access, stream.await?).await };
                *task = Some(mailbox.spawn(serve, |Err(cause)| SessionMessage::Ended(cause)));
                ControlFlow::Continue(())
            }
            SessionMessage::Ended(cause) => {
                tracing::debug!(?cause, "a session ended");
                ControlFlow::Break(())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::ready;

    use momonga_base::{PeerId, frame};
    use momonga_model::{method::Reply, protocol::ClientRequest};
    use tokio::{
        io::{AsyncReadExt, DuplexStream, duplex},
        sync::Semaphore,
    };

    use super::*;
    use crate::{
        gateway::{access::Backend, connection::ConnectionPermit, tests::backend},
        net::{
            framing::{FrameReader, write_all},
            token::Grant,
        },
        server::node_handle::NodeHandle,
    };

    struct SessionsFixture {
        backend: Arc<Backend>,
        connections: Arc<Semaphore>,
    }

    impl SessionsFixture {
        /// With room for two connections, and with no node, which pings do not need.
        fn new() -> Self {
            let backend = Arc::new(backend(NodeHandle::new().0));
            Self { backend, connections: Arc::new(Semaphore::new(2)) }
        }

        /// Waits for room.
        async fn access(&self) -> Arc<Access> {
            let place = self.connections.clone().acquire_owned().await.unwrap();
            let connection = Arc::new(ConnectionPermit::new(([127, 0, 0, 1], 0).into(), place));
            Arc::new(Access {
                backend: self.backend.clone(),
                grant: Grant::admin(),
                is_untrusted: false,
                connection,
            })
        }

        async fn connect(&self) -> (DuplexStream, Mailbox<SessionMessage>) {
            let (mut client, server) = duplex(1024);
            let mailbox = open(self.access().await, ready(Ok(server)));
            assert_eq!(FrameReader::default().next::<PeerId>(&mut client).await.unwrap(), PeerId(1));
            (client, mailbox)
        }
    }

    async fn ping(client: &mut DuplexStream) {
        write_all(client, &frame::encode(&(7u64, ClientRequest::Ping))).await.unwrap();
        assert!(matches!(FrameReader::default().next::<(u64, Reply)>(client).await, Ok((7, Ok(_)))));
    }

    #[tokio::test]
    async fn a_session_that_panics_is_closed_and_frees_its_permit_and_the_others_go_on() {
        let sessions = SessionsFixture::new();
        let ((mut failing, mailbox), (mut other, _)) = (sessions.connect().await, sessions.connect().await);
        mailbox.plant_panic();
        assert!(failing.read_u8().await.is_err());
        ping(&mut other).await;
        ping(&mut sessions.connect().await.0).await;
    }

    #[tokio::test]
    async fn a_panic_in_the_task_of_a_session_ends_only_that_session() {
        let sessions = SessionsFixture::new();
        let (mut other, _) = sessions.connect().await;
        let stream = ready(()).map(|()| -> io::Result<DuplexStream> { panic!("a planted panic") });
        open(sessions.access().await, stream);
        ping(&mut sessions.connect().await.0).await;
        ping(&mut other).await;
    }

    #[tokio::test]
    async fn a_full_mailbox_delays_the_end_of_a_session_and_none_of_its_requests() {
        let sessions = SessionsFixture::new();
        let (mut client, mailbox) = sessions.connect().await;
        let full = mailbox.fill();
        ping(&mut client).await;
        write_all(&mut client, &[0xff; 64]).await.unwrap();
        assert!(client.read_u8().await.is_err());
        assert_eq!(sessions.connections.available_permits(), 1);
        drop(full);
        assert!(sessions.connections.acquire_many(2).await.is_ok());
    }

    #[tokio::test(start_paused = true)]
    async fn a_client_hears_from_its_peer_for_as_long_as_a_slow_request_is_arriving() {
        let sessions = SessionsFixture::new();
        let ((mut client, _), mut frames) = (sessions.connect().await, FrameReader::default());
        let request = frame::encode(&(7u64, ClientRequest::Ping));
        let (last, others) = request.split_last().unwrap();
        for byte in others {
            tokio::time::sleep(protocol::IDLE_TIMEOUT / 2).await;
            write_all(&mut client, &[*byte]).await.unwrap();
            assert_eq!(frames.next::<(u64, Reply)>(&mut client).await.unwrap().0, protocol::PING_NUMBER);
        }
        write_all(&mut client, &[*last]).await.unwrap();
        assert_eq!(frames.next::<(u64, Reply)>(&mut client).await.unwrap().0, 7);
    }

    #[tokio::test]
    async fn stopping_the_supervisor_closes_every_session() {
        let sessions = SessionsFixture::new();
        let (mut client, _) = sessions.connect().await;
        sessions.backend.sessions.stop().await;
        assert!(client.read_u8().await.is_err());
    }
}
