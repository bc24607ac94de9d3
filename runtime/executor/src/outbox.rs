//! One shard's outgoing messages and effects, and the callbacks that wait for them.
//!
//! All of it is replicated, so each new leader carries on where the last one stopped. A message waits under its
//! service's name until the log *binds* that name to one service. It then waits in the *channel*, the queue for the
//! receiving shard, until the log says that it has arrived.

pub(crate) mod snapshot;
mod splits;

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::Arc,
};

use momonga_base::{Format, VirtualPeerId};
use momonga_model::{
    job::{Job, JobId},
    messaging::{ActorMessage, MessageBatch, MessageBody},
    method::MethodCall,
    service::ServiceRecord,
    shard_map::{Children, ShardKey, ShardMap},
    weight::MAX_BATCH_BYTES,
};
use serde::{Deserialize, Serialize};

use crate::senders::Senders;

/// A name that has carried nothing for this long is looked up again: it may have a new service. The
/// clock that it is measured on runs at up to twice the true pace.
const BINDING_MILLIS: u64 = 10_000;
/// The same for the children of a service. Learning one again takes two entries.
const CHILDREN_MILLIS: u64 = 60 * BINDING_MILLIS;
const MAX_BATCH_MESSAGES: usize = 1024;

/// An actor's key, and a number that is unique in the shard.
pub(crate) type CallbackId = (String, u64);

#[derive(Default)]
pub(crate) struct Outbox {
    /// Messages and callbacks are numbered from this one counter.
    pub last_number: u64,
    /// The messages for names that the leader has yet to look up. No name is both here and in `bindings`.
    unbound: BTreeMap<Arc<str>, MessageQueue>,
    /// The service that has each name, and when a message last reached it.
    bindings: BTreeMap<Arc<str>, (Arc<ServiceRecord>, u64)>,
    channels: BTreeMap<VirtualPeerId, (Arc<ServiceRecord>, MessageQueue)>,
    effects: BTreeMap<u64, PendingEffect>,
    /// The greatest depth of an effect since there were none.
    deepest_effect: u32,
    callbacks: BTreeMap<CallbackId, PendingCallback>,
    /// How many callbacks wait for each service.
    watched: BTreeMap<u64, (Arc<ServiceRecord>, usize)>,
    /// By service: the children that it has been told of, and when that was last of use.
    children: BTreeMap<u64, (Children, u64)>,
    /// The shards that this one was split from, oldest first, each behind the number of its last message.
    ancestors: Vec<(u64, u16)>,
    /// From format 2: by number, the actors whose responses are among the unbound messages.
    responders: BTreeMap<u64, String>,
    pub senders: Senders,
    backlog_bytes: usize,
    callback_bytes: usize,
    format: Format,
    /// Not replicated: the jobs that the leader should look at again.
    pub changed: BTreeSet<JobId>,
}

#[derive(Default)]
struct MessageQueue {
    messages: VecDeque<(u64, ActorMessage)>,
    /// The greatest depth of a message since the queue was last empty.
    deepest: u32,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct PendingEffect {
    pub key: String,
    pub message: MethodCall,
    pub idempotency_key: u128,
    pub depth: u32,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct PendingCallback {
    message: MethodCall,
    /// The other service whose response it waits for.
    awaits: Option<u64>,
}

impl MessageQueue {
    /// Returns whether it was empty.
    fn push(&mut self, number: u64, message: ActorMessage) -> bool {
        self.deepest = self.deepest.max(message.depth);
        self.messages.push_back((number, message));
        self.messages.len() == 1
    }

    /// The oldest messages, up to the one that fills a batch or has the number `last`.
    fn next_batch(&self, last: u64) -> Vec<(u64, ActorMessage)> {
        let mut bytes = 0;
        let has_room = |(number, message): &&(u64, ActorMessage)| {
            let has_room = bytes < MAX_BATCH_BYTES && *number <= last;
            bytes += message.weight(Format::FIRST);
            has_room
        };
        self.messages.iter().take(MAX_BATCH_MESSAGES).take_while(has_room).cloned().collect()
    }
}

impl Outbox {
    pub fn set_format(&mut self, format: Format) {
        let queues = self.unbound.values().chain(self.channels.values().map(|(_, queue)| queue));
        for (_, message) in queues.flat_map(|queue| &queue.messages) {
            self.backlog_bytes = self.backlog_bytes + message.weight(format) - message.weight(self.format);
        }
        self.format = format;
    }

    /// The weight of the messages and effects that are not yet done.
    pub fn backlog_bytes(&self) -> usize {
        self.backlog_bytes
    }

    pub fn callback_bytes(&self) -> usize {
        self.callback_bytes
    }

    /// Whether it has a service for the name, or is looking for one.
    pub fn knows(&self, name: &str) -> bool {
        self.bindings.contains_key(name) || self.unbound.contains_key(name)
    }

    pub fn has_messages_for(&self, service: u64) -> bool {
        self.channels.range(VirtualPeerId::all_of(service)).next().is_some()
    }

    pub fn unbound_names(&self) -> usize {
        self.unbound.len()
    }

    pub fn effects(&self) -> impl ExactSizeIterator<Item = &PendingEffect> {
        self.effects.values()
    }

    /// The greatest depth in any queue, or among the effects.
    pub fn deepest(&self) -> u32 {
        let queues = self.unbound.values().chain(self.channels.values().map(|(_, queue)| queue));
        queues.map(|queue| queue.deepest).fold(self.deepest_effect, u32::max)
    }

    /// Returns the callback's number.
    pub fn add_callback(&mut self, key: &str, message: MethodCall) -> u64 {
        let number = self.next_number();
        self.insert_callback((key.to_owned(), number), PendingCallback { message, awaits: None });
        number
    }

    pub fn take_callback(&mut self, id: &CallbackId) -> Option<MethodCall> {
        let PendingCallback { message, awaits } = self.callbacks.remove(id)?;
        self.callback_bytes -= message.weight();
        if let Some((service, (_, count))) = awaits.and_then(|id| Some((id, self.watched.get_mut(&id)?))) {
            *count -= 1;
            if *count == 0 {
                self.watched.remove(&service);
                self.changed.insert(JobId::Watch(service));
            }
        }
        Some(message)
    }

    pub fn drop_callbacks(&mut self, key: &str, should_drop: fn(&MethodCall) -> bool) {
        let ids: Vec<_> = self
            .callbacks
            .range((key.to_owned(), 0)..=(key.to_owned(), u64::MAX))
            .filter(|(_, callback)| should_drop(&callback.message))
            .map(|(id, _)| id.clone())
            .collect();
        ids.iter().for_each(|id| _ = self.take_callback(id));
    }

    /// Each callback that waits, with its actor's key.
    pub fn callbacks(&self) -> impl Iterator<Item = (&str, &MethodCall)> {
        self.callbacks.iter().map(|((key, _), callback)| (key.as_str(), &callback.message))
    }

    /// The requests under way to a service.
    pub fn requests_to(&self, service: &ServiceRecord) -> impl Iterator<Item = (&str, &MethodCall)> {
        let channels = self.channels.range(VirtualPeerId::all_of(service.id));
        channels.flat_map(|(_, (_, queue))| &queue.messages).filter_map(|(_, queued)| match &queued.body {
            MessageBody::Request { message, .. } => Some((queued.to.as_str(), message)),
            MessageBody::Response { .. } => None,
        })
    }

    /// `id` is the number of the effect's callback.
    pub fn add_effect(&mut self, id: u64, effect: PendingEffect) {
        self.deepest_effect = self.deepest_effect.max(effect.depth);
        self.insert_effect(id, effect);
        self.changed.insert(JobId::Perform(id));
    }

    pub fn take_effect(&mut self, id: u64) -> Option<PendingEffect> {
        let effect = self.effects.remove(&id)?;
        self.backlog_bytes -= effect.message.weight();
        self.deepest_effect *= u32::from(!self.effects.is_empty());
        self.changed.insert(JobId::Perform(id));
        Some(effect)
    }

    pub fn send_by_name(&mut self, name: Arc<str>, message: ActorMessage) {
        if let Some((service, _)) = self.bindings.get(&name) {
            return self.send_watched(&service.clone(), message);
        }
        let number = self.next_number();
        self.backlog_bytes += message.weight(self.format);
        if self.unbound.entry(name.clone()).or_default().push(number, message) {
            self.changed.insert(JobId::Bind(name));
        }
    }

    /// Sends a response. It queues behind any messages that wait for the caller's name, so that it overtakes none.
    pub fn respond(
        &mut self,
        responder: &str,
        (service, shard): (&Arc<ServiceRecord>, u16),
        message: ActorMessage,
    ) {
        let may_split = self.format >= Format::SECOND;
        if self.unbound.contains_key(service.name()) {
            self.send_by_name(service.name().into(), message);
            self.responders.extend(may_split.then(|| (self.last_number, responder.to_owned())));
        } else if may_split {
            self.send(service, message);
        } else {
            self.send_to_shard(service, shard, message);
        }
    }

    pub fn send(&mut self, service: &Arc<ServiceRecord>, message: ActorMessage) {
        self.send_to_shard(service, self.map_of(service).owner(ShardKey::Actor(&message.to)), message);
    }

    fn map_of(&self, service: &Arc<ServiceRecord>) -> ShardMap {
        let children = self.children.get(&service.id).map(|(children, _)| children.clone());
        ShardMap { service: service.clone(), children: children.unwrap_or_default() }
    }

    fn send_to_shard(&mut self, service: &Arc<ServiceRecord>, shard: u16, message: ActorMessage) {
        let (to, number) = (service.virtual_peer(shard), self.next_number());
        self.backlog_bytes += message.weight(self.format);
        let (_, queue) =
            self.channels.entry(to).or_insert_with(|| (service.clone(), MessageQueue::default()));
        if queue.push(number, message) {
            self.changed.insert(JobId::Deliver(to));
        }
    }

    pub fn pass_time(&mut self, clock: u64, own_service: u64) {
        self.children.retain(|service, (_, used)| {
            let is_in_use = || self.channels.range(VirtualPeerId::all_of(*service)).next().is_some();
            clock.saturating_sub(*used) < CHILDREN_MILLIS || *service == own_service || is_in_use()
        });
        self.bindings.retain(|_, (_, used)| clock - *used < BINDING_MILLIS);
    }

    pub fn set_clock_back(&mut self, millis: u64) {
        self.bindings.values_mut().for_each(|(_, used)| *used = used.saturating_sub(millis));
    }

    /// Takes the result of looking up `name`, which was asked for the messages up to number `upto`. Returns the
    /// callbacks of the messages that have no service to go to.
    pub fn bind(
        &mut self,
        name: &Arc<str>,
        upto: u64,
        service: Option<Arc<ServiceRecord>>,
        clock: u64,
    ) -> Vec<CallbackId> {
        let Some(mut queue) = self.unbound.remove(name) else { return Vec::new() };
        self.changed.insert(JobId::Bind(name.clone()));
        // If no service had the name, one may have it by now. So later messages wait for another lookup.
        let count = if service.is_some() {
            queue.messages.len()
        } else {
            queue.messages.partition_point(|(number, _)| *number <= upto)
        };
        let mut failed = Vec::new();
        for (number, message) in queue.messages.drain(..count) {
            self.responders.remove(&number);
            self.backlog_bytes -= message.weight(self.format);
            match (&service, message.body) {
                (Some(service), MessageBody::Response { service: caller, .. }) if caller != service.id => {}
                (Some(service), body) => self.send_watched(service, ActorMessage { body, ..message }),
                (None, MessageBody::Request { from, callback, .. }) => {
                    failed.extend(callback.map(|number| (from, number)))
                }
                (None, MessageBody::Response { .. }) => {}
            }
        }
        self.bindings.extend(service.map(|service| (name.clone(), (service, clock))));
        self.unbound.extend((!queue.messages.is_empty()).then(|| (name.clone(), queue)));
        failed
    }

    /// Drops the messages up to number `upto`, which have arrived.
    pub fn delivered(&mut self, to: VirtualPeerId, upto: u64, clock: u64) {
        let Some((service, queue)) = self.channels.get_mut(&to) else { return };
        while let Some((_, message)) = queue.messages.pop_front_if(|(number, _)| *number <= upto) {
            self.backlog_bytes -= message.weight(self.format);
        }
        if let Some((_, used)) =
            self.bindings.get_mut(service.name()).filter(|(bound, _)| bound.id == to.service)
        {
            *used = clock;
        }
        self.children.entry(to.service).and_modify(|(_, used)| *used = clock);
        if queue.messages.is_empty() {
            self.channels.remove(&to);
        }
        self.changed.insert(JobId::Deliver(to));
    }

    /// Drops all that waits to go to a removed service. Returns the callbacks that waited for it.
    pub fn removed(&mut self, service: &ServiceRecord, clock: u64) -> Vec<CallbackId> {
        let channels = self.channels.range(VirtualPeerId::all_of(service.id));
        channels
            .map(|(to, _)| *to)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|to| self.delivered(to, u64::MAX, clock));
        self.bindings.retain(|_, (bound, _)| bound.id != service.id);
        self.children.remove(&service.id);
        self.callbacks
            .iter()
            .filter(|(_, it)| it.awaits == Some(service.id))
            .map(|(id, _)| id.clone())
            .collect()
    }

    pub fn job_ids(&self) -> impl Iterator<Item = JobId> {
        (self.unbound.keys().cloned().map(JobId::Bind))
            .chain(self.channels.keys().copied().map(JobId::Deliver))
            .chain(self.watched.keys().copied().map(JobId::Watch))
            .chain(self.effects.keys().copied().map(JobId::Perform))
            .chain(self.senders.job().map(|_| JobId::CheckSenders))
    }

    pub fn job(&self, id: &JobId, own: &Arc<ServiceRecord>, own_shard: u16) -> Option<Job> {
        Some(match id {
            JobId::Bind(name) => {
                Job::Bind { name: name.clone(), upto: self.unbound.get(name)?.messages.back()?.0 }
            }
            JobId::Deliver(to) => {
                let (service, queue) = self.channels.get(to)?;
                // What it has inherited goes in its ancestor's name. Both halves send that, and the receiver takes it once.
                let first = queue.messages.front()?.0;
                let (last, shard) = self
                    .ancestors
                    .iter()
                    .copied()
                    .find(|(last, _)| first <= *last)
                    .unwrap_or((u64::MAX, own_shard));
                let (deepest, messages) = (queue.deepest, queue.next_batch(last));
                let batch = MessageBatch { from: own.clone(), shard, deepest, messages };
                Job::Deliver { to: self.map_of(service), shard: to.shard, batch }
            }
            JobId::Watch(service) => Job::Watch(self.watched.get(service)?.0.clone()),
            JobId::Perform(id) => {
                let effect = self.effects.get(id)?;
                Job::Perform {
                    id: *id,
                    effect: effect.message.clone(),
                    idempotency_key: effect.idempotency_key,
                }
            }
            JobId::CheckSenders => self.senders.job()?,
            _ => return None,
        })
    }

    /// Sends to another service. If a callback waits, the leader watches for that service's removal.
    fn send_watched(&mut self, service: &Arc<ServiceRecord>, message: ActorMessage) {
        if let MessageBody::Request { from, callback: Some(number), .. } = &message.body
            && let Some(callback) = self.callbacks.get_mut(&(from.clone(), *number))
        {
            callback.awaits = Some(service.id);
            let (_, count) = self.watched.entry(service.id).or_insert_with(|| (service.clone(), 0));
            *count += 1;
            self.changed.extend((*count == 1).then_some(JobId::Watch(service.id)));
        }
        self.send(service, message);
    }

    fn insert_callback(&mut self, id: CallbackId, callback: PendingCallback) {
        self.callback_bytes += callback.message.weight();
        self.callbacks.insert(id, callback);
    }

    fn insert_effect(&mut self, id: u64, effect: PendingEffect) {
        self.backlog_bytes += effect.message.weight();
        self.effects.insert(id, effect);
    }

    fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }
}
