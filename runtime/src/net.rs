//! What the client, the server and the gateway share to talk over sockets.

pub(crate) mod address;
pub(crate) mod dial;
pub(crate) mod error;
pub(crate) mod framing;
pub(crate) mod open_files;
pub(crate) mod pem;
pub(crate) mod random;
pub(crate) mod tls;
pub(crate) mod token;
