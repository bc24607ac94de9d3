//! Publish and subscribe, after Teranishi, Banno and Akiyama, "Scalable and Locality-Aware Distributed
//! Topic-based Pub/Sub Messaging for IoT".
//!
//! A peer has an [`Outlet`] for each topic that is published to through it, and an [`Inlet`] for each that it has
//! subscribers of. Either first puts its key in the overlay, and only then looks for the others'. So of any
//! outlet and any inlet, at least one finds the other.

pub mod publisher;
pub mod receiver;
pub mod relay;
pub mod repeats;
pub mod stream;
pub mod subscribers;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use momonga_base::{Contact, Time, VirtualPeerId};
use momonga_model::{
    Error,
    error::ErrorExt,
    method::Reply,
    topic,
    topic::{TopicRequest, TopicStep},
};

use crate::{
    keys,
    metrics::Exposition,
    node::{Shared, Waiter},
    pubsub::{publisher::Outlet, receiver::Inlet, relay::Relay, repeats::Repeats, subscribers::Subscribers},
    tasks::background::Chore,
    wire::topic::{Body, Cast, Receipt, Role, TopicMessage},
};

/// For each role.
const MAX_TOPICS: usize = 16_384;
/// What is held for those who lag: by one outlet or inlet, and by all together.
const TOPIC_BYTES: usize = 8 << 20;
const ALL_TOPICS_BYTES: usize = 256 << 20;
/// After a cast has met a key that is gone.
const MENDING_PAUSE: Duration = Duration::from_millis(20);
const SWEEP_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Topics {
    outlets: BTreeMap<Arc<str>, Outlet>,
    inlets: BTreeMap<Arc<str>, Inlet>,
    /// To advance at the next flush, and at the next tick.
    touched: BTreeSet<Arc<str>>,
    opening: BTreeSet<Arc<str>>,
    next_sweep: Time,
    relay: Relay,
    repeats: Repeats,
    /// Until the next sweep: no outlet can give way, and no more messages can be held.
    is_crowded: bool,
    is_full: bool,
    has_joined: bool,
    pub settled: Vec<(Waiter, Reply)>,
}

/// What an outlet or an inlet works with.
pub struct Context<'a> {
    shared: &'a mut Shared,
    topic: &'a Arc<str>,
    settled: &'a mut Vec<(Waiter, Reply)>,

    has_joined: bool,
}

/// A search for the nearest peer in a role. Only the answer to the latest one counts.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Search {
    pub topic: Arc<str>,
    pub role: Role,
    number: u64,
}

impl Context<'_> {
    fn key(&self, role: Role) -> momonga_overlay::KeyName {
        keys::topic(self.topic, role, self.shared.network.me())
    }

    fn hold_key(&mut self, role: Role, holds: bool) {
        let (now, key) = (self.shared.now, self.key(role));
        match holds {
            true => self.shared.network.overlay.insert(now, key),
            false => self.shared.network.overlay.remove(now, &key),
        }
    }

    fn can_be_found(&self, role: Role) -> bool {
        self.has_joined && self.shared.network.overlay.successor(&self.key(role)).is_some()
    }

    fn search(&mut self, role: Role, number: u64) {
        self.shared.chores.push(Chore::Seek(Search { topic: self.topic.clone(), role, number }));
    }

    /// To all who are meant by the body, beginning with one of them. Returns the ticket of the receipt.
    fn cast(&mut self, start: &Contact, body: Body) -> u64 {
        let span = keys::topic_span(self.topic, body.role(), &Default::default());
        let request_id = self.shared.rng.u64(..);
        relay::send(self.shared, start, Cast { topic: self.topic.clone(), span, request_id, body });
        request_id
    }
}

macro_rules! context {
    ($topics:ident, $shared:ident, $topic:expr) => {
        &mut Context {
            shared: $shared,
            topic: $topic,
            settled: &mut $topics.settled,

            has_joined: $topics.has_joined,
        }
    };
}

impl Topics {
    /// `owner` is the virtual peer that asks, if it is no client.
    pub fn serve(
        &mut self,
        shared: &mut Shared,
        request: TopicRequest,
        owner: Option<VirtualPeerId>,
        waiter: Waiter,
    ) {
        let TopicRequest { topic, step, timeout } = request;
        let deadline = shared.now + timeout;
        if let Err(refusal) = self.make_room(shared, &topic, &step) {
            return self.settled.push((waiter, Err(refusal)));
        }
        let cx = context!(self, shared, &topic);
        match (step, self.inlets.get_mut(&topic)) {
            (TopicStep::Publish(publications), _) => {
                let outlet = self.outlets.entry(topic.clone()).or_insert_with(|| Outlet::open(cx));
                outlet.publish(cx, publications, waiter, deadline);
            }
            (TopicStep::Subscribe, _) => {
                let inlet = self.inlets.entry(topic.clone()).or_insert_with(|| Inlet::open(cx));
                inlet.subscribers.admit(cx, owner, waiter, deadline);
            }
            (step, Some(inlet)) => inlet.subscribers.take_step(cx, &step, waiter),
            (_, None) => cx.settled.push((waiter, Err(topic::gap()))),
        }
        self.touched.insert(topic);
    }

    /// No actor of this virtual peer subscribes any more.
    pub fn dismiss(&mut self, shared: &mut Shared, topic: &Arc<str>, owner: VirtualPeerId) {
        if let Some(inlet) = self.inlets.get_mut(topic) {
            inlet.subscribers.dismiss(context!(self, shared, topic), owner);
            self.touched.insert(topic.clone());
        }
    }

    pub fn handle(&mut self, shared: &mut Shared, from: &Contact, message: TopicMessage) {
        match message {
            TopicMessage::Cast(cast) => self.handle_cast(shared, from, cast),
            TopicMessage::Receipt { request_id, receipt, .. } if self.relay.awaits(request_id) => {
                self.relay.gather(shared, request_id, receipt)
            }
            TopicMessage::Receipt { topic, request_id, receipt } => {
                let cx = context!(self, shared, &topic);
                self.outlets
                    .get_mut(&topic)
                    .into_iter()
                    .for_each(|it| it.handle_receipt(cx, request_id, receipt.as_ref()));
                self.inlets
                    .get_mut(&topic)
                    .into_iter()
                    .for_each(|it| it.handle_receipt(cx, request_id, receipt.as_ref()));
                self.touched.insert(topic);
            }
            TopicMessage::Listening(topic) => {
                self.outlets.get_mut(&topic).map(|outlet| outlet.handle_hello(shared, from));
            }
        }
    }

    pub fn handle_found(
        &mut self,
        shared: &mut Shared,
        Search { topic, role, number }: Search,
        found: Option<Contact>,
    ) {
        let cx = context!(self, shared, &topic);
        match role {
            Role::Subscriber => self.outlets.get_mut(&topic).map(|it| it.handle_found(cx, number, found)),
            Role::Publisher => self.inlets.get_mut(&topic).map(|it| it.handle_found(cx, number, found)),
        };
        self.touched.insert(topic);
    }

    /// So that subscribers are told of no gap when this peer stops.
    pub fn end_streams(&mut self) {
        self.outlets.values_mut().for_each(Outlet::end_soon);
        self.touched.extend(self.outlets.keys().cloned());
    }

    pub fn has_open_streams(&self) -> bool {
        !self.outlets.values().all(Outlet::is_unheard)
    }

    pub fn expose(&self, out: &mut Exposition) {
        let roles = [("subscriber", self.inlets.len() as u64), ("publisher", self.outlets.len() as u64)];
        out.labelled("topics", "Topics that this peer takes part in.", "role", roles);
    }

    pub fn tick(&mut self, now: Time, has_joined: bool) {
        self.has_joined = has_joined;
        self.touched.append(&mut self.opening);
        if now >= self.next_sweep {
            self.next_sweep = now + SWEEP_INTERVAL;
            self.relay.expire(now);
            let outlets = self.outlets.iter().map(|(topic, it)| (topic, it.bytes(), it.is_due(now)));
            let inlets = self.inlets.iter().map(|(topic, it)| (topic, it.subscribers.bytes(), true));
            let mut total = 0;
            for (topic, bytes, is_due) in outlets.chain(inlets) {
                total += bytes;
                self.touched.extend(is_due.then(|| topic.clone()));
            }
            (self.is_crowded, self.is_full) =
                (false, total > ALL_TOPICS_BYTES && !self.shed(total - ALL_TOPICS_BYTES));
        }
    }

    /// Those who lag most lose what is held for them. Returns whether that has freed enough.
    fn shed(&mut self, mut excess: usize) -> bool {
        let mut inlets = Vec::from_iter(self.inlets.values_mut().map(|inlet| &mut inlet.subscribers));
        let mut outlets = Vec::from_iter(self.outlets.values_mut());
        inlets.sort_by_key(|it| it.bytes());
        outlets.sort_by_key(|it| it.bytes());
        while excess > 0 {
            let is_larger =
                |it: &mut &mut Subscribers| outlets.last().is_none_or(|outlet| it.bytes() >= outlet.bytes());
            let freed =
                inlets.pop_if(is_larger).map(Subscribers::shed).or_else(|| outlets.pop().map(Outlet::shed));
            let Some(freed) = freed else { return false };
            excess = excess.saturating_sub(freed);
        }
        true
    }

    /// Returns whether there was anything to do.
    pub fn flush(&mut self, shared: &mut Shared) -> bool {
        let touched = std::mem::take(&mut self.touched);
        for topic in &touched {
            let cx = context!(self, shared, topic);
            if self.outlets.get_mut(topic).is_some_and(|outlet| !outlet.advance(cx)) {
                self.outlets.remove(topic);
                cx.hold_key(Role::Publisher, false);
            }
            if self.inlets.get_mut(topic).is_some_and(|inlet| !inlet.advance(cx)) {
                self.inlets.remove(topic);
                cx.hold_key(Role::Subscriber, false);
            }
            if self.outlets.get(topic).is_some_and(Outlet::is_opening)
                || self.inlets.get(topic).is_some_and(Inlet::is_opening)
            {
                self.opening.insert(topic.clone());
            }
        }
        !touched.is_empty()
    }

    fn handle_cast(&mut self, shared: &mut Shared, from: &Contact, cast: Cast) {
        let cx = context!(self, shared, &cast.topic);
        let receipt = match &cast.body {
            Body::Chapter(chapter) => {
                let next = self.inlets.get_mut(&cast.topic).map(|it| it.take(cx, chapter, &mut self.repeats));
                Receipt { least_next: next, streams: Vec::new() }
            }
            Body::Hello(subscriber) => {
                let stream =
                    self.outlets.get_mut(&cast.topic).map(|it| it.handle_hello(cx.shared, subscriber));
                Receipt { least_next: None, streams: stream.into_iter().collect() }
            }
        };
        self.touched.insert(cast.topic.clone());
        self.relay.pass_on(shared, from.id, cast, receipt);
    }

    /// An outlet that nobody listens to only saves a search, and so gives way.
    fn make_room(&mut self, shared: &mut Shared, topic: &Arc<str>, step: &TopicStep) -> Result<(), Error> {
        let too_many = || Error::overloaded(&format!("this peer serves {MAX_TOPICS} topics already"));
        match step {
            TopicStep::Subscribe if self.inlets.len() >= MAX_TOPICS && !self.inlets.contains_key(topic) => {
                Err(too_many())
            }
            TopicStep::Publish(_) if self.is_full => Err(publisher::too_much_unsent()),
            TopicStep::Publish(_)
                if self.outlets.len() >= MAX_TOPICS && !self.outlets.contains_key(topic) =>
            {
                let unheard = (!self.is_crowded)
                    .then(|| self.outlets.extract_if(.., |_, it| it.is_unheard()).next())
                    .flatten();
                self.is_crowded = unheard.is_none();
                context!(self, shared, &unheard.ok_or_else(too_many)?.0).hold_key(Role::Publisher, false);
                Ok(())
            }
            _ => Ok(()),
        }
    }
}
