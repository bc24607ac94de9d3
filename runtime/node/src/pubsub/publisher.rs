//! The publishing side of one topic on one peer.
//!
//! It numbers its messages, sends them to the nearest subscriber, and repeats them until all have them. It counts
//! those that nobody listens to as well, so a subscriber that it was wrong about sees the gap.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use momonga_base::{Contact, Time, codec};
use momonga_model::{Error, ErrorCode, error::ErrorExt, topic::Publication};

use super::{
    action::PubSubEnv,
    send_window::SendWindow,
    topic_env::{REPAIR_PAUSE, TOPIC_BYTES, TopicEnv},
};
use crate::{
    request::Waiter,
    wire::topic::{MulticastBody, Receipt, StreamPosition, TopicRole},
};

pub const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(3);
/// An unused publisher ends its stream after the first. One that nobody listens to costs nothing, and stays longer.
const IDLE: Duration = Duration::from_secs(30);
const IDLE_WITHOUT_LISTENERS: Duration = Duration::from_mins(10);
/// Publishers wait this long for the receipt. After that they wait for none until one comes in time.
const PATIENCE: Duration = Duration::from_millis(500);
const FIRST_REPEAT_AFTER: Duration = Duration::from_secs(1);
const SHORTEST_REPEAT_AFTER: Duration = Duration::from_millis(200);
/// The wait doubles up to the first. Only receipts that are known to be slow are waited for longer.
const LONGEST_BACKOFF: Duration = Duration::from_secs(3);
const LONGEST_REPEAT_AFTER: Duration = Duration::from_secs(8);
/// After a merge, a nearer subscriber may have come without a word.
const SEARCH_INTERVAL: Duration = Duration::from_secs(30);
const MAX_OPEN_MULTICASTS: usize = 4096;

pub struct TopicPublisher {
    stream: SendWindow,
    /// The nearest subscriber, if there is any.
    start: Option<Contact>,
    /// The number of the search that is under way.
    search: Option<u64>,
    searched: Time,
    /// By a subscriber that this search may have missed.
    is_greeted: bool,
    can_be_found: bool,
    /// Whether all subscribers know that the stream goes on, and so will notice if it breaks off.
    is_known: bool,
    waiting: VecDeque<WaitingPublish>,
    is_lagging: bool,
    used: Time,
    idle_after: Duration,
    last_sent: Time,
    /// Oldest first.
    open_multicasts: VecDeque<OpenMulticast>,
    repeat_after: Duration,
    repeat_at: Option<Time>,
    /// The id of the repeat that is under way. One at a time cannot swamp a slow link.
    repeat: Option<u64>,
}

struct OpenMulticast {
    request_id: u64,
    since: Time,
    /// All below this number had been sent by then.
    unsent: u64,
}

struct WaitingPublish {
    waiter: Waiter,
    /// The number after its last message.
    end: u64,
    since: Time,
    deadline: Time,
}

pub fn too_much_unsent() -> Error {
    Error::overloaded("too many messages are waiting to be published")
}

impl TopicPublisher {
    pub fn open(cx: &mut TopicEnv) -> Self {
        cx.hold_key(TopicRole::Publisher, true);
        let now = cx.env.now;
        Self {
            stream: SendWindow::new(cx.env.rng.u64(..)),
            start: None,
            search: Some(cx.env.rng.u64(..)),
            searched: now,
            is_greeted: false,
            can_be_found: false,
            is_known: false,
            waiting: VecDeque::new(),
            is_lagging: false,
            used: now,
            idle_after: IDLE,
            last_sent: now,
            open_multicasts: VecDeque::new(),
            repeat_after: FIRST_REPEAT_AFTER,
            repeat_at: None,
            repeat: None,
        }
    }

    pub fn bytes(&self) -> usize {
        self.stream.bytes()
    }

    /// Returns the bytes that it has freed.
    pub fn shed(&mut self) -> usize {
        let before = self.bytes();
        self.stream.shrink_to(0);
        before - self.bytes()
    }

    pub fn end_soon(&mut self) {
        self.idle_after = Duration::ZERO;
    }

    pub fn is_opening(&self) -> bool {
        !self.can_be_found
    }

    pub fn has_no_listeners(&self) -> bool {
        self.start.is_none() && self.search.is_none() && self.waiting.is_empty()
    }

    pub fn is_due(&self, now: Time) -> bool {
        !self.has_no_listeners() || now - self.used > IDLE_WITHOUT_LISTENERS
    }

    pub fn publish(
        &mut self,
        cx: &mut TopicEnv,
        publications: Vec<Publication>,
        waiter: Waiter,
        deadline: Time,
    ) {
        self.stream.shrink_to(TOPIC_BYTES);
        if self.bytes() > TOPIC_BYTES {
            return cx.settled.push((waiter, Err(too_much_unsent())));
        }
        if self.stream.has_ended {
            self.start_over();
        }
        self.stream.push(publications);
        self.used = cx.env.now;
        self.waiting.push_back(WaitingPublish { waiter, end: self.stream.end(), since: self.used, deadline });
    }

    /// Returns the first message that is published after it.
    pub fn handle_hello(&mut self, env: &mut PubSubEnv, subscriber: &Contact) -> StreamPosition {
        let nearness = |other: &Contact| env.me().zone.crowding([&other.zone]);
        self.is_greeted = self.search.is_some();
        if self.start.is_none() {
            // It need not be the nearest.
            self.search_again(env);
            self.start = Some(subscriber.clone());
        } else if self.start.as_ref().is_some_and(|start| nearness(subscriber) > nearness(start)) {
            self.start = Some(subscriber.clone());
        }
        self.stream.mark(self.stream.end())
    }

    pub fn handle_found(&mut self, cx: &mut TopicEnv, number: u64, found: Option<Contact>) {
        if self.search.take_if(|search| *search == number).is_none() {
            return;
        }
        if std::mem::take(&mut self.is_greeted) && found.is_none() {
            return self.search_again(cx.env);
        }
        let has_moved = found != self.start;
        (self.start, self.searched) = (found, cx.env.now);
        if self.start.is_none() {
            self.start_over();
        } else if has_moved && self.repeat_at.is_some() {
            self.send_again(cx);
        }
    }

    pub fn handle_receipt(&mut self, cx: &mut TopicEnv, request_id: u64, receipt: Option<&Receipt>) {
        let now = cx.env.now;
        let Some(index) = self.open_multicasts.iter().position(|open| open.request_id == request_id) else {
            return;
        };
        let Some(least_next) = receipt.and_then(|receipt| receipt.least_next) else {
            self.open_multicasts.remove(index);
            self.repeat_at = self.repeat_at.map(|due| due.min(now + REPAIR_PAUSE));
            return;
        };
        self.repeat
            .take_if(|repeat| self.open_multicasts.range(..=index).any(|open| open.request_id == *repeat));
        let Some(multicast) = self.open_multicasts.drain(..=index).next_back() else { return };
        let took = now - multicast.since;
        self.repeat_after = (took * 2 + SHORTEST_REPEAT_AFTER).min(LONGEST_REPEAT_AFTER);
        self.is_lagging &= took > PATIENCE;
        self.is_known = true;
        let has_advanced = least_next > self.stream.floor();
        // A receiver that is new may be ahead of what has been sent.
        self.stream.raise_floor(least_next.min(self.stream.unsent()));
        if self.stream.floor() == self.stream.unsent() && self.open_multicasts.is_empty() {
            self.repeat_at = None;
        } else if self.stream.floor() < multicast.unsent && self.repeat.is_none() {
            self.send_again(cx);
        } else if has_advanced {
            self.repeat_at = Some(now + self.repeat_after);
        }
    }

    /// Returns whether it is still needed.
    pub fn advance(&mut self, cx: &mut TopicEnv) -> bool {
        self.can_be_found = self.can_be_found || cx.can_be_found(TopicRole::Publisher);
        if self.start.is_some() {
            self.send(cx);
        } else if self.search.is_none() {
            self.stream.raise_floor(self.stream.end());
        }
        if let Some(number) = self.search.filter(|_| self.can_be_found) {
            cx.search(TopicRole::Subscriber, number);
        }
        self.answer(cx);
        let is_over = self.stream.has_ended && self.repeat_at.is_none();
        !self.waiting.is_empty() || !is_over && cx.env.now - self.used <= IDLE_WITHOUT_LISTENERS
    }

    fn send(&mut self, cx: &mut TopicEnv) {
        let now = cx.env.now;
        if self.repeat_at.is_some_and(|due| due <= now) {
            self.repeat_after = (self.repeat_after * 2).min(LONGEST_BACKOFF).max(self.repeat_after);
            self.send_again(cx);
            self.search_again(cx.env);
        } else if now - self.searched > SEARCH_INTERVAL {
            self.search_again(cx.env);
        }
        let ends = now - self.used >= self.idle_after && self.bytes() == 0 && !self.stream.has_ended;
        self.stream.has_ended |= ends;
        if ends || now - self.last_sent >= KEEPALIVE_INTERVAL {
            self.multicast(cx, self.stream.unsent());
        }
        while self.stream.unsent() < self.stream.end() && self.multicast(cx, self.stream.unsent()).is_some() {
        }
    }

    fn send_again(&mut self, cx: &mut TopicEnv) {
        self.repeat_at = None;
        self.repeat = self.multicast(cx, self.stream.floor());
    }

    fn multicast(&mut self, cx: &mut TopicEnv, first: u64) -> Option<u64> {
        let now = cx.env.now;
        let request_id =
            cx.multicast(self.start.as_ref()?, MulticastBody::Batch(Arc::new(self.stream.batch(first))));
        // The oldest stay, so that even a very late receipt counts.
        if self.open_multicasts.len() >= MAX_OPEN_MULTICASTS {
            self.open_multicasts.remove(MAX_OPEN_MULTICASTS / 2);
        }
        self.open_multicasts.push_back(OpenMulticast {
            request_id,
            since: now,
            unsent: self.stream.unsent(),
        });
        self.last_sent = now;
        self.repeat_at.get_or_insert(now + self.repeat_after);
        Some(request_id)
    }

    /// No earlier receipt counts any more.
    fn start_over(&mut self) {
        (self.is_known, self.repeat_at, self.repeat) = (false, None, None);
        self.open_multicasts.clear();
    }

    fn search_again(&mut self, env: &mut PubSubEnv) {
        self.search.get_or_insert_with(|| env.rng.u64(..));
    }

    fn answer(&mut self, cx: &mut TopicEnv) {
        let (now, floor) = (cx.env.now, self.stream.floor());
        let has_no_listeners = self.start.is_none() && self.search.is_none();
        while let Some(WaitingPublish { waiter, end, since, deadline }) = self.waiting.front() {
            self.is_lagging |= self.is_known && *end > floor && now - *since > PATIENCE;
            let reply = if has_no_listeners || self.is_known && (*end <= floor || self.is_lagging) {
                Ok(codec::encode(&!has_no_listeners).into())
            } else if now >= *deadline {
                let detail = "the topic's subscribers were not reached in time; try again";
                Err(Error::new(ErrorCode::Deadline, detail).maybe_applied(true))
            } else {
                return;
            };
            cx.settled.push((*waiter, reply));
            self.waiting.pop_front();
        }
    }
}
