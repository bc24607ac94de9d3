//! Connections between peers: the TLS handshake and the greeting.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use momonga_base::{Contact, PeerId, frame};
use momonga_node::Lane;
use rustls::{
    ClientConfig, CommonState, RootCertStore, ServerConfig, client::Resumption, pki_types::ServerName,
    server::WebPkiClientVerifier, version::TLS13,
};
use serde::{Deserialize, Serialize};
use tokio::{net::TcpStream, time::timeout};
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};

use crate::{
    net::{
        error::PeerError,
        framing::{FrameReader, invalid, is_other_version, write_all},
    },
    server::{
        identity,
        identity::{CERTIFIED_NAME, Identity},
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
        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .with_root_certificates(roots.clone())
            .with_client_auth_cert(chain.clone(), certificates.key.clone_key().into())?;
        // All peers share one name, so a session with one is of no use with the next.
        client.resumption = Resumption::disabled();
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(WebPkiClientVerifier::builder_with_provider(roots, provider).build()?)
            .with_single_cert(chain, certificates.key.into())?;
        server.send_tls13_tickets = 0;
        let id = identity::peer_id(&certificates.own)?;
        Ok(Self { id, connector: Arc::new(client).into(), acceptor: Arc::new(server).into(), relay: None })
    }

    pub fn with_relay(self, relay: Option<SocketAddr>) -> Self {
        Self { relay, ..self }
    }

    async fn dial(&self, address: &str) -> io::Result<TcpStream> {
        let Some(relay) = self.relay else { return TcpStream::connect(address).await };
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
        let handshake = async {
            let socket = tune(self.dial(address).await?)?;
            let mut stream = self
                .connector
                .connect(ServerName::try_from(CERTIFIED_NAME).map_err(invalid)?, socket)
                .await?;
            write_all(&mut stream, &frame::encode(hello)).await?;
            let contact = FrameReader::default().next(&mut stream).await?;
            verify(stream.get_ref().1, &contact)?;
            io::Result::Ok((contact, stream))
        };
        Ok(timeout(HANDSHAKE_TIMEOUT, handshake).await.map_err(io::Error::from)??)
    }

    /// The other side waits for the answer to its hello, which is left to the caller.
    pub async fn accept(&self, socket: TcpStream) -> io::Result<(Hello, server::TlsStream<TcpStream>)> {
        let handshake = async {
            let mut stream = self.acceptor.accept(tune(socket)?).await?;
            let hello = FrameReader::default().next(&mut stream).await;
            if hello.as_ref().is_err_and(is_other_version) {
                // Any frame tells it our version.
                write_all(&mut stream, &frame::encode(&())).await?;
            }
            let hello = hello?;
            if let Hello::Link { from, .. } = &hello {
                verify(stream.get_ref().1, from)?;
            }
            Ok((hello, stream))
        };
        timeout(HANDSHAKE_TIMEOUT, handshake).await?
    }
}

fn tune(socket: TcpStream) -> io::Result<TcpStream> {
    socket.set_nodelay(true)?;
    // TCP's own retries back off for minutes, and would outlast the partition that caused them.
    #[cfg(target_os = "linux")]
    socket2::SockRef::from(&socket).set_tcp_user_timeout(Some(Duration::from_secs(5)))?;
    Ok(socket)
}

fn verify(connection: &CommonState, claimed: &Contact) -> io::Result<()> {
    let certificate =
        connection.peer_certificates().and_then(<[_]>::first).ok_or_else(|| invalid("no certificate"))?;
    if identity::peer_id(certificate).map_err(invalid)? != claimed.id {
        return Err(invalid("the peer's id is not that of its key"));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;

    #[test]
    fn a_hello_keeps_its_layout() {
        momonga_base::layout::check::<Hello>("hello");
    }

    #[tokio::test]
    async fn both_sides_of_a_link_learn_that_their_versions_differ() {
        let credentials = Credentials::new(&Identity::new([7; 32]).unwrap()).unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, mut later) = (listener.local_addr().unwrap(), frame::encode(&Hello::Greeting));
        later[2] = 9;
        let checksum = crc32fast::hash(&later[..11]);
        later[11..15].copy_from_slice(&checksum.to_le_bytes());

        let accept = async { credentials.accept(listener.accept().await.unwrap().0).await.map(drop) };
        let connect_as_later = async {
            let (name, socket) =
                (CERTIFIED_NAME.try_into().unwrap(), TcpStream::connect(address).await.unwrap());
            let mut stream = credentials.connector.connect(name, socket).await.unwrap();
            write_all(&mut stream, &later).await.unwrap();
            FrameReader::default().next::<()>(&mut stream).await
        };
        let (accepted, answer) = tokio::join!(accept, connect_as_later);
        assert!(is_other_version(&accepted.unwrap_err()) && answer.is_ok());

        let accept_as_later = async {
            let mut stream = credentials.acceptor.accept(listener.accept().await.unwrap().0).await.unwrap();
            write_all(&mut stream, &later).await.unwrap();
            stream
        };
        let address = address.to_string();
        let refusal = tokio::join!(credentials.greet(&address), accept_as_later).0.unwrap_err().to_string();
        assert!(refusal.contains("another version") && refusal.contains("format version 9"), "{refusal}");
    }
}
