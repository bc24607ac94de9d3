//! The outbox in a snapshot, and what a fork takes over from one.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
};

use momonga_base::VirtualPeerId;
use momonga_model::{
    job::JobId,
    messaging::{ActorMessage, MessageBody},
    service::ServiceRecord,
    shard_map::Children,
};
use serde::{Deserialize, Serialize};

use crate::{
    outbox::{CallbackId, MessageQueue, Outbox, PendingCallback, PendingEffect},
    senders::SendingServices,
};

/// What a snapshot holds of the outbox. Messages follow the queue that they are in.
#[derive(Serialize, Deserialize)]
pub(crate) enum OutboxItem {
    Counts { last_number: u64, deepest_effect: u32 },
    Binding(Arc<ServiceRecord>, u64),
    Unbound { name: Arc<str>, deepest: u32 },
    UnboundMessage(Arc<str>, u64, ActorMessage),
    Channel { service: Arc<ServiceRecord>, shard: u16, deepest: u32 },
    ChannelMessage(VirtualPeerId, u64, ActorMessage),
    Effect(u64, PendingEffect),
    Watched(Arc<ServiceRecord>, usize),
    Callback(CallbackId, PendingCallback),
    Received(VirtualPeerId, u64),
    // From format 2.
    Children(u64, Children, u64),
    Ancestor(u64, u16),
    Responder(u64, String),
    Senders(SendingServices),
}

impl OutboxItem {
    /// Without the others, the backup of a service that has never been split is of format 1.
    pub fn concerns_a_fork_of(&self, service: u64) -> bool {
        match self {
            Self::Children(of, ..) => *of == service,
            Self::Responder(..) | Self::Senders(_) => false,
            _ => true,
        }
    }
}

impl Outbox {
    pub fn items(&self) -> Vec<OutboxItem> {
        let mut items =
            vec![OutboxItem::Counts { last_number: self.last_number, deepest_effect: self.deepest_effect }];
        items.extend(
            self.bindings.values().map(|(service, used)| OutboxItem::Binding(service.clone(), *used)),
        );
        for (name, queue) in &self.unbound {
            items.push(OutboxItem::Unbound { name: name.clone(), deepest: queue.deepest });
            items.extend(
                queue
                    .messages
                    .iter()
                    .map(|(number, it)| OutboxItem::UnboundMessage(name.clone(), *number, it.clone())),
            );
        }
        for (to, (service, queue)) in &self.channels {
            items.push(OutboxItem::Channel {
                service: service.clone(),
                shard: to.shard,
                deepest: queue.deepest,
            });
            items.extend(
                queue
                    .messages
                    .iter()
                    .map(|(number, it)| OutboxItem::ChannelMessage(*to, *number, it.clone())),
            );
        }
        items.extend(self.effects.iter().map(|(id, effect)| OutboxItem::Effect(*id, effect.clone())));
        items.extend(
            self.watched.values().map(|(service, count)| OutboxItem::Watched(service.clone(), *count)),
        );
        items.extend(
            self.callbacks.iter().map(|(id, callback)| OutboxItem::Callback(id.clone(), callback.clone())),
        );
        items.extend(self.senders.received.iter().map(|(from, number)| OutboxItem::Received(*from, *number)));
        items.extend(
            self.children
                .iter()
                .map(|(of, (children, used))| OutboxItem::Children(*of, children.clone(), *used)),
        );
        items.extend(self.ancestors.iter().map(|(last, shard)| OutboxItem::Ancestor(*last, *shard)));
        items.extend(self.responders.iter().map(|(number, key)| OutboxItem::Responder(*number, key.clone())));
        let services = Some(&self.senders.services).filter(|it| **it != SendingServices::default());
        items.extend(services.cloned().map(OutboxItem::Senders));
        items
    }

    pub fn restore(&mut self, item: OutboxItem) {
        let empty = |deepest| MessageQueue { messages: VecDeque::new(), deepest };
        match item {
            OutboxItem::Counts { last_number, deepest_effect } => {
                (self.last_number, self.deepest_effect) = (last_number, deepest_effect)
            }
            OutboxItem::Binding(service, used) => {
                _ = self.bindings.insert(service.name().into(), (service, used))
            }
            OutboxItem::Unbound { name, deepest } => _ = self.unbound.insert(name, empty(deepest)),
            OutboxItem::UnboundMessage(name, number, message) => {
                self.backlog_bytes += message.weight(self.format);
                self.unbound.entry(name).or_default().push(number, message);
            }
            OutboxItem::Channel { service, shard, deepest } => {
                _ = self.channels.insert(service.virtual_peer(shard), (service, empty(deepest)))
            }
            OutboxItem::ChannelMessage(to, number, message) => {
                self.backlog_bytes += message.weight(self.format);
                self.channels.get_mut(&to).map(|(_, queue)| queue.push(number, message));
            }
            OutboxItem::Effect(id, effect) => self.insert_effect(id, effect),
            OutboxItem::Watched(service, count) => _ = self.watched.insert(service.id, (service, count)),
            OutboxItem::Callback(id, callback) => self.insert_callback(id, callback),
            OutboxItem::Received(from, number) => _ = self.senders.received.insert(from, number),
            OutboxItem::Children(service, children, used) => {
                _ = self.children.insert(service, (children, used))
            }
            OutboxItem::Ancestor(last, shard) => self.ancestors.push((last, shard)),
            OutboxItem::Responder(number, key) => _ = self.responders.insert(number, key),
            OutboxItem::Senders(services) => self.senders.services = services,
        }
    }

    /// For a fork: takes on the callbacks of the same shard of `source`, and its messages within that service.
    ///
    /// Returns the callbacks that wait for anything else, each with its effect if it has one.
    pub fn inherit(
        &mut self,
        old: &Self,
        source: u64,
        own: &Arc<ServiceRecord>,
    ) -> Vec<(CallbackId, Option<PendingEffect>)> {
        (self.last_number, self.ancestors) = (old.last_number, old.ancestors.clone());
        // The channels fit these, and no others.
        self.children = old.children.get(&source).map(|known| (own.id, known.clone())).into_iter().collect();
        for (to, (_, queue)) in old.channels.range(VirtualPeerId::all_of(source)) {
            self.restore(OutboxItem::Channel { service: own.clone(), shard: to.shard, deepest: 0 });
            for (number, mut message) in queue.messages.iter().cloned() {
                if let MessageBody::Response { service, .. } = &mut message.body {
                    *service = own.id;
                }
                self.restore(OutboxItem::ChannelMessage(own.virtual_peer(to.shard), number, message));
            }
            self.changed.insert(JobId::Deliver(own.virtual_peer(to.shard)));
        }
        let received = old.senders.received.range(VirtualPeerId::all_of(source));
        self.senders.received.extend(received.map(|(from, number)| (own.virtual_peer(from.shard), *number)));

        let unbound: BTreeSet<_> = (old.unbound.values().flat_map(|queue| &queue.messages))
            .filter_map(|(_, message)| {
                if let MessageBody::Request { callback, .. } = message.body { callback } else { None }
            })
            .collect();
        let mut interrupted = Vec::new();
        for (id, PendingCallback { message, awaits }) in &old.callbacks {
            self.restore(OutboxItem::Callback(
                id.clone(),
                PendingCallback { message: message.clone(), awaits: None },
            ));
            let effect = old.effects.get(&id.1);
            if awaits.is_some() || effect.is_some() || unbound.contains(&id.1) {
                interrupted.push((id.clone(), effect.cloned()));
            }
        }
        interrupted
    }
}
