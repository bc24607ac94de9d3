//! A method may return a `Later`, and give its reply in another turn. This table holds who waits for such replies.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use momonga_base::VirtualPeerId;
use momonga_model::{
    Error, call::CallerId, error::ErrorExt, service::ServiceRecord, shard_request::AttemptId,
};
use serde::{Deserialize, Serialize};

/// Longer than any client waits, or any idempotency key is promised. Actors wait without a limit.
const GIVE_UP_MILLIS: u64 = 15 * 60_000;
const MAX_WAITERS: usize = 100_000;

/// An actor's key, and the serial of the turn that first owed the reply.
pub(crate) type LaterId = (String, u64);

/// A client's call, or an actor's callback.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Recipient {
    Call {
        /// Its session, and its number in that.
        call: (CallerId, u64),
        /// The peer to send the answer to, and the attempt that it answers.
        latest_attempt: (CallerId, AttemptId),
        idempotency_key: Option<u128>,
    },
    Actor {
        service: Arc<ServiceRecord>,
        shard: u16,
        key: String,
        callback: u64,
    },
}

/// The same for all attempts of one call.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum RecipientId {
    Call(CallerId, u64),
    Actor(VirtualPeerId, u64),
}

/// One recipient that waits for one reply.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct PendingReply {
    pub later: LaterId,
    pub recipient: Recipient,
    /// The shard's age at which the call fails with a timeout.
    until: Option<u64>,
}

#[derive(Default)]
pub(crate) struct PendingReplies {
    waiters: BTreeMap<LaterId, BTreeMap<RecipientId, PendingReply>>,
    count: usize,
    by_expiry: BTreeSet<(u64, LaterId, RecipientId)>,
}

impl Recipient {
    fn id(&self) -> RecipientId {
        match self {
            Self::Call { call, .. } => RecipientId::Call(call.0, call.1),
            Self::Actor { service, shard, callback, .. } => {
                RecipientId::Actor(service.virtual_peer(*shard), *callback)
            }
        }
    }
}

impl PendingReplies {
    pub fn is_full(&self) -> bool {
        self.count >= MAX_WAITERS
    }

    /// A repeat of a call replaces the earlier attempt, and keeps its deadline.
    pub fn add(&mut self, later: LaterId, age: u64, recipient: Recipient) {
        let until = matches!(recipient, Recipient::Call { .. }).then_some(age + GIVE_UP_MILLIS);
        let until = self.remove(&later, recipient.id()).map_or(until, |earlier| earlier.until);
        self.restore(PendingReply { later, recipient, until });
    }

    pub fn take(&mut self, later: &LaterId) -> Vec<PendingReply> {
        let all: Vec<RecipientId> =
            self.waiters.get(later).into_iter().flat_map(BTreeMap::keys).copied().collect();
        all.into_iter().filter_map(|id| self.remove(later, id)).collect()
    }

    /// Takes all that wait for the actor `key`, or without a key, for any actor.
    pub fn take_all(&mut self, key: Option<&str>) -> Vec<PendingReply> {
        let from_first = self.waiters.range((key.unwrap_or_default().to_owned(), 0)..).map(|(id, _)| id);
        let ids: Vec<_> = from_first.take_while(|id| key.is_none_or(|key| id.0 == key)).cloned().collect();
        ids.iter().flat_map(|id| self.take(id)).collect()
    }

    /// Takes all that wait for the actors with these keys.
    pub fn take_where(&mut self, is_meant: impl Fn(&str) -> bool) -> Vec<PendingReply> {
        let ids = Vec::from_iter(self.waiters.keys().filter(|(key, _)| is_meant(key)).cloned());
        ids.iter().flat_map(|id| self.take(id)).collect()
    }

    pub fn take_expired(&mut self, age: u64) -> Option<PendingReply> {
        let (_, later, id) = self.by_expiry.first().filter(|(until, ..)| *until <= age)?.clone();
        self.remove(&later, id)
    }

    pub fn iter(&self) -> impl Iterator<Item = &PendingReply> {
        self.waiters.values().flat_map(BTreeMap::values)
    }

    pub fn restore(&mut self, waiter: PendingReply) {
        let id = waiter.recipient.id();
        self.by_expiry.extend(waiter.until.map(|until| (until, waiter.later.clone(), id)));
        self.count +=
            usize::from(self.waiters.entry(waiter.later.clone()).or_default().insert(id, waiter).is_none());
    }

    fn remove(&mut self, later: &LaterId, id: RecipientId) -> Option<PendingReply> {
        let waiters = self.waiters.get_mut(later)?;
        let waiter = waiters.remove(&id)?;
        if waiters.is_empty() {
            self.waiters.remove(later);
        }
        self.count -= 1;
        waiter.until.map(|until| self.by_expiry.remove(&(until, later.clone(), id)));
        Some(waiter)
    }
}

pub(crate) fn too_many_waiters() -> Error {
    Error::overloaded("too many calls wait for later replies from the actors of this shard")
}
