//! Why a peer cannot run.

/// Why a peer cannot start, or had to stop. Its text names the cause and the next step.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct PeerError(pub(crate) String);
