//! Bounds the memory of all requests and replies that are waiting for slow clients.

use std::sync::Arc;

use bytes::Bytes;
use momonga_model::{Error, error::ErrorExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const MAX_BYTES: usize = 256 << 20;
/// Small messages are free to a connection that holds little, so that a few that do not read cannot shut out the rest.
const SMALL_BYTES: usize = 16 << 10;
const LITTLE_BYTES: usize = 256 << 10;

#[derive(Clone)]
pub(super) struct Allowance(Arc<Semaphore>);

/// Gives its bytes back when it is dropped.
pub(super) type Share = Option<OwnedSemaphorePermit>;

impl Allowance {
    pub fn new() -> Self {
        Self(Arc::new(Semaphore::new(MAX_BYTES)))
    }

    /// For a connection that holds `held` already.
    pub fn take(&self, held: usize, bytes: usize) -> Result<Share, Error> {
        if bytes <= SMALL_BYTES && held <= LITTLE_BYTES {
            return Ok(None);
        }
        let share =
            u32::try_from(bytes).ok().and_then(|bytes| self.0.clone().try_acquire_many_owned(bytes).ok());
        share.map(Some).ok_or_else(|| {
            Error::overloaded("this peer holds too much for clients that are slow to send or read")
        })
    }

    /// The reply to a call that has run, as bytes that count until they are sent.
    pub fn hold(&self, reply: Bytes) -> Result<Bytes, Error> {
        Ok(match self.take(0, reply.len()).map_err(|error| error.maybe_applied(true))? {
            None => reply,
            share => Bytes::from_owner(Held { reply, _share: share }),
        })
    }
}

struct Held {
    reply: Bytes,
    _share: Share,
}

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.reply
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_replies_are_refused_while_too_many_are_unsent_and_small_ones_never() {
        let (allowance, large) = (Allowance::new(), Bytes::from(vec![0; 1 << 20]));
        let mut unsent: Vec<_> =
            std::iter::from_fn(|| allowance.hold(large.clone()).ok()).take(999).collect();
        assert_eq!(unsent.len(), MAX_BYTES >> 20);
        assert!(allowance.hold("small".into()).is_ok());
        unsent.pop();
        assert!(allowance.hold(large).is_ok());
    }
}
