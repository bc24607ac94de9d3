//! The settings of a client that connects over the network.

use std::{fmt, path::PathBuf};

/// How a [`crate::Client`] reaches a network.
#[derive(Clone)]
#[non_exhaustive]
pub struct ClientOptions {
    /// The HTTP or HTTPS addresses of some peers.
    pub urls: Vec<String>,
    /// From `momonga token`. Needed unless the peers serve loopback only.
    pub token: Option<String>,
    /// A PEM file with the certificates to trust for HTTPS, in place of the system's.
    pub tls_ca: Option<PathBuf>,
    /// Whether to use up to four more peers, which those in `urls` name. It does unless this is unset.
    pub discovers_peers: bool,
}

impl ClientOptions {
    /// With no token.
    pub fn new(urls: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            urls: urls.into_iter().map(Into::into).collect(),
            token: None,
            tls_ca: None,
            discovers_peers: true,
        }
    }
}

impl fmt::Debug for ClientOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClientOptions").field("urls", &self.urls).finish_non_exhaustive()
    }
}
