//! Why a peer cannot run.

/// Why a peer cannot start, or had to stop. Its text names the cause and the next step.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct PeerError(pub(crate) String);

impl PeerError {
    pub(crate) fn crashed() -> Self {
        Self(
            "the peer stopped on an internal error, logged above; start it again, and please report this"
                .to_owned(),
        )
    }

    pub(crate) fn no_resources(cause: impl std::fmt::Display) -> Self {
        Self(format!("cannot start the peer: {cause}; check the limits on threads and open files"))
    }
}
