//! Certificates and keys from users' files.

use std::{fs, path::Path, sync::Arc};

use rustls::{crypto::CryptoProvider, pki_types::pem::PemObject};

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
    let bytes = fs::read(file).map_err(|cause| {
        PeerError(format!("{flag}: cannot read {file:?}: {cause}; check the path and its permissions"))
    })?;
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
