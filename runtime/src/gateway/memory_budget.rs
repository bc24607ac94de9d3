//! Bounds the memory of all requests and replies that are waiting for slow clients.

use std::sync::Arc;

use bytes::Bytes;
use momonga_model::{Error, error::ErrorExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const MAX_BYTES: usize = 256 << 20;
/// Small messages are not counted for a connection that holds little, so that a few clients that do not
/// read cannot shut out the rest.
const SMALL_BYTES: usize = 16 << 10;
const LITTLE_BYTES: usize = 256 << 10;

pub(super) struct MemoryBudget(Arc<Semaphore>);

/// Gives its bytes back when it is dropped.
pub(super) type Reservation = Option<OwnedSemaphorePermit>;

impl MemoryBudget {
    pub fn new() -> Self {
        Self(Arc::new(Semaphore::new(MAX_BYTES)))
    }

    /// Reserves `bytes` more for a connection that holds `held` already.
    pub fn reserve(&self, held: usize, bytes: usize) -> Result<Reservation, Error> {
        if bytes <= SMALL_BYTES && held <= LITTLE_BYTES {
            return Ok(None);
        }
        let reservation =
            u32::try_from(bytes).ok().and_then(|bytes| self.0.clone().try_acquire_many_owned(bytes).ok());
        reservation.map(Some).ok_or_else(|| {
            Error::overloaded("this peer holds too much for clients that are slow to send or read")
        })
    }

    /// The reply to a call that has run, as bytes that count until they are sent.
    pub fn reserve_for(&self, reply: Bytes) -> Result<Bytes, Error> {
        Ok(match self.reserve(0, reply.len()).map_err(|error| error.maybe_applied(true))? {
            None => reply,
            reservation => Bytes::from_owner(ReservedReply { reply, _reservation: reservation }),
        })
    }
}

struct ReservedReply {
    reply: Bytes,
    _reservation: Reservation,
}

impl AsRef<[u8]> for ReservedReply {
    fn as_ref(&self) -> &[u8] {
        &self.reply
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_replies_are_refused_while_too_many_are_unsent_and_small_ones_never() {
        let (budget, large) = (MemoryBudget::new(), Bytes::from(vec![0; 1 << 20]));
        let mut unsent: Vec<_> =
            std::iter::from_fn(|| budget.reserve_for(large.clone()).ok()).take(999).collect();
        assert_eq!(unsent.len(), MAX_BYTES >> 20);
        assert!(budget.reserve_for("small".into()).is_ok());
        unsent.pop();
        assert!(budget.reserve_for(large).is_ok());
    }
}
