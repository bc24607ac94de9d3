//! One topic's subscribers on one peer. They share a log of notices, and each fetches at its own pace.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use momonga_base::{Time, VirtualPeerId, codec};
use momonga_model::{
    Error, ErrorCode,
    error::ErrorExt,
    topic,
    topic::{Cursor, LONGEST_POLL, Notice, NoticeBatch, SUBSCRIBER_TIMEOUT, TopicStep},
    weight::OVERHEAD_BYTES,
};

use super::topic_env::{TOPIC_BYTES, TopicEnv};
use crate::request::Waiter;

const MAX_SUBSCRIBERS: usize = 65_536;

#[derive(Default)]
pub struct Subscribers {
    /// The notices from the position `start` on.
    log: VecDeque<Notice>,
    start: u64,
    bytes: usize,
    all: BTreeMap<u64, Subscriber>,
    /// Those whose polls can be answered with notices, in their turn.
    queue: VecDeque<u64>,
    is_waiting: bool,
    /// Whether any may have something to be answered with. Until `due`, none has otherwise.
    has_news: bool,
    due: Time,
}

struct Subscriber {
    owner: Option<VirtualPeerId>,
    /// `None` until the subscription is in force.
    position: Option<u64>,
    /// Who waits for an answer, and until when.
    poll: Option<(Waiter, Time)>,
    seen: Time,
    is_queued: bool,
}

impl Subscribers {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn admit(&mut self, cx: &mut TopicEnv, owner: Option<VirtualPeerId>, waiter: Waiter, deadline: Time) {
        if self.all.len() >= MAX_SUBSCRIBERS {
            let refusal = Error::overloaded("this topic has too many subscribers on this peer");
            return cx.settled.push((waiter, Err(refusal)));
        }
        let subscriber = Subscriber {
            owner,
            position: None,
            poll: Some((waiter, deadline)),
            seen: cx.env.now,
            is_queued: false,
        };
        self.all.insert(cx.env.rng.u64(..), subscriber);
        self.has_news = true;
    }

    pub fn take_step(&mut self, cx: &mut TopicEnv, step: &TopicStep, waiter: Waiter) {
        let (TopicStep::Next(cursor) | TopicStep::Stay(cursor) | TopicStep::Leave(cursor)) = step else {
            return;
        };
        let (now, end) = (cx.env.now, self.end());
        let Some(subscriber) = self.all.get_mut(&cursor.subscriber).filter(|_| cursor.position <= end) else {
            return cx.settled.push((waiter, Err(topic::gap())));
        };
        subscriber.release(cx);
        (subscriber.position, subscriber.seen) = (Some(cursor.position), now);
        match step {
            TopicStep::Next(_) => {
                subscriber.poll = Some((waiter, now + LONGEST_POLL));
                if cursor.position < end {
                    subscriber.enqueue(cursor.subscriber, &mut self.queue);
                }
                self.due = self.due.min(now + LONGEST_POLL);
                return;
            }
            TopicStep::Leave(_) => _ = self.all.remove(&cursor.subscriber),
            _ => {}
        }
        cx.settled.push((waiter, Ok(Bytes::new())));
    }

    pub fn dismiss(&mut self, cx: &mut TopicEnv, owner: VirtualPeerId) {
        self.all.extract_if(.., |_, it| it.owner == Some(owner)).for_each(|(_, mut it)| it.release(cx));
    }

    /// Returns the bytes that it has freed.
    pub fn shed(&mut self) -> usize {
        let (freed, end) = (std::mem::take(&mut self.bytes), self.end());
        (self.log, self.start) = (VecDeque::new(), end);
        freed
    }

    pub fn tell(&mut self, notice: Notice) {
        while self.bytes > TOPIC_BYTES {
            self.drop_oldest();
        }
        self.bytes += notice.weight();
        self.log.push_back(notice);
        self.has_news = true;
    }

    /// Returns whether any are left.
    pub fn advance(&mut self, cx: &mut TopicEnv, is_in_force: bool) -> bool {
        if self.has_news || cx.env.now >= self.due {
            self.look_at_all(cx, is_in_force);
        }
        !self.all.is_empty()
    }

    /// Whether this topic is to be put in line for [`Self::answer_next`]. It is in line only once.
    pub fn begin_waiting(&mut self) -> bool {
        !self.queue.is_empty() && !std::mem::replace(&mut self.is_waiting, true)
    }

    /// Answers the poll that has waited longest. Returns the weight of that.
    pub fn answer_next(&mut self, cx: &mut TopicEnv) -> usize {
        self.is_waiting = false;
        let Some((id, subscriber)) = self.queue.pop_front().and_then(|id| Some((id, self.all.get_mut(&id)?)))
        else {
            return 0;
        };
        (subscriber.is_queued, subscriber.seen) = (false, cx.env.now);
        let Some(((waiter, _), position)) = subscriber.poll.take().zip(subscriber.position) else { return 0 };
        let notices = self.read(cx, id, position);
        let bytes = notices.len() + OVERHEAD_BYTES;
        cx.settled.push((waiter, Ok(notices)));
        bytes
    }

    fn look_at_all(&mut self, cx: &mut TopicEnv, is_in_force: bool) {
        let (now, end) = (cx.env.now, self.end());
        let mut all = std::mem::take(&mut self.all);
        (self.has_news, self.due) = (!is_in_force, now + LONGEST_POLL);
        all.retain(|id, subscriber| {
            let Some((waiter, until)) = subscriber.poll else {
                return now - subscriber.seen < SUBSCRIBER_TIMEOUT;
            };
            let reply = match subscriber.position {
                None if is_in_force => Ok(self.read(cx, *id, *subscriber.position.insert(end))),
                None if now >= until => Err(Error::new(
                    ErrorCode::Deadline,
                    "the topic's publishers were not reached in time; try again",
                )),
                Some(position) if position < end => {
                    subscriber.enqueue(*id, &mut self.queue);
                    return true;
                }
                Some(position) if now >= until => Ok(self.read(cx, *id, position)),
                _ => {
                    self.due = self.due.min(until);
                    return true;
                }
            };
            cx.settled.push((waiter, reply));
            (subscriber.poll, subscriber.seen) = (None, now);
            subscriber.position.is_some()
        });
        let needed = all.values().filter_map(|it| it.position).min().unwrap_or(end);
        (self.start..needed).for_each(|_| self.drop_oldest());
        self.all = all;
    }

    fn end(&self) -> u64 {
        self.start + self.log.len() as u64
    }

    fn drop_oldest(&mut self) {
        if let Some(notice) = self.log.pop_front() {
            (self.start, self.bytes) = (self.start + 1, self.bytes - notice.weight());
        }
    }

    fn read(&self, cx: &TopicEnv, subscriber: u64, position: u64) -> Bytes {
        let first = position.max(self.start);
        let kept = self.log.range((first - self.start) as usize..);
        let mut notices: Vec<_> = topic::batch(kept, |it| it.weight()).cloned().collect();
        let cursor = Cursor { peer: cx.env.me().id, subscriber, position: first + notices.len() as u64 };
        if position < first {
            notices.insert(0, Notice::Gap);
        }
        codec::encode(&NoticeBatch { notices, cursor }).into()
    }
}

impl Subscriber {
    fn enqueue(&mut self, id: u64, queue: &mut VecDeque<u64>) {
        queue.extend((!std::mem::replace(&mut self.is_queued, true)).then_some(id));
    }

    /// Nobody waits for this answer any more, but every request gets one.
    fn release(&mut self, cx: &mut TopicEnv) {
        cx.settled.extend(self.poll.take().map(|(waiter, _)| (waiter, Err(topic::gap()))));
    }
}
