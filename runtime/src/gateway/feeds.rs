//! Shares one subscription among all HTTP clients of a topic.
//!
//! Each message is made into an event once, and kept until the slowest client has it, or there are too many. So a client
//! that does not read costs nothing but its own gap. Clients are served a few at a time, so that thousands of them do not
//! keep calls waiting on the same thread.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    sync::{
        Arc, Mutex, Weak,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use momonga_model::{Error, ErrorCode, sync::lock, topic, weight::OVERHEAD_BYTES};
use serde_json::value::RawValue;
use tokio::{
    sync::{Semaphore, watch},
    task::{AbortHandle, coop, yield_now},
};

use crate::client::{Client, Subscription};

/// What is kept for the clients that lag: of one topic, and of all.
const TOPIC_BYTES: usize = 16 << 20;
const ALL_TOPICS_BYTES: usize = 256 << 20;
/// Small events are handed out together, up to this size.
pub(super) const PIECE_BYTES: usize = 64 << 10;
const CLIENTS_AT_ONCE: usize = 8;

pub(super) struct Feeds {
    by_topic: Mutex<HashMap<String, Weak<Feed>>>,
    /// Of all backlogs together.
    bytes: AtomicUsize,
    turns: Semaphore,
}

/// It ends with its last reader.
struct Feed {
    feeds: Arc<Feeds>,
    topic: String,
    backlog: Mutex<Backlog>,
    /// Tells the readers of new events, and says whether the subscription has ended.
    news: watch::Sender<bool>,
    pump: AbortHandle,
}

#[derive(Default)]
struct Backlog {
    /// The events from the position `start` on.
    events: VecDeque<Bytes>,
    start: u64,
    bytes: usize,
    /// How many readers are at each position.
    readers: BTreeMap<u64, usize>,
}

/// One client's place in a feed.
pub(super) struct FeedReader {
    feed: Arc<Feed>,
    news: watch::Receiver<bool>,
    position: u64,
}

impl Default for Feeds {
    fn default() -> Self {
        Self {
            by_topic: Mutex::default(),
            bytes: AtomicUsize::new(0),
            turns: Semaphore::new(CLIENTS_AT_ONCE),
        }
    }
}

impl Feeds {
    /// Each message that is published after this has returned is read, or a gap is.
    pub async fn join(self: &Arc<Self>, client: &Client, topic: &str) -> Result<FeedReader, Error> {
        if let Some(feed) = self.running(topic) {
            return Ok(FeedReader::new(feed));
        }
        let subscription = client.subscribe(topic).await?;
        Ok(FeedReader::new(self.running(topic).unwrap_or_else(|| self.start(topic, subscription))))
    }

    fn running(&self, topic: &str) -> Option<Arc<Feed>> {
        let feed = lock(&self.by_topic).get(topic)?.upgrade();
        feed.filter(|feed| !*feed.news.borrow())
    }

    fn start(self: &Arc<Self>, topic: &str, subscription: Subscription<Box<RawValue>>) -> Arc<Feed> {
        let (sender, started) = tokio::sync::oneshot::channel();
        let pump = tokio::spawn(async move { pump(started.await.unwrap_or_default(), subscription).await });
        let (feeds, backlog, news) = (self.clone(), Mutex::default(), watch::Sender::new(false));
        let feed =
            Arc::new(Feed { feeds, topic: topic.to_owned(), backlog, news, pump: pump.abort_handle() });
        _ = sender.send(Arc::downgrade(&feed));
        lock(&self.by_topic).insert(topic.to_owned(), Arc::downgrade(&feed));
        feed
    }
}

async fn pump(feed: Weak<Feed>, mut subscription: Subscription<Box<RawValue>>) {
    loop {
        let event = match subscription.next().await {
            // In JSON a line can break only between tokens.
            Ok(message) => Some(format!("data: {}\n\n", message.get().replace(['\r', '\n'], "")).into()),
            Err(error) if matches!(error.code(), ErrorCode::Gap | ErrorCode::BadReply) => {
                Some(gap_event(&error))
            }
            Err(_) => None,
        };
        match (feed.upgrade(), event) {
            (Some(feed), Some(event)) => feed.push(event),
            (feed, _) => return feed.into_iter().for_each(|feed| _ = feed.news.send_replace(true)),
        }
        coop::consume_budget().await;
    }
}

pub(super) fn gap_event(error: &Error) -> Bytes {
    format!("event: gap\ndata: {}\n\n", serde_json::json!({"detail": error.to_string()})).into()
}

impl Feed {
    fn push(&self, event: Bytes) {
        // When all together hold too much, those give way that hold more than their share.
        let most_bytes = match self.feeds.bytes.load(Relaxed) > ALL_TOPICS_BYTES {
            true => ALL_TOPICS_BYTES / lock(&self.feeds.by_topic).len().max(1),
            false => TOPIC_BYTES,
        };
        let mut backlog = lock(&self.backlog);
        self.drop_oldest_while(&mut backlog, |backlog| backlog.bytes > most_bytes.min(TOPIC_BYTES));
        backlog.bytes += event.len() + OVERHEAD_BYTES;
        self.feeds.bytes.fetch_add(event.len() + OVERHEAD_BYTES, Relaxed);
        backlog.events.push_back(event);
        drop(backlog);
        self.news.send_replace(false);
    }

    /// `None` for a reader that comes or goes. What all have read is dropped.
    fn move_reader(&self, backlog: &mut Backlog, from: Option<u64>, to: Option<u64>) {
        to.into_iter().for_each(|to| *backlog.readers.entry(to).or_default() += 1);
        if let Some((from, count)) = from.and_then(|from| Some((from, backlog.readers.get_mut(&from)?))) {
            *count -= 1;
            if *count == 0 {
                backlog.readers.remove(&from);
            }
        }
        let needed = backlog.readers.keys().next().copied().unwrap_or(u64::MAX);
        self.drop_oldest_while(backlog, |backlog| backlog.start < needed);
    }

    fn drop_oldest_while(&self, backlog: &mut Backlog, should_drop: impl Fn(&Backlog) -> bool) {
        while should_drop(backlog)
            && let Some(event) = backlog.events.pop_front()
        {
            (backlog.start, backlog.bytes) =
                (backlog.start + 1, backlog.bytes - event.len() - OVERHEAD_BYTES);
            self.feeds.bytes.fetch_sub(event.len() + OVERHEAD_BYTES, Relaxed);
        }
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.pump.abort();
        self.feeds.bytes.fetch_sub(lock(&self.backlog).bytes, Relaxed);
        let mut by_topic = lock(&self.feeds.by_topic);
        if by_topic.get(&self.topic).is_some_and(|feed| feed.strong_count() == 0) {
            by_topic.remove(&self.topic);
        }
    }
}

impl Backlog {
    fn end(&self) -> u64 {
        self.start + self.events.len() as u64
    }

    /// What follows `position`, and the position after that.
    fn read(&self, position: u64) -> (Bytes, u64) {
        let Some(index) = position.checked_sub(self.start) else {
            return (gap_event(&topic::gap()), self.start);
        };
        let mut bytes = 0;
        let fit = self.events.range(index as usize..).take_while(|event| {
            bytes += event.len();
            bytes <= PIECE_BYTES
        });
        match Vec::from_iter(fit.map(|event| &event[..])) {
            several if several.len() > 1 => (several.concat().into(), position + several.len() as u64),
            _ => (self.events[index as usize].clone(), position + 1),
        }
    }
}

impl FeedReader {
    fn new(feed: Arc<Feed>) -> Self {
        let mut backlog = lock(&feed.backlog);
        let position = backlog.end();
        feed.move_reader(&mut backlog, None, Some(position));
        drop(backlog);
        Self { news: feed.news.subscribe(), feed, position }
    }

    /// One or more whole events, or `None` at the end. Loses nothing if it is cancelled.
    pub async fn next(&mut self) -> Option<Bytes> {
        loop {
            let has_ended = *self.news.borrow_and_update();
            if self.position < lock(&self.feed.backlog).end() {
                break;
            }
            if has_ended {
                return None;
            }
            self.news.changed().await.ok()?;
        }
        self.take_turn().await;
        let mut backlog = lock(&self.feed.backlog);
        let (events, next) = backlog.read(self.position);
        self.feed.move_reader(&mut backlog, Some(std::mem::replace(&mut self.position, next)), Some(next));
        Some(events)
    }

    /// Lets all other tasks run first, among which are only a few readers.
    pub async fn take_turn(&self) {
        let _turn = self.feed.feeds.turns.acquire().await;
        yield_now().await;
    }
}

impl Drop for FeedReader {
    fn drop(&mut self) {
        self.feed.move_reader(&mut lock(&self.feed.backlog), Some(self.position), None);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn another_task_waits_for_only_a_few_of_many_readers() {
        let (feeds, backlog, news) = (Arc::default(), Mutex::default(), watch::Sender::new(false));
        let pump = tokio::spawn(async {}).abort_handle();
        let (feed, served) = (
            Arc::new(Feed { feeds, topic: String::new(), backlog, news, pump }),
            Arc::new(AtomicUsize::new(0)),
        );
        for _ in 0..2000 {
            let (mut reader, served) = (FeedReader::new(feed.clone()), served.clone());
            tokio::spawn(async move { reader.next().await.map(|_| served.fetch_add(1, Relaxed)) });
        }
        feed.push("event".into());
        let other_task = async move {
            let (mut before, mut longest_wait) = (0, 0);
            while before < 2000 {
                yield_now().await;
                let now = served.load(Relaxed);
                (before, longest_wait) = (now, longest_wait.max(now - before));
            }
            longest_wait
        };
        assert!(tokio::spawn(other_task).await.unwrap() < 50);
    }
}
