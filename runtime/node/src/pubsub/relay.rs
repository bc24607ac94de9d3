//! Passes a cast on along a topic's keys, and gathers the receipts on their way back.
//!
//! Nothing is repeated here. That is for the origin, if it gets no receipt.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use momonga_base::{Contact, PeerId, Time};

use crate::{
    keys,
    node::Shared,
    wire::{
        Message,
        topic::{Cast, Receipt, TopicMessage},
    },
};

const FORGOTTEN_AFTER: Duration = Duration::from_secs(10);
/// One more drops the oldest.
const MAX_AWAITED: usize = 1 << 16;

#[derive(Default)]
pub struct Relay {
    /// By our own ticket. These rise, so the oldest is first.
    awaited: BTreeMap<u64, Awaited>,
    last_ticket: Option<u64>,
}

struct Awaited {
    since: Time,
    topic: Arc<str>,
    sender: PeerId,
    request_id: u64,
    missing: usize,
    receipt: Option<Receipt>,
}

pub fn send(shared: &mut Shared, to: &Contact, cast: Cast) {
    shared.network.meet(to);
    shared.network.send(to.id, Message::Topic(TopicMessage::Cast(cast)));
}

impl Relay {
    /// `receipt` is this peer's own share.
    pub fn pass_on(&mut self, shared: &mut Shared, sender: PeerId, cast: Cast, receipt: Receipt) {
        let Cast { topic, span, request_id, body } = cast;
        let key = keys::topic(&topic, body.role(), shared.network.me());
        let parts = shared.network.overlay.split(&key, &span);
        let (receipt, parts) = (parts.is_some().then_some(receipt), parts.unwrap_or_default());
        let awaited = Awaited { since: shared.now, topic, sender, request_id, missing: parts.len(), receipt };
        if parts.is_empty() {
            return awaited.answer(shared);
        }
        // A receipt for an earlier run of this peer must not match.
        let request_id = self.last_ticket.map_or_else(|| shared.rng.u64(..u64::MAX / 2), |last| last + 1);
        self.last_ticket = Some(request_id);
        for (holder, span) in parts {
            send(
                shared,
                &holder,
                Cast { topic: awaited.topic.clone(), span, request_id, body: body.clone() },
            );
        }
        self.awaited.insert(request_id, awaited);
        if self.awaited.len() > MAX_AWAITED {
            self.awaited.pop_first();
        }
    }

    pub fn awaits(&self, request_id: u64) -> bool {
        self.awaited.contains_key(&request_id)
    }

    pub fn gather(&mut self, shared: &mut Shared, request_id: u64, receipt: Option<Receipt>) {
        let Some(mut awaited) = self.awaited.remove(&request_id) else { return };
        awaited.receipt = awaited.receipt.zip(receipt).map(|(own, other)| own.merge(other));
        awaited.missing -= 1;
        match awaited.missing {
            0 => awaited.answer(shared),
            _ => _ = self.awaited.insert(request_id, awaited),
        }
    }

    pub fn expire(&mut self, now: Time) {
        while let Some(oldest) =
            self.awaited.first_entry().filter(|it| now - it.get().since > FORGOTTEN_AFTER)
        {
            oldest.remove();
        }
    }
}

impl Awaited {
    fn answer(self, shared: &mut Shared) {
        let Self { topic, sender, request_id, receipt, .. } = self;
        shared.network.send(sender, Message::Topic(TopicMessage::Receipt { topic, request_id, receipt }));
    }
}
