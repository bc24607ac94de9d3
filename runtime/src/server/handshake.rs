//! Connections between peers: the TLS handshake and the greeting.
//!
//! Each side's first frame has its [`Program`] behind the first value, where the first release does not look. The frame
//! is in the format of the sender's folder, so that a program that is too old for it refuses it by name.

#[cfg(test)]
mod tests;

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use momonga_base::{Contact, PeerId, codec, frame};
use momonga_model::program::Program;
use momonga_node::Lane;
use rustls::{
    ClientConfig, CommonState, RootCertStore, ServerConfig,
    client::Resumption,
    pki_types::{ServerName, UnixTime},
    server::WebPkiClientVerifier,
    time_provider::TimeProvider,
    version::TLS13,
};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::{net::TcpStream, time::timeout};
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};

use crate::{
    net::{
        dial,
        error::PeerError,
        framing::{FrameReader, invalid, is_other_version, write_all},
    },
    server::{
        identity,
        identity::{CERTIFIED_NAME, Identity},
        own_program::OwnProgram,
    },
};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(3);
/// The sender closes a connection that it has not used for this long.
pub(super) const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

/// The first frame from the side that connects. The other side answers with its own [`Contact`].
/// After that, only the side that connected sends.
#[derive(Serialize, Deserialize)]
pub(super) enum Hello {
    /// "Who are you?", and nothing more.
    Greeting,
    Link {
        from: Contact,
        to: PeerId,
        lane: Lane,
    },
    /// "A later run of your peer exists, with this contact."
    Superseded(Contact),
}

#[derive(Debug, thiserror::Error)]
pub(super) enum HandshakeError {
    #[error("nothing answers there ({0})")]
    Unreachable(io::Error),
    #[error("the peer there belongs to another network")]
    OtherNetwork,
    #[error("what answers there is not a Momonga peer ({0})")]
    Unintelligible(io::Error),
    #[error("the peer there runs another version of Momonga ({0})")]
    OtherVersion(io::Error),
    #[error("the peer there runs a program that is too old for this upgraded network")]
    TooOld,
}

/// A connection whose other side has proved who it is, and waits for the answer to its hello.
pub(super) struct Accepted {
    pub peer: PeerId,
    pub hello: Hello,
    pub program: Arc<Program>,
    pub stream: server::TlsStream<TcpStream>,
}

impl From<io::Error> for HandshakeError {
    fn from(cause: io::Error) -> Self {
        match cause.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(rustls::Error::InvalidCertificate(_) | rustls::Error::AlertReceived(_)) => {
                Self::OtherNetwork
            }
            _ if is_other_version(&cause) => Self::OtherVersion(cause),
            _ if cause.kind() == io::ErrorKind::InvalidData => Self::Unintelligible(cause),
            _ => Self::Unreachable(cause),
        }
    }
}

#[derive(Clone)]
pub(super) struct Credentials {
    pub id: PeerId,
    /// Clones share it.
    pub program: OwnProgram,
    connector: TlsConnector,
    acceptor: TlsAcceptor,
    relay: Option<SocketAddr>,
}

impl Credentials {
    pub fn new(identity: &Identity) -> Result<Self, PeerError> {
        Self::build(identity).map_err(|cause| PeerError(format!("cannot set up TLS: {cause}")))
    }

    fn build(identity: &Identity) -> Result<Self, Box<dyn std::error::Error>> {
        let certificates = identity.certify()?;
        let provider = crate::net::pem::crypto();
        let mut roots = RootCertStore::empty();
        roots.add(certificates.authority)?;
        let (roots, chain) = (Arc::new(roots), vec![certificates.own.clone()]);
        let mut client = ClientConfig::builder_with_details(provider.clone(), Arc::new(FixedTime))
            .with_protocol_versions(&[&TLS13])?
            .with_root_certificates(roots.clone())
            .with_client_auth_cert(chain.clone(), certificates.key.clone_key().into())?;
        // All peers share one name, so a session with one is of no use with the next.
        client.resumption = Resumption::disabled();
        let mut server = ServerConfig::builder_with_details(provider.clone(), Arc::new(FixedTime))
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(WebPkiClientVerifier::builder_with_provider(roots, provider).build()?)
            .with_single_cert(chain, certificates.key.into())?;
        server.send_tls13_tickets = 0;
        let id = identity::peer_id(&certificates.own)?;
        let (connector, acceptor) = (Arc::new(client).into(), Arc::new(server).into());
        Ok(Self { id, program: OwnProgram::default(), connector, acceptor, relay: None })
    }

    pub fn with_relay(self, relay: Option<SocketAddr>) -> Self {
        Self { relay, ..self }
    }

    async fn dial(&self, address: &str, resolved: &[SocketAddr]) -> io::Result<TcpStream> {
        let Some(relay) = self.relay else { return dial::connect(resolved).await };
        let mut socket = TcpStream::connect(relay).await?;
        write_all(&mut socket, format!("{} {address}\n", self.id).as_bytes()).await.map(|()| socket)
    }

    pub async fn greet(&self, address: &str) -> Result<Contact, HandshakeError> {
        Ok(self.connect(address, &Hello::Greeting).await?.0)
    }

    /// Returns whichever peer of this network is at the address.
    pub async fn connect(
        &self,
        address: &str,
        hello: &Hello,
    ) -> Result<(Contact, client::TlsStream<TcpStream>), HandshakeError> {
        let resolved = dial::resolve(address).await?;
        let handshake = async {
            let socket = tune(self.dial(address, &resolved).await?)?;
            let mut stream = self
                .connector
                .connect(ServerName::try_from(CERTIFIED_NAME).map_err(invalid)?, socket)
                .await?;
            write_all(&mut stream, &self.first_frame(hello)).await?;
            let answer = FrameReader::default().next_payload(&mut stream).await?;
            io::Result::Ok((answer, stream))
        };
        let (answer, stream) = timeout(HANDSHAKE_TIMEOUT, handshake).await.map_err(io::Error::from)??;
        // This is how a program answers a frame of a format that it does not know.
        if answer.is_empty() {
            return Err(HandshakeError::TooOld);
        }
        let (contact, program) = decode_first_frame(&answer)?;
        verify(stream.get_ref().1, &contact)?;
        if !self.can_link_with(&program) {
            return Err(HandshakeError::TooOld);
        }
        Ok((contact, stream))
    }

    /// The answer is left to the caller.
    pub async fn accept(&self, socket: TcpStream) -> io::Result<Accepted> {
        let handshake = async {
            let mut stream = self.acceptor.accept(tune(socket)?).await?;
            let payload = FrameReader::default().next_payload(&mut stream).await;
            if payload.as_ref().is_err_and(is_other_version) {
                // An empty frame tells it that this program is the older one.
                write_all(&mut stream, &frame::encode(&())).await?;
            }
            let (hello, program) = decode_first_frame(&payload?)?;
            if let Hello::Link { from, .. } = &hello {
                verify(stream.get_ref().1, from)?;
            }
            Ok(Accepted { peer: certified_id(stream.get_ref().1)?, hello, program: program.into(), stream })
        };
        timeout(HANDSHAKE_TIMEOUT, handshake).await?
    }

    pub fn can_link_with(&self, other: &Program) -> bool {
        self.program.get().can_link_with(other)
    }

    /// For a hello, or the answer to one.
    pub fn first_frame(&self, value: &impl Serialize) -> Vec<u8> {
        let program = self.program.get();
        frame::encode_in(program.folder, &(value, &program))
    }
}

/// Peers' certificates never expire. Checked by a clock that has fallen back to 1970, they would be not yet valid.
#[derive(Debug)]
struct FixedTime;

impl TimeProvider for FixedTime {
    fn current_time(&self) -> Option<UnixTime> {
        Some(UnixTime::since_unix_epoch(Duration::from_secs(1 << 31)))
    }
}

fn tune(socket: TcpStream) -> io::Result<TcpStream> {
    socket.set_nodelay(true)?;
    // TCP's own retries back off for minutes, and would outlast the partition that caused them.
    #[cfg(target_os = "linux")]
    socket2::SockRef::from(&socket).set_tcp_user_timeout(Some(Duration::from_secs(5)))?;
    Ok(socket)
}

/// What follows the program is from a later release, and is ignored.
fn decode_first_frame<T: DeserializeOwned>(mut payload: &[u8]) -> io::Result<(T, Program)> {
    let value = codec::decode_next(&mut payload).map_err(invalid)?;
    let program = (!payload.is_empty()).then(|| codec::decode_next(&mut payload)).transpose();
    Ok((value, program.map_err(invalid)?.unwrap_or_else(Program::first_release)))
}

fn certified_id(connection: &CommonState) -> io::Result<PeerId> {
    let certificate =
        connection.peer_certificates().and_then(<[_]>::first).ok_or_else(|| invalid("no certificate"))?;
    identity::peer_id(certificate).map_err(invalid)
}

fn verify(connection: &CommonState, claimed: &Contact) -> io::Result<()> {
    if certified_id(connection)? != claimed.id {
        return Err(invalid("the peer's id is not that of its key"));
    }
    Ok(())
}
