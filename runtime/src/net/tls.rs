//! Which servers a client trusts.

use std::{path::Path, sync::Arc};

use momonga_model::{Error, error::ErrorExt};
use rustls::{
    ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::ParsedCertificate,
};
use tokio_rustls::TlsConnector;

use crate::net::pem;

pub(crate) fn connector(ca: Option<&Path>) -> Result<TlsConnector, Error> {
    let given = ca.map(|file| pem::read_pem("--tls-ca", file, "certificate")).transpose();
    let given: Option<Vec<CertificateDer>> = given.map_err(|error| Error::bad_request(error.to_string()))?;
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(
        given.clone().unwrap_or_else(|| rustls_native_certs::load_native_certs().certs),
    );
    let unusable = |cause: &dyn std::fmt::Display| {
        Error::bad_request(format!(
            "cannot set up TLS ({cause}); name the certificates to trust with --tls-ca"
        ))
    };
    let chains = WebPkiServerVerifier::builder_with_provider(roots.into(), pem::crypto())
        .build()
        .map_err(|cause| unusable(&cause))?;
    let config = ClientConfig::builder_with_provider(pem::crypto())
        .with_safe_default_protocol_versions()
        .map_err(|cause| unusable(&cause))?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(ServerVerifier {
            pinned: given.unwrap_or_default(),
            chains,
        }))
        .with_no_client_auth();
    Ok(Arc::new(config).into())
}

/// The usual checks, and one addition. What `openssl req -x509` makes is marked as an authority, which
/// rustls refuses from a server; such a certificate is taken if it is the very one that the user named.
#[derive(Debug)]
struct ServerVerifier {
    pinned: Vec<CertificateDer<'static>>,
    chains: Arc<WebPkiServerVerifier>,
}

impl ServerCertVerifier for ServerVerifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer,
        chain: &[CertificateDer],
        name: &ServerName,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        match self.chains.verify_server_cert(own, chain, name, ocsp, now) {
            Err(rustls::Error::InvalidCertificate(rustls::CertificateError::Other(_)))
                if self.pinned.contains(own) =>
            {
                rustls::client::verify_server_name(&ParsedCertificate::try_from(own)?, name)
                    .map(|()| ServerCertVerified::assertion())
            }
            result => result,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.chains.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.chains.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.chains.supported_verify_schemes()
    }
}
