//! Numbers a client's memberships of failure groups, and bounds how many it has at once.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use momonga_model::{Error, call::CallerId, error::ErrorExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const MAX_MEMBERSHIPS: usize = 16_384;

pub(super) struct MembershipSlots {
    next_member: AtomicU64,
    room: Arc<Semaphore>,
}

impl MembershipSlots {
    pub fn new(id: CallerId) -> Self {
        Self { next_member: AtomicU64::new(id.run), room: Arc::new(Semaphore::new(MAX_MEMBERSHIPS)) }
    }

    /// Returns a member number, and a permit to hold for as long as the membership lasts.
    pub fn reserve(&self) -> Result<(u64, OwnedSemaphorePermit), Error> {
        let full = |_| Error::overloaded("this client is in too many failure groups");
        Ok((self.next_member.fetch_add(1, Relaxed), self.room.clone().try_acquire_owned().map_err(full)?))
    }
}
