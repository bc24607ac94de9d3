//! One connection from a client to a peer. Any number of requests share it, in any order.

use std::{
    collections::BTreeMap,
    convert::Infallible,
    fmt, io,
    sync::{
        Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use axum::{body, body::Body};
use hyper::{
    StatusCode, Uri,
    header::{AUTHORIZATION, CONNECTION, HOST, HeaderValue, UPGRADE},
    upgrade::Upgraded,
};
use hyper_util::rt::TokioIo;
use momonga_base::PeerId;
use momonga_model::{
    Error, ErrorCode,
    error::ErrorExt,
    method::Reply,
    protocol,
    protocol::{ClientRequest, IDLE_TIMEOUT, PRESENCE_TIMEOUT},
    sync::lock,
    window::Window,
};
use rustls::pki_types::ServerName;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
    sync::oneshot,
    time::{Instant, MissedTickBehavior, interval, timeout},
};
use tokio_rustls::TlsConnector;

use crate::{
    client::remote::ClientOptions,
    net::{
        framing::{FrameReader, WriteQueue},
        tls,
    },
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const CHECK_INTERVAL: Duration = Duration::from_millis(25);
/// With requests waiting, a silence of this length brings a ping.
const PING_AFTER: Duration = Duration::from_millis(50);
/// So that the peer hears from us even while we only listen.
const IDLE_PING_AFTER: Duration = PRESENCE_TIMEOUT.checked_div(3).expect("three is not zero");
/// A ping that is unanswered for this long, beyond the time that connecting took, sends calls to other peers.
const STALLED_AFTER: Duration = Duration::from_millis(200);
/// Then their callers run, and the peer works on their next calls while the other replies are handed out.
const REPLIES_PER_TURN: usize = 64;
const MAX_REFUSAL_BYTES: usize = 64 << 10;
/// Requests are numbered from 1.
const PING_NUMBER: u64 = 0;

pub(super) struct Endpoint {
    uri: Uri,
    host: String,
    authorization: Option<HeaderValue>,
    tls: Option<TlsConnector>,
}

pub(super) type Stream = (FrameReader, TokioIo<Upgraded>);

impl Endpoint {
    pub fn new(url: &str, options: &ClientOptions) -> Result<Self, Error> {
        let url = url.trim().trim_end_matches('/');
        let url = if url.contains("://") { url.to_owned() } else { format!("http://{url}") };
        let uri = format!("{url}{}", protocol::UPGRADE_PATH).parse::<Uri>().ok();
        let is_plain = |uri: &Uri| {
            matches!(uri.scheme_str(), Some("http" | "https")) && uri.query().is_none() && !url.contains('@')
        };
        let uri = uri.filter(is_plain).ok_or_else(|| {
            Error::bad_request("a URL is not an HTTP address; write it like http://127.0.0.1:7480")
        })?;
        let header =
            |token: &str| HeaderValue::from_str(&format!("Bearer {}", crate::net::token::trim(token)));
        let authorization = options.token.as_deref().map(header).transpose();
        Ok(Self {
            host: uri.host().unwrap_or_default().trim_matches(['[', ']']).to_owned(),
            authorization: authorization.map_err(|_| {
                Error::bad_request("the token is malformed; copy the line that `momonga token` prints")
            })?,
            tls: (uri.scheme_str() == Some("https"))
                .then(|| tls::connector(options.tls_ca.as_deref()))
                .transpose()?,
            uri,
        })
    }

    pub fn unreachable(&self, cause: impl fmt::Display) -> Error {
        let url = self.uri.to_string();
        let url = url.strip_suffix(protocol::UPGRADE_PATH).unwrap_or(&url);
        let mut cause = cause.to_string();
        let advice = if cause.contains("certificate") {
            // What follows is a dump of the certificate's fields.
            cause.truncate(cause.find(" {").unwrap_or(cause.len()));
            "use the name that its certificate has, and trust that with --tls-ca"
        } else if cause.contains("invalid HTTP version") || cause.contains("corrupt message") {
            "check that this is the port of its --http, and that the URL has https:// only if it serves that"
        } else {
            "give the URL of one that runs, or run one with `momonga start`"
        };
        Error::new(ErrorCode::Unreachable, format!("no peer answers at {url} ({cause}); {advice}"))
    }

    pub async fn connect(&self) -> Result<(Connection, Stream), Error> {
        let began = Instant::now();
        let connect = async {
            let port = self.uri.port_u16().unwrap_or(if self.tls.is_some() { 443 } else { 80 });
            let socket = TcpStream::connect((self.host.as_str(), port)).await?;
            socket.set_nodelay(true)?;
            match &self.tls {
                None => self.upgrade(socket).await,
                Some(tls) => {
                    self.upgrade(tls.connect(ServerName::try_from(self.host.clone())?, socket).await?).await
                }
            }
        };
        let (peer, stream) =
            match timeout(CONNECT_TIMEOUT, connect).await.unwrap_or_else(|late| Err(late.into())) {
                Ok(upgraded) => upgraded,
                Err(cause) => {
                    return Err(cause
                        .downcast::<Error>()
                        .map_or_else(|cause| self.unreachable(cause), |refusal| *refusal));
                }
            };
        let connection = Connection {
            peer,
            patience: STALLED_AFTER + began.elapsed().min(Duration::from_secs(1)),
            write_queue: WriteQueue::default(),
            waiting: Mutex::new(Some(Waiting::default())),
            stalled: AtomicBool::new(false),
        };
        Ok((connection, stream))
    }

    async fn upgrade(
        &self,
        socket: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    ) -> Result<(PeerId, Stream), Box<dyn std::error::Error + Send + Sync>> {
        let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(socket)).await?;
        tokio::spawn(connection.with_upgrades());
        let mut request = hyper::Request::get(self.uri.path())
            .header(HOST, self.uri.authority().map_or("", |authority| authority.as_str()))
            .header(CONNECTION, "upgrade")
            .header(UPGRADE, protocol::UPGRADE)
            .body(Body::empty())?;
        request.headers_mut().extend(self.authorization.clone().map(|value| (AUTHORIZATION, value)));
        let response = sender.send_request(request).await?;
        let status = response.status();
        if status != StatusCode::SWITCHING_PROTOCOLS {
            let problem: serde_json::Value = serde_json::from_slice(
                &body::to_bytes(Body::new(response.into_body()), MAX_REFUSAL_BYTES).await?,
            )
            .unwrap_or_default();
            let detail = problem["detail"]
                .as_str()
                .ok_or(format!("what is there is no Momonga peer: it says {status}"))?;
            return Err(match status {
                StatusCode::UNAUTHORIZED => Error::new(ErrorCode::Unauthorized, detail).into(),
                // Another peer may be of this client's version.
                StatusCode::CONFLICT => Error::new(ErrorCode::Unreachable, detail).into(),
                _ => detail.into(),
            });
        }
        let (mut frames, mut stream) =
            (FrameReader::default(), TokioIo::new(hyper::upgrade::on(response).await?));
        Ok((frames.next(&mut stream).await?, (frames, stream)))
    }
}

pub(super) struct Connection {
    pub peer: PeerId,
    patience: Duration,
    write_queue: WriteQueue,
    /// `None` once closed.
    waiting: Mutex<Option<Waiting>>,
    stalled: AtomicBool,
}

#[derive(Default)]
struct Waiting {
    last_number: u64,
    /// Each with its deadline. One sweep of them all costs much less than a timer for each.
    requests: Window<(Instant, oneshot::Sender<Reply>)>,
    /// These wait for as long as the peer answers pings, and bring no further ones.
    holds: BTreeMap<u64, oneshot::Sender<Reply>>,
}

/// Takes a request off the list however its caller leaves.
struct Registration<'a> {
    connection: &'a Connection,
    number: u64,
    is_hold: bool,
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.connection.unregister(self.number);
        if self.is_hold {
            self.connection.write_queue.push(&(self.number, ClientRequest::Abandon));
        }
    }
}

/// Fails the waiting requests, also if the runtime drops the connection's task.
struct Closing<'a>(&'a Connection);

impl Drop for Closing<'_> {
    fn drop(&mut self) {
        *lock(&self.0.waiting) = None;
    }
}

impl Connection {
    pub fn is_stalled(&self) -> bool {
        self.stalled.load(Relaxed)
    }

    /// `None` if the connection broke, the time ran out, or the peer seems frozen while another does not.
    pub async fn exchange(&self, request: &ClientRequest, timeout: Duration) -> Option<Reply> {
        let (sender, reply) = oneshot::channel();
        let registration = lock(&self.waiting).as_mut().map(|waiting| {
            waiting.last_number += 1;
            let (number, is_hold) = (waiting.last_number, matches!(request, ClientRequest::Hold(_)));
            if request.is_patient() {
                waiting.holds.insert(number, sender);
            } else {
                waiting.requests.insert(number, (Instant::now() + timeout, sender));
            }
            Registration { connection: self, number, is_hold }
        })?;
        if !self.write_queue.push(&(registration.number, request)) {
            return Some(Err(Error::overloaded("this client has too much waiting to be sent")));
        }
        let reply = reply.await.ok()?;
        // Whoever sent the reply has taken it off the list.
        std::mem::forget(registration);
        Some(reply)
    }

    /// Carries requests and replies until the connection breaks, and returns why.
    pub async fn run(&self, (mut frames, stream): Stream, has_sound_peer: impl Fn() -> bool) -> io::Error {
        let _closing = Closing(self);
        let (mut reader, mut writer) = tokio::io::split(stream);
        let Err(cause) = tokio::select! {
            result = self.write_queue.drain(&mut writer) => result,
            result = self.receive(&mut frames, &mut reader, has_sound_peer) => result,
        };
        cause
    }

    async fn receive(
        &self,
        frames: &mut FrameReader,
        reader: &mut (impl AsyncRead + Unpin),
        has_sound_peer: impl Fn() -> bool,
    ) -> io::Result<Infallible> {
        let mut checks = interval(CHECK_INTERVAL);
        checks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (mut last_heard, mut last_ping, mut pinged) = (Instant::now(), Instant::now(), None::<Instant>);
        loop {
            let mut next = tokio::select! {
                biased;
                frame = frames.next::<(u64, Reply)>(reader) => Some(frame?),
                _ = checks.tick() => None,
            };
            if next.is_some() {
                let mut count = 0;
                while let Some((number, reply)) = next {
                    self.unregister(number).map(|sender| sender.send(reply));
                    count += 1;
                    if count % REPLIES_PER_TURN == 0 {
                        tokio::task::yield_now().await;
                    }
                    next = frames.buffered()?;
                }
                (last_heard, pinged) = (Instant::now(), None);
                self.stalled.store(false, Relaxed);
                continue;
            }
            if pinged.is_some_and(|at| at.elapsed() > IDLE_PING_AFTER) {
                lock(&self.waiting).iter_mut().for_each(|waiting| waiting.holds.clear());
            }
            let is_busy = self.sweep(self.is_stalled() && has_sound_peer());
            match pinged.map(|at| at.elapsed()) {
                Some(waited) if waited > IDLE_TIMEOUT / 2 => return Err(io::ErrorKind::TimedOut.into()),
                Some(waited) => self.stalled.store(waited > self.patience, Relaxed),
                None if is_busy && last_heard.elapsed() > PING_AFTER
                    || last_ping.elapsed() > IDLE_PING_AFTER =>
                {
                    last_ping = Instant::now();
                    self.write_queue.push(&(PING_NUMBER, ClientRequest::Ping));
                    pinged = Some(Instant::now());
                }
                None => {}
            }
        }
    }

    /// Fails the requests that are overdue, or all. Returns whether any are left.
    fn sweep(&self, all: bool) -> bool {
        let now = Instant::now();
        lock(&self.waiting).as_mut().is_some_and(|waiting| {
            waiting.requests.remove_where(|(deadline, _)| all || *deadline <= now);
            !waiting.requests.is_empty()
        })
    }

    fn unregister(&self, number: u64) -> Option<oneshot::Sender<Reply>> {
        let mut waiting = lock(&self.waiting);
        let Waiting { requests, holds, .. } = waiting.as_mut()?;
        requests.remove(number).map(|(_, sender)| sender).or_else(|| holds.remove(&number))
    }
}
