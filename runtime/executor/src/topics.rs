//! One shard's side of publish and subscribe: its subscriptions, what its actors have yet to get published, and an
//! inbox of what they have yet to be told.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    ops::Bound,
    sync::Arc,
};

use bytes::Bytes;
use momonga_model::{
    job::{Job, JobId},
    method::MethodCall,
    topic,
    topic::{Cursor, Notice, NoticeBatch, Publication},
    weight::OVERHEAD_BYTES,
};
use serde::{Deserialize, Serialize};

use crate::{outbox::CallbackId, pending_replies::LaterId};

/// The most topics that are published to at once, so that a leader has a bounded number of jobs. The others wait.
const MAX_PUBLISHING: usize = 1024;
/// So that a busy topic causes no gaps in quiet ones, a topic with less than this in the inbox is still taken until
/// the inbox holds [`INBOX_FACTOR`] times its limit.
const LIGHT_TOPIC_BYTES: usize = 16 << 10;
const INBOX_FACTOR: usize = 4;

#[derive(Default)]
pub(crate) struct TopicTable {
    unpublished: BTreeMap<Arc<str>, VecDeque<PendingPublication>>,
    subscriptions: BTreeMap<Arc<str>, ShardSubscription>,
    by_actor: BTreeMap<String, BTreeSet<Arc<str>>>,
    inbox: VecDeque<(Arc<str>, Notice)>,
    /// The last actor that has had the first notice of the inbox.
    last_notified: Option<String>,
    held: Vec<HeldReply>,
    unpublished_bytes: usize,
    inbox_bytes: usize,
    inbox_bytes_by_topic: BTreeMap<Arc<str>, usize>,
    handler_bytes: usize,
    /// Not replicated: the topics in `unpublished` that have a job.
    publishing: BTreeSet<Arc<str>>,
    /// Not replicated: the other topics in `unpublished`.
    awaiting_job: VecDeque<Arc<str>>,
    /// Not replicated: the jobs that the leader should look at again.
    pub changed: BTreeSet<JobId>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct PendingPublication {
    pub publication: Publication,
    pub callback: Option<CallbackId>,
}

#[derive(Default)]
struct ShardSubscription {
    /// `None` until the subscription is in force.
    cursor: Option<Cursor>,
    /// Whether this topic's last notice in the inbox is a gap, so that another would add nothing.
    ends_in_gap: bool,
    handlers: BTreeMap<String, MethodCall>,
}

/// The reply to a call that has subscribed to `topics`. It is held until those subscriptions are in force.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct HeldReply {
    pub later: LaterId,
    pub json: Bytes,
    pub topics: Vec<Arc<str>>,
}

/// What a snapshot holds of the table.
#[derive(Serialize, Deserialize)]
pub(crate) enum TopicItem {
    Outgoing(Arc<str>, PendingPublication),
    Subscription { topic: Arc<str>, cursor: Option<Cursor>, ends_in_gap: bool },
    Handler { topic: Arc<str>, key: String, handler: MethodCall },
    Incoming(Arc<str>, Notice),
    LastNotified(String),
    Held(HeldReply),
}

fn weight(topic: &str, key: &str, handler: &MethodCall) -> usize {
    topic.len() + key.len() + handler.weight()
}

impl TopicTable {
    pub fn unpublished_bytes(&self) -> usize {
        self.unpublished_bytes
    }

    pub fn handler_bytes(&self) -> usize {
        self.handler_bytes + self.held.iter().map(|held| OVERHEAD_BYTES + held.json.len()).sum::<usize>()
    }

    pub fn subscribed_topics(&self) -> usize {
        self.subscriptions.len()
    }

    pub fn is_subscribed(&self, topic: &str) -> bool {
        self.subscriptions.contains_key(topic)
    }

    pub fn is_pending(&self, topic: &str) -> bool {
        self.subscriptions.get(topic).is_some_and(|it| it.cursor.is_none())
    }

    pub fn of_actor(&self, key: &str) -> Vec<Arc<str>> {
        self.by_actor.get(key).into_iter().flatten().cloned().collect()
    }

    pub fn has_notices(&self) -> bool {
        !self.inbox.is_empty()
    }

    pub fn handlers(&self) -> impl Iterator<Item = (&str, &MethodCall)> {
        self.subscriptions.values().flat_map(|it| &it.handlers).map(|(key, handler)| (key.as_str(), handler))
    }

    /// By topic.
    pub fn handlers_of(&self, key: &str) -> impl Iterator<Item = (&str, &MethodCall)> {
        let topics = self.by_actor.get(key).into_iter().flatten();
        topics.filter_map(move |topic| Some((&**topic, self.subscriptions.get(topic)?.handlers.get(key)?)))
    }

    pub fn publish(&mut self, topic: Arc<str>, pending: PendingPublication) {
        self.unpublished_bytes += topic.len() + pending.publication.weight();
        let queue = self.unpublished.entry(topic.clone()).or_default();
        queue.push_back(pending);
        if queue.len() == 1 {
            self.awaiting_job.push_back(topic);
            self.assign_jobs();
        }
    }

    /// Drops the messages up to the one with this id, and returns their callbacks.
    pub fn published(&mut self, topic: &Arc<str>, last: u64) -> Vec<CallbackId> {
        let Some(queue) = self.unpublished.get_mut(topic) else { return Vec::new() };
        let count = queue.iter().position(|it| it.publication.id == last).map_or(0, |index| index + 1);
        let done = queue
            .drain(..count)
            .inspect(|it| self.unpublished_bytes -= topic.len() + it.publication.weight());
        let callbacks = done.filter_map(|it| it.callback).collect();
        let was_publishing = self.publishing.remove(topic);
        if queue.is_empty() {
            self.unpublished.remove(topic);
        } else if was_publishing {
            self.awaiting_job.push_back(topic.clone());
        }
        self.assign_jobs();
        self.changed.insert(JobId::Publish(topic.clone()));
        callbacks
    }

    fn assign_jobs(&mut self) {
        while self.publishing.len() < MAX_PUBLISHING
            && let Some(topic) = self.awaiting_job.pop_front()
        {
            if self.unpublished.contains_key(&topic) && self.publishing.insert(topic.clone()) {
                self.changed.insert(JobId::Publish(topic));
            }
        }
    }

    pub fn subscribe(&mut self, topic: Arc<str>, key: &str, handler: MethodCall) {
        self.changed.extend((!self.is_subscribed(&topic)).then(|| JobId::Listen(topic.clone())));
        self.handler_bytes += weight(&topic, key, &handler);
        let former =
            self.subscriptions.entry(topic.clone()).or_default().handlers.insert(key.to_owned(), handler);
        self.handler_bytes -= former.map_or(0, |former| weight(&topic, key, &former));
        self.by_actor.entry(key.to_owned()).or_default().insert(topic);
    }

    pub fn unsubscribe(&mut self, topic: &Arc<str>, key: &str) {
        let Some(ShardSubscription { handlers, .. }) = self.subscriptions.get_mut(topic) else { return };
        self.handler_bytes -= handlers.remove(key).map_or(0, |handler| weight(topic, key, &handler));
        if handlers.is_empty() {
            self.subscriptions.remove(topic);
            self.changed.insert(JobId::Listen(topic.clone()));
        }
        if self.by_actor.get_mut(key).is_some_and(|topics| topics.remove(topic) && topics.is_empty()) {
            self.by_actor.remove(key);
        }
    }

    pub fn unsubscribe_all(&mut self, key: &str) {
        self.by_actor.remove(key).iter().flatten().for_each(|topic| self.unsubscribe(topic, key));
    }

    /// Adds the notices that the leader has fetched, if `after` is where the last ones ended. They become one gap if
    /// the leader has had to subscribe anew, or if the inbox is full.
    pub fn receive(
        &mut self,
        topic: Arc<str>,
        after: Option<Cursor>,
        NoticeBatch { notices, cursor }: NoticeBatch,
        max_bytes: usize,
    ) {
        let Some(subscription) = self.subscriptions.get_mut(&topic).filter(|it| it.cursor == after) else {
            return;
        };
        subscription.cursor = Some(cursor);
        let is_broken = after.is_some_and(|after| after.subscriber != cursor.subscriber);
        let is_light = self.inbox_bytes_by_topic.get(&topic).is_none_or(|bytes| *bytes < LIGHT_TOPIC_BYTES);
        let is_full = self.inbox_bytes >= max_bytes * if is_light { INBOX_FACTOR } else { 1 };
        let mut notices = if is_broken || is_full && after.is_some() { vec![Notice::Gap] } else { notices };
        notices.retain(|notice| {
            let is_gap = matches!(notice, Notice::Gap);
            !(std::mem::replace(&mut subscription.ends_in_gap, is_gap) && is_gap)
        });
        notices.into_iter().for_each(|notice| self.add_to_inbox(topic.clone(), notice));
        self.changed.insert(JobId::Listen(topic));
    }

    fn add_to_inbox(&mut self, topic: Arc<str>, notice: Notice) {
        self.inbox_bytes += notice.weight();
        *self.inbox_bytes_by_topic.entry(topic.clone()).or_default() += notice.weight();
        self.inbox.push_back((topic, notice));
    }

    /// The next actor to notify, its handler, and the notice.
    pub fn next_notice(&mut self) -> Option<(String, MethodCall, Notice)> {
        loop {
            let (topic, notice) = self.inbox.front()?;
            let mut subscription = self.subscriptions.get_mut(topic);
            if let (Notice::Gap, Some(subscription)) = (notice, &mut subscription) {
                subscription.ends_in_gap = false;
            }
            let from = self.last_notified.take().map_or(Bound::Unbounded, Bound::Excluded);
            if let Some((key, handler)) =
                subscription.and_then(|it| it.handlers.range((from, Bound::Unbounded)).next())
            {
                self.last_notified = Some(key.clone());
                return Some((key.clone(), handler.clone(), notice.clone()));
            }
            self.inbox_bytes -= notice.weight();
            let rest = self.inbox_bytes_by_topic.remove(topic).map(|bytes| bytes - notice.weight());
            self.inbox_bytes_by_topic
                .extend(rest.filter(|bytes| *bytes > 0).map(|bytes| (topic.clone(), bytes)));
            self.inbox.pop_front();
        }
    }

    pub fn hold(&mut self, held: HeldReply) {
        self.held.push(held);
    }

    /// Takes the held replies whose subscriptions are all in force.
    pub fn take_released(&mut self) -> Vec<HeldReply> {
        let is_released = |held: &HeldReply| !held.topics.iter().any(|topic| self.is_pending(topic));
        if !self.held.iter().any(is_released) {
            return Vec::new();
        }
        let (released, held) = self.held.iter().cloned().partition(is_released);
        self.held = held;
        released
    }

    /// For a fork: takes on `old`, but for what it has yet to publish. Returns the callbacks of those publications.
    pub fn inherit(&mut self, old: Self) -> Vec<CallbackId> {
        *self = old;
        let callbacks =
            std::mem::take(&mut self.unpublished).into_values().flatten().filter_map(|it| it.callback);
        self.subscribe_anew();
        (self.publishing, self.awaiting_job) = Default::default();
        (self.unpublished_bytes, self.changed) = (0, self.job_ids().collect());
        callbacks.collect()
    }

    /// For a copy. One peer may lead both shards, and the copy must not fetch with the original's subscriber id.
    pub fn subscribe_anew(&mut self) {
        let cursors = self.subscriptions.values_mut().filter_map(|it| it.cursor.as_mut());
        cursors.for_each(|cursor| cursor.subscriber = 0);
    }

    /// After a split. Both halves publish all that is waiting, so that neither overtakes it. Receivers drop the repeats.
    pub fn keep_actors(&mut self, is_own: impl Fn(&str) -> bool) {
        let others = Vec::from_iter(self.by_actor.keys().filter(|key| !is_own(key)).cloned());
        others.iter().for_each(|key| self.unsubscribe_all(key));
        self.held.retain(|held| is_own(&held.later.0));
    }

    pub fn job_ids(&self) -> impl Iterator<Item = JobId> {
        self.publishing
            .iter()
            .cloned()
            .map(JobId::Publish)
            .chain(self.subscriptions.keys().cloned().map(JobId::Listen))
    }

    pub fn job(&self, id: &JobId) -> Option<Job> {
        match id {
            JobId::Publish(topic) => {
                let waiting =
                    self.unpublished.get(self.publishing.get(topic)?)?.iter().map(|it| &it.publication);
                Some(Job::Publish(topic.clone(), topic::batch(waiting, |it| it.weight()).cloned().collect()))
            }
            JobId::Listen(topic) => Some(Job::Listen(topic.clone(), self.subscriptions.get(topic)?.cursor)),
            _ => None,
        }
    }

    pub fn items(&self) -> Vec<TopicItem> {
        let mut items = Vec::new();
        for (topic, queue) in &self.unpublished {
            items.extend(queue.iter().map(|it| TopicItem::Outgoing(topic.clone(), it.clone())));
        }
        for (topic, ShardSubscription { cursor, ends_in_gap, handlers }) in &self.subscriptions {
            items.push(TopicItem::Subscription {
                topic: topic.clone(),
                cursor: *cursor,
                ends_in_gap: *ends_in_gap,
            });
            let handlers = handlers.clone().into_iter();
            items.extend(handlers.map(|(key, handler)| TopicItem::Handler {
                topic: topic.clone(),
                key,
                handler,
            }));
        }
        items.extend(self.inbox.iter().cloned().map(|(topic, notice)| TopicItem::Incoming(topic, notice)));
        items.extend(self.last_notified.clone().map(TopicItem::LastNotified));
        items.extend(self.held.iter().cloned().map(TopicItem::Held));
        items
    }

    pub fn restore(&mut self, item: TopicItem) {
        match item {
            TopicItem::Outgoing(topic, pending) => self.publish(topic, pending),
            TopicItem::Subscription { topic, cursor, ends_in_gap } => {
                self.subscriptions
                    .insert(topic, ShardSubscription { cursor, ends_in_gap, handlers: BTreeMap::new() });
            }
            TopicItem::Handler { topic, key, handler } => self.subscribe(topic, &key, handler),
            TopicItem::Incoming(topic, notice) => self.add_to_inbox(topic, notice),
            TopicItem::LastNotified(key) => self.last_notified = Some(key),
            TopicItem::Held(held) => self.hold(held),
        }
    }
}
