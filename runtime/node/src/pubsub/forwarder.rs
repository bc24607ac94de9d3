//! Passes a multicast on along a topic's keys, and gathers the receipts on their way back.
//!
//! Nothing is repeated here. That is for the origin, if it gets no receipt.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use momonga_base::{Contact, PeerId, Time};

use super::action::PubSubEnv;
use crate::{
    keys,
    wire::{
        Message,
        topic::{Receipt, TopicMessage, TopicMulticast},
    },
};

const FORGOTTEN_AFTER: Duration = Duration::from_secs(10);
/// One more drops the oldest.
const MAX_AWAITED: usize = 1 << 16;

#[derive(Default)]
pub struct Forwarder {
    /// By our own request id. These rise, so the oldest is first.
    awaited: BTreeMap<u64, PendingReceipt>,
    last_ticket: Option<u64>,
}

struct PendingReceipt {
    since: Time,
    topic: Arc<str>,
    sender: PeerId,
    request_id: u64,
    missing: usize,
    receipt: Option<Receipt>,
}

pub fn send(env: &mut PubSubEnv, to: &Contact, multicast: TopicMulticast) {
    env.meet(to);
    env.send(to.id, Message::Topic(TopicMessage::Multicast(multicast)));
}

impl Forwarder {
    /// `receipt` is this peer's own share.
    pub fn pass_on(
        &mut self,
        env: &mut PubSubEnv,
        sender: PeerId,
        multicast: TopicMulticast,
        receipt: Receipt,
    ) {
        let TopicMulticast { topic, span, request_id, body } = multicast;
        let key = keys::topic(&topic, body.role(), env.me());
        let parts = env.network.overlay.split(&key, &span);
        let (receipt, parts) = (parts.is_some().then_some(receipt), parts.unwrap_or_default());
        let awaited =
            PendingReceipt { since: env.now, topic, sender, request_id, missing: parts.len(), receipt };
        if parts.is_empty() {
            return awaited.answer(env);
        }
        // A receipt for an earlier run of this peer must not match.
        let request_id = self.last_ticket.map_or_else(|| env.rng.u64(..u64::MAX / 2), |last| last + 1);
        self.last_ticket = Some(request_id);
        for (holder, span) in parts {
            send(
                env,
                &holder,
                TopicMulticast { topic: awaited.topic.clone(), span, request_id, body: body.clone() },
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

    pub fn gather(&mut self, env: &mut PubSubEnv, request_id: u64, receipt: Option<Receipt>) {
        let Some(mut awaited) = self.awaited.remove(&request_id) else { return };
        awaited.receipt = awaited.receipt.zip(receipt).map(|(own, other)| own.merge(other));
        awaited.missing -= 1;
        match awaited.missing {
            0 => awaited.answer(env),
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

impl PendingReceipt {
    fn answer(self, env: &mut PubSubEnv) {
        let Self { topic, sender, request_id, receipt, .. } = self;
        env.send(sender, Message::Topic(TopicMessage::Receipt { topic, request_id, receipt }));
    }
}
