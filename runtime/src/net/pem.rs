//! Certificates and keys from users' files.

use std::{fs, path::Path, sync::Arc};

use rustls::{
    ServerConfig,
    crypto::CryptoProvider,
    pki_types::{PrivateKeyDer, pem::PemObject},
};
use tokio_rustls::TlsAcceptor;

use crate::net::error::PeerError;

pub(crate) fn crypto() -> Arc<CryptoProvider> {
    #[allow(
        deprecated,
        reason = "ring has no post-quantum key exchange, but builds in a fraction of the time"
    )]
    Arc::new(rustls::crypto::ring::default_provider())
}

/// Never empty. The cause of a failure is not quoted, since it may hold part of a key.
pub(crate) fn read_pem<T: PemObject>(flag: &str, file: &Path, what: &str) -> Result<Vec<T>, PeerError> {
    let bytes = fs::read(file)
        .map_err(|cause| PeerError(format!("{flag}: cannot read {file:?}: {cause}; check the path")))?;
    // PEM is ASCII. So this drops any byte-order mark and reads UTF-16 too, and then the indents that pasting adds.
    let text: String = bytes.into_iter().filter(|byte| (1..128).contains(byte)).map(char::from).collect();
    let text = text
        .split(['\r', '\n'])
        .map(str::trim)
        .filter(|line| !line.is_empty())
        .collect::<Vec<_>>()
        .join("\n");
    let items = T::pem_slice_iter(text.as_bytes())
        .collect::<Result<Vec<T>, _>>()
        .ok()
        .filter(|items| !items.is_empty());
    items.ok_or_else(|| {
        PeerError(format!("{flag}: {file:?} holds no readable {what}; give a whole, unencrypted PEM file"))
    })
}

pub(crate) fn https(
    certificate: Option<&Path>,
    key: Option<&Path>,
) -> Result<Option<TlsAcceptor>, PeerError> {
    let (chain, key) = match (certificate, key) {
        (None, None) => return Ok(None),
        (Some(certificate), Some(key)) => (
            read_pem("--tls-cert", certificate, "certificate")?,
            read_pem::<PrivateKeyDer>("--tls-key", key, "private key")?.remove(0),
        ),
        _ => {
            return Err(PeerError(
                "HTTPS needs a certificate and its key; give both --tls-cert and --tls-key".to_owned(),
            ));
        }
    };
    let config = ServerConfig::builder_with_provider(crypto())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
        .map_err(|cause| {
            PeerError(format!(
                "--tls-cert and --tls-key cannot be used ({cause}); give a certificate and its own key"
            ))
        })?;
    Ok(Some(Arc::new(config).into()))
}
