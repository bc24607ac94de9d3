//! The certificate for HTTPS. It is read again while the peer runs, so that a renewal needs no restart.

use std::{
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
    time::Duration,
};

use momonga_model::sync::lock;
use rustls::{
    ServerConfig,
    pki_types::PrivateKeyDer,
    server::{ClientHello, ResolvesServerCert},
    sign::CertifiedKey,
};
use tokio_rustls::TlsAcceptor;

use crate::net::{error::PeerError, pem};

const RELOAD_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub(crate) struct Certificate {
    chain: PathBuf,
    key: PathBuf,
    current: Mutex<Arc<CertifiedKey>>,
    /// Of the latest reload. It is logged only once.
    failure: Mutex<Option<String>>,
}

impl Certificate {
    pub(super) fn open(chain: Option<&Path>, key: Option<&Path>) -> Result<Option<Arc<Self>>, PeerError> {
        match (chain, key) {
            (None, None) => Ok(None),
            (Some(chain), Some(key)) => {
                let (current, failure) = (Mutex::new(read(chain, key)?), Mutex::default());
                Ok(Some(Arc::new(Self { chain: chain.to_owned(), key: key.to_owned(), current, failure })))
            }
            _ => Err(PeerError(
                "HTTPS needs a certificate and its key; give both --tls-cert and --tls-key".to_owned(),
            )),
        }
    }

    pub(super) fn acceptor(self: Arc<Self>) -> Result<TlsAcceptor, PeerError> {
        let builder =
            ServerConfig::builder_with_provider(pem::crypto()).with_safe_default_protocol_versions();
        let builder = builder.map_err(|cause| PeerError(format!("cannot set up TLS: {cause}")))?;
        let mut config = builder.with_no_client_auth().with_cert_resolver(self);
        config.alpn_protocols = ["h2", "http/1.1", "http/1.0"].map(Vec::from).into();
        Ok(Arc::new(config).into())
    }

    pub(super) async fn keep_fresh(self: Arc<Self>) {
        loop {
            tokio::time::sleep(RELOAD_INTERVAL).await;
            self.clone().reload().await;
        }
    }

    /// If the files cannot be used, as in the middle of a renewal, the certificate stays as it is.
    pub async fn reload(self: Arc<Self>) {
        _ = tokio::task::spawn_blocking(move || self.reload_now()).await;
    }

    fn reload_now(&self) {
        // A pipe can be read only once.
        if [&self.chain, &self.key].iter().any(|path| path.metadata().is_ok_and(|it| !it.is_file())) {
            return;
        }
        match read(&self.chain, &self.key) {
            Ok(new) => {
                *lock(&self.failure) = None;
                if std::mem::replace(&mut *lock(&self.current), new.clone()).cert != new.cert {
                    tracing::info!("now serving a new certificate");
                }
            }
            Err(PeerError(cause)) => {
                if lock(&self.failure).replace(cause.clone()).as_ref() != Some(&cause) {
                    tracing::warn!("still serving the old certificate: {cause}");
                }
            }
        }
    }
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello) -> Option<Arc<CertifiedKey>> {
        Some(lock(&self.current).clone())
    }
}

fn read(chain: &Path, key: &Path) -> Result<Arc<CertifiedKey>, PeerError> {
    let certificates = pem::read_pem("--tls-cert", chain, "certificate")?;
    let private = pem::read_pem::<PrivateKeyDer>("--tls-key", key, "private key")?.remove(0);
    let signer = pem::crypto().key_provider.load_private_key(private).map_err(|_| {
        PeerError(format!(
            "--tls-key: {key:?} holds a kind of key that is not supported, such as P-521; use P-256, P-384, Ed25519, or RSA of 2048 to 4096 bits"
        ))
    })?;
    let certified = CertifiedKey::new(certificates, signer);
    match certified.keys_match() {
        Ok(()) | Err(rustls::Error::InconsistentKeys(rustls::InconsistentKeys::Unknown)) => {
            Ok(certified.into())
        }
        Err(cause) => Err(PeerError(format!(
            "--tls-cert and --tls-key cannot be used ({cause}); give a certificate and its own key"
        ))),
    }
}
