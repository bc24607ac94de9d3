//! Publish and subscribe, after Teranishi, Banno and Akiyama, "Scalable and Locality-Aware Distributed
//! Topic-based Pub/Sub Messaging for IoT".
//!
//! A peer has a [`TopicPublisher`] for each topic that is published to through it, and a [`TopicReceiver`] for each
//! that it has subscribers of. Two that start at once must not miss each other. So each first puts its key in the
//! overlay, and only then looks for the others' keys: of any publisher and any receiver, at least one finds the other.

mod action;
mod forwarder;
mod publisher;
mod receiver;
mod seen_ids;
mod send_window;
mod subscribers;
mod topic_env;

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::Arc,
    time::Duration,
};

pub use action::{PubSubAction, PubSubEnv};
use forwarder::Forwarder;
use momonga_base::{Contact, Time, VirtualPeerId};
use momonga_model::{
    Error,
    error::ErrorExt,
    method::Reply,
    topic,
    topic::{TopicRequest, TopicStep},
};
use publisher::TopicPublisher;
use receiver::TopicReceiver;
use seen_ids::SeenIds;
use subscribers::Subscribers;
use topic_env::TopicEnv;

use crate::{
    metrics::Exposition,
    request::{TopicSearch, Waiter},
    wire::topic::{MulticastBody, Receipt, TopicMessage, TopicMulticast, TopicRole},
};

/// For each role.
const MAX_TOPICS: usize = 16_384;
/// What is held for those who lag, by all topics together.
const ALL_TOPICS_BYTES: usize = 256 << 20;
/// Encoding this takes a few milliseconds at most.
const BYTES_PER_FLUSH: usize = 1 << 20;
const SWEEP_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct PubSub {
    publishers: BTreeMap<Arc<str>, TopicPublisher>,
    receivers: BTreeMap<Arc<str>, TopicReceiver>,
    /// To advance at the next flush, and at the next tick.
    touched: BTreeSet<Arc<str>>,
    opening: BTreeSet<Arc<str>>,
    /// What subscribers may still be sent in this flush, and the topics that have something for them, in their turn.
    allowance_bytes: usize,
    waiting: VecDeque<Arc<str>>,
    next_sweep: Time,
    forwarder: Forwarder,
    seen_ids: SeenIds,
    /// Until the next sweep: no publisher can give way, and no more messages can be held.
    is_crowded: bool,
    is_full: bool,
    has_joined: bool,
    settled: Vec<(Waiter, Reply)>,
}

macro_rules! context {
    ($topics:ident, $env:ident, $topic:expr) => {
        &mut TopicEnv {
            env: $env,
            topic: $topic,
            settled: &mut $topics.settled,
            has_joined: $topics.has_joined,
        }
    };
}

impl PubSub {
    /// `owner` is the virtual peer that asks, if it is no client.
    pub fn serve(
        &mut self,
        env: &mut PubSubEnv,
        request: TopicRequest,
        owner: Option<VirtualPeerId>,
        waiter: Waiter,
    ) {
        let TopicRequest { topic, step, timeout } = request;
        let deadline = env.now + timeout;
        if let Err(refusal) = self.make_room(env, &topic, &step) {
            return self.settled.push((waiter, Err(refusal)));
        }
        let cx = context!(self, env, &topic);
        match (step, self.receivers.get_mut(&topic)) {
            (TopicStep::Publish(publications), _) => {
                let publisher =
                    self.publishers.entry(topic.clone()).or_insert_with(|| TopicPublisher::open(cx));
                publisher.publish(cx, publications, waiter, deadline);
            }
            (TopicStep::Subscribe, _) => {
                let receiver = self.receivers.entry(topic.clone()).or_insert_with(|| TopicReceiver::open(cx));
                receiver.subscribers.admit(cx, owner, waiter, deadline);
            }
            (step, Some(receiver)) => receiver.subscribers.take_step(cx, &step, waiter),
            (_, None) => cx.settled.push((waiter, Err(topic::gap()))),
        }
        self.touched.insert(topic);
    }

    /// No actor of this virtual peer subscribes any more.
    pub fn dismiss(&mut self, env: &mut PubSubEnv, topic: &Arc<str>, owner: VirtualPeerId) {
        if let Some(receiver) = self.receivers.get_mut(topic) {
            receiver.subscribers.dismiss(context!(self, env, topic), owner);
            self.touched.insert(topic.clone());
        }
    }

    pub fn handle(&mut self, env: &mut PubSubEnv, from: &Contact, message: TopicMessage) {
        match message {
            TopicMessage::Multicast(multicast) => self.handle_multicast(env, from, multicast),
            TopicMessage::Receipt { request_id, receipt, .. } if self.forwarder.awaits(request_id) => {
                self.forwarder.gather(env, request_id, receipt)
            }
            TopicMessage::Receipt { topic, request_id, receipt } => {
                let cx = context!(self, env, &topic);
                self.publishers
                    .get_mut(&topic)
                    .into_iter()
                    .for_each(|it| it.handle_receipt(cx, request_id, receipt.as_ref()));
                self.receivers
                    .get_mut(&topic)
                    .into_iter()
                    .for_each(|it| it.handle_receipt(cx, request_id, receipt.as_ref()));
                self.touched.insert(topic);
            }
            TopicMessage::Listening(topic) => {
                self.publishers.get_mut(&topic).map(|publisher| publisher.handle_hello(env, from));
            }
        }
    }

    pub fn handle_found(
        &mut self,
        env: &mut PubSubEnv,
        TopicSearch { topic, role, number }: TopicSearch,
        found: Option<Contact>,
    ) {
        let cx = context!(self, env, &topic);
        match role {
            TopicRole::Subscriber => {
                self.publishers.get_mut(&topic).map(|it| it.handle_found(cx, number, found))
            }
            TopicRole::Publisher => {
                self.receivers.get_mut(&topic).map(|it| it.handle_found(cx, number, found))
            }
        };
        self.touched.insert(topic);
    }

    pub fn take_settled(&mut self) -> Vec<(Waiter, Reply)> {
        std::mem::take(&mut self.settled)
    }

    /// So that subscribers are told of no gap when this peer stops.
    pub fn end_streams(&mut self) {
        self.publishers.values_mut().for_each(TopicPublisher::end_soon);
        self.touched.extend(self.publishers.keys().cloned());
    }

    pub fn has_open_streams(&self) -> bool {
        !self.publishers.values().all(TopicPublisher::has_no_listeners)
    }

    pub fn expose(&self, out: &mut Exposition) {
        let roles =
            [("subscriber", self.receivers.len() as u64), ("publisher", self.publishers.len() as u64)];
        out.labelled("topics", "Topics that this peer takes part in.", "role", roles);
    }

    pub fn tick(&mut self, now: Time, has_joined: bool) {
        self.has_joined = has_joined;
        self.touched.append(&mut self.opening);
        if now >= self.next_sweep {
            self.next_sweep = now + SWEEP_INTERVAL;
            self.forwarder.expire(now);
            let publishers = self.publishers.iter().map(|(topic, it)| (topic, it.bytes(), it.is_due(now)));
            let receivers = self.receivers.iter().map(|(topic, it)| (topic, it.subscribers.bytes(), true));
            let mut total = 0;
            for (topic, bytes, is_due) in publishers.chain(receivers) {
                total += bytes;
                self.touched.extend(is_due.then(|| topic.clone()));
            }
            (self.is_crowded, self.is_full) =
                (false, total > ALL_TOPICS_BYTES && !self.shed(total - ALL_TOPICS_BYTES));
        }
    }

    /// Those who lag most lose what is held for them. Returns whether that has freed enough.
    fn shed(&mut self, mut excess: usize) -> bool {
        let mut receivers =
            Vec::from_iter(self.receivers.values_mut().map(|receiver| &mut receiver.subscribers));
        let mut publishers = Vec::from_iter(self.publishers.values_mut());
        receivers.sort_by_key(|it| it.bytes());
        publishers.sort_by_key(|it| it.bytes());
        while excess > 0 {
            let is_larger = |it: &mut &mut Subscribers| {
                publishers.last().is_none_or(|publisher| it.bytes() >= publisher.bytes())
            };
            let freed = receivers
                .pop_if(is_larger)
                .map(Subscribers::shed)
                .or_else(|| publishers.pop().map(TopicPublisher::shed));
            let Some(freed) = freed else { return false };
            excess = excess.saturating_sub(freed);
        }
        true
    }

    pub fn begin_flush(&mut self) {
        self.allowance_bytes = BYTES_PER_FLUSH;
    }

    /// Returns whether there was anything to do.
    pub fn flush(&mut self, env: &mut PubSubEnv) -> bool {
        let touched = std::mem::take(&mut self.touched);
        for topic in &touched {
            let cx = context!(self, env, topic);
            if self.publishers.get_mut(topic).is_some_and(|publisher| !publisher.advance(cx)) {
                self.publishers.remove(topic);
                cx.hold_key(TopicRole::Publisher, false);
            }
            if self.receivers.get_mut(topic).is_some_and(|receiver| !receiver.advance(cx)) {
                self.receivers.remove(topic);
                cx.hold_key(TopicRole::Subscriber, false);
            }
            if self.receivers.get_mut(topic).is_some_and(|receiver| receiver.subscribers.begin_waiting()) {
                self.waiting.push_back(topic.clone());
            }
            if self.publishers.get(topic).is_some_and(TopicPublisher::is_opening)
                || self.receivers.get(topic).is_some_and(TopicReceiver::is_opening)
            {
                self.opening.insert(topic.clone());
            }
        }
        self.answer_subscribers(env) | !touched.is_empty()
    }

    /// One subscriber of each topic in turn, so that a crowded topic does not delay a quiet one.
    fn answer_subscribers(&mut self, env: &mut PubSubEnv) -> bool {
        let mut any = false;
        while self.allowance_bytes > 0
            && let Some(topic) = self.waiting.pop_front()
        {
            let Some(TopicReceiver { subscribers, .. }) = self.receivers.get_mut(&topic) else { continue };
            let bytes = subscribers.answer_next(context!(self, env, &topic));
            (self.allowance_bytes, any) = (self.allowance_bytes.saturating_sub(bytes), true);
            self.waiting.extend(subscribers.begin_waiting().then_some(topic));
        }
        any
    }

    fn handle_multicast(&mut self, env: &mut PubSubEnv, from: &Contact, multicast: TopicMulticast) {
        let cx = context!(self, env, &multicast.topic);
        let receipt = match &multicast.body {
            MulticastBody::Batch(batch) => {
                let next =
                    self.receivers.get_mut(&multicast.topic).map(|it| it.take(cx, batch, &mut self.seen_ids));
                Receipt { least_next: next, streams: Vec::new() }
            }
            MulticastBody::Hello(subscriber) => {
                let stream =
                    self.publishers.get_mut(&multicast.topic).map(|it| it.handle_hello(cx.env, subscriber));
                Receipt { least_next: None, streams: stream.into_iter().collect() }
            }
        };
        self.touched.insert(multicast.topic.clone());
        self.forwarder.pass_on(env, from.id, multicast, receipt);
    }

    /// A publisher that nobody listens to only saves a search, and so gives way.
    fn make_room(&mut self, env: &mut PubSubEnv, topic: &Arc<str>, step: &TopicStep) -> Result<(), Error> {
        let too_many = || Error::overloaded(&format!("this peer serves {MAX_TOPICS} topics already"));
        match step {
            TopicStep::Subscribe
                if self.receivers.len() >= MAX_TOPICS && !self.receivers.contains_key(topic) =>
            {
                Err(too_many())
            }
            TopicStep::Publish(_) if self.is_full => Err(publisher::too_much_unsent()),
            TopicStep::Publish(_)
                if self.publishers.len() >= MAX_TOPICS && !self.publishers.contains_key(topic) =>
            {
                let unheard = (!self.is_crowded)
                    .then(|| self.publishers.extract_if(.., |_, it| it.has_no_listeners()).next())
                    .flatten();
                self.is_crowded = unheard.is_none();
                context!(self, env, &unheard.ok_or_else(too_many)?.0).hold_key(TopicRole::Publisher, false);
                Ok(())
            }
            _ => Ok(()),
        }
    }
}
