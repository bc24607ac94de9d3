//! Opens a connection to one peer: TCP, TLS if the URL says so, and an HTTP upgrade to the client protocol.

use std::{fmt, net::SocketAddr, time::Duration};

use axum::{body, body::Body};
use hyper::{
    StatusCode, Uri,
    body::Incoming,
    header::{AUTHORIZATION, CONNECTION, HOST, HeaderValue, UPGRADE},
};
use hyper_util::rt::TokioIo;
use momonga_base::{Format, PeerId};
use momonga_model::{Error, ErrorCode, error::ErrorExt, protocol};
use rustls::pki_types::ServerName;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    time::{Instant, timeout},
};
use tokio_rustls::TlsConnector;

use crate::{
    client::{
        connection::{Connection, UpgradedStream},
        options::ClientOptions,
    },
    net::{dial, framing::FrameReader, tls},
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_REFUSAL_BYTES: usize = 64 << 10;

/// An [`Error`] inside is for the caller as it is. Any other is the cause in [`Dialer::unreachable`].
type DialError = Box<dyn std::error::Error + Send + Sync>;

pub(super) struct Dialer {
    pub uri: Uri,
    host: String,
    authorization: Option<HeaderValue>,
    tls: Option<TlsConnector>,
}

impl Dialer {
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
        } else if cause.contains("cannot be resolved") {
            "check the name in the URL, and the name server"
        } else {
            "give the URL of one that runs, or run one with `momonga start`"
        };
        Error::new(ErrorCode::Unreachable, format!("no peer answers at {url} ({cause}); {advice}"))
    }

    pub async fn connect(&self) -> Result<(Connection, UpgradedStream), Error> {
        let port = self.uri.port_u16().unwrap_or(if self.tls.is_some() { 443 } else { 80 });
        let address = format!("{}:{port}", self.uri.host().unwrap_or_default());
        let resolved = dial::resolve(&address).await.map_err(|cause| self.unreachable(cause))?;
        let began = Instant::now();
        match timeout(CONNECT_TIMEOUT, self.open(&resolved)).await.unwrap_or_else(|late| Err(late.into())) {
            Ok((peer, speaks, stream)) => Ok((Connection::new(peer, speaks, began.elapsed()), stream)),
            Err(cause) => Err(cause
                .downcast::<Error>()
                .map_or_else(|cause| self.unreachable(cause), |refusal| *refusal)),
        }
    }

    async fn open(&self, resolved: &[SocketAddr]) -> Result<(PeerId, Format, UpgradedStream), DialError> {
        let socket = dial::connect(resolved).await?;
        socket.set_nodelay(true)?;
        match &self.tls {
            None => self.upgrade(socket).await,
            Some(tls) => {
                self.upgrade(tls.connect(ServerName::try_from(self.host.clone())?, socket).await?).await
            }
        }
    }

    /// The peer's first frame is its id.
    async fn upgrade(
        &self,
        socket: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    ) -> Result<(PeerId, Format, UpgradedStream), DialError> {
        let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(socket)).await?;
        tokio::spawn(connection.with_upgrades());
        let mut request = hyper::Request::get(self.uri.path())
            .header(HOST, self.uri.authority().map_or("", |authority| authority.as_str()))
            .header(CONNECTION, "upgrade")
            .header(UPGRADE, protocol::UPGRADE)
            .body(Body::empty())?;
        request.headers_mut().extend(self.authorization.clone().map(|value| (AUTHORIZATION, value)));
        let response = sender.send_request(request).await?;
        if response.status() != StatusCode::SWITCHING_PROTOCOLS {
            return Err(refusal(response).await);
        }
        let stated = response.headers().get(protocol::FORMAT_HEADER);
        let speaks = stated.and_then(|value| value.to_str().ok()?.parse().ok()).map_or(Format::FIRST, Format);
        let (mut frames, mut stream) =
            (FrameReader::default(), TokioIo::new(hyper::upgrade::on(response).await?));
        Ok((frames.next(&mut stream).await?, speaks, (frames, stream)))
    }
}

/// Reads why the peer has not upgraded the connection.
async fn refusal(response: hyper::Response<Incoming>) -> DialError {
    let status = response.status();
    let problem: serde_json::Value =
        match body::to_bytes(Body::new(response.into_body()), MAX_REFUSAL_BYTES).await {
            Ok(json) => serde_json::from_slice(&json).unwrap_or_default(),
            Err(cause) => return cause.into(),
        };
    let Some(detail) = problem["detail"].as_str() else {
        let is_proxy = matches!(status.as_u16(), 502..=504);
        let what = if is_proxy { "a proxy that cannot reach its peer" } else { "no Momonga peer" };
        return format!("what is there is {what}: it says {status}").into();
    };
    match status {
        StatusCode::UNAUTHORIZED => Error::new(ErrorCode::Unauthorized, detail).into(),
        // Another peer may be of this client's version, have room, or stand behind another proxy.
        StatusCode::CONFLICT
        | StatusCode::BAD_REQUEST
        | StatusCode::FORBIDDEN
        | StatusCode::TOO_MANY_REQUESTS => Error::new(ErrorCode::Unreachable, detail).into(),
        _ => detail.into(),
    }
}
