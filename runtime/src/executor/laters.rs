//! The replies that actors owe, and who waits for each.

use std::{collections::BTreeMap, sync::Arc};

use serde::{Deserialize, Serialize};

use crate::{
    call::{Attempt, CallerId},
    service::Service,
};

/// Longer than any client waits, or any idempotency key is promised. Actors wait without a limit.
const GIVE_UP_MILLIS: u64 = 15 * 60_000;
const MAX_OWED: usize = 100_000;
/// Those that wait for one reply. Beyond this the oldest are dropped, and time out.
const MAX_ASKERS: usize = 256;

/// Where a reply goes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Recipient {
    /// Over the network, to the peer that sent this attempt.
    Asker(CallerId, Attempt),
    /// Into the table of answers.
    Call(CallerId, u64),
    IdempotencyKey {
        key: u128,
        later: u64,
    },
    Actor {
        service: Arc<Service>,
        shard: u16,
        key: String,
        callback: u64,
    },
}

/// An actor's key, and the serial of the turn that first owed the reply.
pub(super) type LaterId = (String, u64);

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Owed {
    /// The age of the virtual peer at which it is given up.
    until: Option<u64>,
    recipients: Vec<Recipient>,
}

#[derive(Default)]
pub(super) struct Laters {
    owed: BTreeMap<LaterId, Owed>,
    by_expiry: BTreeMap<(u64, u64), String>,
}

impl Laters {
    pub fn is_full(&self) -> bool {
        self.owed.len() >= MAX_OWED
    }

    pub fn contains(&self, id: &LaterId) -> bool {
        self.owed.contains_key(id)
    }

    pub fn add(&mut self, id: LaterId, age: u64, new: impl IntoIterator<Item = Recipient>) {
        let mut recipients = self.take(&id);
        for recipient in new {
            // A call that is sent again needs one answer, not two.
            if let Recipient::Asker(caller, attempt) = &recipient {
                recipients.retain(|it| !matches!(it, Recipient::Asker(other, old) if other == caller && old.call == attempt.call));
            }
            recipients.push(recipient);
        }
        let mut askers =
            recipients.iter().filter(|it| matches!(it, Recipient::Asker(..) | Recipient::Call(..))).count();
        recipients.retain(|it| {
            let is_too_many = askers > MAX_ASKERS && matches!(it, Recipient::Asker(..) | Recipient::Call(..));
            askers -= usize::from(is_too_many);
            !is_too_many
        });
        let is_for_actor = recipients.iter().any(|it| matches!(it, Recipient::Actor { .. }));
        self.restore(id, Owed { until: (!is_for_actor).then_some(age + GIVE_UP_MILLIS), recipients });
    }

    pub fn take(&mut self, id: &LaterId) -> Vec<Recipient> {
        let Some(owed) = self.owed.remove(id) else { return Vec::new() };
        owed.until.map(|until| self.by_expiry.remove(&(until, id.1)));
        owed.recipients
    }

    /// Of one actor, or of all.
    pub fn take_all(&mut self, key: Option<&str>) -> Vec<Recipient> {
        let from_first = self.owed.range((key.unwrap_or_default().to_owned(), 0)..).map(|(id, _)| id);
        let ids: Vec<_> = from_first.take_while(|id| key.is_none_or(|key| id.0 == key)).cloned().collect();
        ids.iter().flat_map(|id| self.take(id)).collect()
    }

    pub fn take_expired(&mut self, age: u64) -> Option<Vec<Recipient>> {
        let ((_, serial), key) = self.by_expiry.first_key_value().filter(|((until, _), _)| *until <= age)?;
        Some(self.take(&(key.clone(), *serial)))
    }

    pub fn iter(&self) -> impl Iterator<Item = (&LaterId, &Owed)> {
        self.owed.iter()
    }

    pub fn restore(&mut self, id: LaterId, owed: Owed) {
        self.by_expiry.extend(owed.until.map(|until| ((until, id.1), id.0.clone())));
        self.owed.insert(id, owed);
    }
}
