//! The publishing side of one topic on one peer.
//!
//! It numbers its messages, sends them to the nearest subscriber, and repeats them until all have them. It counts
//! those that nobody listens to as well, so a subscriber that it was wrong about sees the gap.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use momonga_base::{Contact, Time, codec};

use super::{
    Context, Role,
    message::{Body, Chapter, Mark, Receipt},
};
use crate::{
    Error, ErrorCode,
    core::{Shared, Waiter},
    topic::{self, Publication},
};

pub(super) const SIGN_OF_LIFE_INTERVAL: Duration = Duration::from_secs(3);
/// An unused outlet ends its stream after the first. One that nobody listens to costs nothing, and stays longer.
const IDLE: Duration = Duration::from_secs(30);
const IDLE_UNHEARD: Duration = Duration::from_mins(10);
/// Publishers wait this long for the receipt. After that they wait for none until one comes in time.
const PATIENCE: Duration = Duration::from_millis(500);
const FIRST_REPEAT_AFTER: Duration = Duration::from_secs(1);
const SHORTEST_REPEAT_AFTER: Duration = Duration::from_millis(200);
const LONGEST_REPEAT_AFTER: Duration = Duration::from_secs(3);
/// After a merge, a nearer subscriber may have come without a word.
const SEARCH_INTERVAL: Duration = Duration::from_secs(30);
const MAX_OPEN_CASTS: usize = 4096;

pub(super) struct Outlet {
    stream: Stream,
    /// The nearest subscriber, if there is any.
    start: Option<Contact>,
    /// The number of the search that is under way.
    search: Option<u64>,
    searched: Time,
    can_be_found: bool,
    waiting: VecDeque<Waiting>,
    is_lagging: bool,
    used: Time,
    last_cast: Time,
    repeat_after: Duration,
    repeat_at: Option<Time>,
}

#[derive(Default)]
struct Stream {
    id: u64,
    /// The messages from the number `floor` on. Those from `unsent` on are yet to be cast.
    window: VecDeque<Publication>,
    bytes: usize,
    floor: u64,
    unsent: u64,
    /// Whether all subscribers have heard of it, and so will notice if it breaks off.
    is_known: bool,
    has_ended: bool,
    /// Oldest first: the ticket, and when it was cast.
    open_casts: VecDeque<(u64, Time)>,
}

struct Waiting {
    waiter: Waiter,
    /// The number after its last message.
    end: u64,
    since: Time,
    deadline: Time,
}

impl Stream {
    fn new(shared: &mut Shared) -> Self {
        Self { id: shared.rng.u64(..), ..Self::default() }
    }

    fn end(&self) -> u64 {
        self.floor + self.window.len() as u64
    }

    fn mark(&self, number: u64) -> Mark {
        Mark { stream: self.id, number, is_end: self.has_ended }
    }

    fn raise_floor(&mut self, floor: u64) {
        while self.floor < floor
            && let Some(publication) = self.window.pop_front()
        {
            (self.floor, self.bytes) = (self.floor + 1, self.bytes - publication.weight());
        }
        self.unsent = self.unsent.max(self.floor);
    }
}

impl Outlet {
    pub fn open(cx: &mut Context) -> Self {
        cx.hold_key(Role::Publisher, true);
        let now = cx.shared.now;
        Self {
            stream: Stream::new(cx.shared),
            start: None,
            search: Some(cx.shared.rng.u64(..)),
            searched: now,
            can_be_found: false,
            waiting: VecDeque::new(),
            is_lagging: false,
            used: now,
            last_cast: now,
            repeat_after: FIRST_REPEAT_AFTER,
            repeat_at: None,
        }
    }

    pub fn bytes(&self) -> usize {
        self.stream.bytes
    }

    pub fn is_opening(&self) -> bool {
        !self.can_be_found
    }

    pub fn is_unheard(&self) -> bool {
        self.start.is_none() && self.search.is_none() && self.waiting.is_empty()
    }

    pub fn is_due(&self, now: Time) -> bool {
        !self.is_unheard() || now - self.used > IDLE_UNHEARD
    }

    pub fn publish(
        &mut self,
        cx: &mut Context,
        publications: Vec<Publication>,
        waiter: Waiter,
        deadline: Time,
    ) {
        if self.stream.has_ended {
            self.stream = Stream::new(cx.shared);
        }
        // Those who lag lose the oldest messages, so that they hold up nobody.
        while self.stream.bytes > cx.most_bytes && self.stream.floor < self.stream.unsent {
            self.stream.raise_floor(self.stream.floor + 1);
        }
        if self.stream.bytes > cx.most_bytes {
            let refusal = Error::overloaded("too many messages of this topic are waiting to be sent");
            return cx.settled.push((waiter, Err(refusal)));
        }
        self.stream.bytes += publications.iter().map(Publication::weight).sum::<usize>();
        self.stream.window.extend(publications);
        self.used = cx.shared.now;
        self.waiting.push_back(Waiting { waiter, end: self.stream.end(), since: self.used, deadline });
    }

    /// Returns the first message that is published after it.
    pub fn handle_hello(&mut self, shared: &mut Shared, subscriber: &Contact) -> Mark {
        let nearness = |other: &Contact| shared.network.me().zone.crowding([&other.zone]);
        if self.start.as_ref().is_none_or(|start| nearness(subscriber) > nearness(start)) {
            // It need not be the nearest, if this has only just opened or was cut off.
            self.search = (self.start.is_none() || self.search.is_some()).then_some(0);
            self.start = Some(subscriber.clone());
        }
        // A search that began before may find nobody.
        self.search = self.search.map(|_| shared.rng.u64(..));
        self.stream.mark(self.stream.end())
    }

    pub fn handle_found(&mut self, cx: &mut Context, number: u64, found: Option<Contact>) {
        if self.search.take_if(|search| *search == number).is_none() {
            return;
        }
        let has_moved = found != self.start;
        (self.start, self.searched) = (found, cx.shared.now);
        if self.start.is_none() {
            (self.stream.is_known, self.repeat_at) = (false, None);
            self.stream.open_casts.clear();
        } else if has_moved && self.repeat_at.is_some() {
            self.stream.unsent = self.stream.floor;
        }
    }

    pub fn handle_receipt(&mut self, cx: &mut Context, ticket: u64, receipt: &Receipt) {
        let (now, stream) = (cx.shared.now, &mut self.stream);
        let Some(index) = stream.open_casts.iter().position(|(open, _)| *open == ticket) else { return };
        let Some((_, cast_at)) = stream.open_casts.drain(..=index).next_back() else { return };
        let Some(least_next) = receipt.least_next else { return self.search_again(cx) };
        let took = now - cast_at;
        self.repeat_after = (took * 2 + SHORTEST_REPEAT_AFTER).min(LONGEST_REPEAT_AFTER);
        self.is_lagging &= took > PATIENCE;
        stream.is_known = true;
        let has_advanced = least_next > stream.floor;
        // An inlet that is new may be ahead of what has been sent.
        stream.raise_floor(least_next.min(stream.unsent));
        if stream.floor == stream.unsent && stream.open_casts.is_empty() {
            self.repeat_at = None;
        } else if has_advanced {
            self.repeat_at = Some(now + self.repeat_after);
        }
    }

    /// Returns whether it is still needed.
    pub fn advance(&mut self, cx: &mut Context) -> bool {
        let now = cx.shared.now;
        self.can_be_found = self.can_be_found || cx.can_be_found(Role::Publisher);
        if let Some(start) = self.start.clone() {
            self.send(cx, &start);
        } else if self.search.is_none() {
            self.stream.raise_floor(self.stream.end());
        }
        if let Some(number) = self.search.filter(|_| self.can_be_found) {
            cx.search(Role::Subscriber, number);
        }
        self.answer(cx);
        let is_over = self.stream.has_ended && self.repeat_at.is_none();
        !self.waiting.is_empty() || !is_over && now - self.used <= IDLE_UNHEARD
    }

    fn send(&mut self, cx: &mut Context, start: &Contact) {
        let now = cx.shared.now;
        let mut must_cast = now - self.last_cast >= SIGN_OF_LIFE_INTERVAL;
        if self.repeat_at.take_if(|due| *due <= now).is_some() {
            self.repeat_after = (self.repeat_after * 2).min(LONGEST_REPEAT_AFTER);
            (self.stream.unsent, must_cast) = (self.stream.floor, true);
            self.search_again(cx);
        } else if now - self.searched > SEARCH_INTERVAL {
            self.search_again(cx);
        }
        let stream = &mut self.stream;
        if now - self.used > IDLE && stream.window.is_empty() && !stream.has_ended {
            (stream.has_ended, must_cast) = (true, true);
        }
        while std::mem::take(&mut must_cast) || stream.unsent < stream.end() {
            let unsent = stream.window.range((stream.unsent - stream.floor) as usize..);
            let publications: Vec<_> = topic::batch(unsent, |it| it.weight()).cloned().collect();
            let first = stream.mark(stream.unsent);
            stream.unsent += publications.len() as u64;
            let ticket =
                cx.cast(start, Body::Chapter(Arc::new(Chapter { first, floor: stream.floor, publications })));
            if stream.open_casts.len() < MAX_OPEN_CASTS || stream.open_casts.pop_back().is_some() {
                stream.open_casts.push_back((ticket, now));
            }
            self.last_cast = now;
            self.repeat_at.get_or_insert(now + self.repeat_after);
        }
    }

    fn search_again(&mut self, cx: &mut Context) {
        self.search.get_or_insert_with(|| cx.shared.rng.u64(..));
    }

    fn answer(&mut self, cx: &mut Context) {
        let (now, Stream { is_known, floor, .. }) = (cx.shared.now, &self.stream);
        let is_unheard = self.start.is_none() && self.search.is_none();
        while let Some(Waiting { waiter, end, since, deadline }) = self.waiting.front() {
            self.is_lagging |= *is_known && end > floor && now - *since > PATIENCE;
            let reply = if is_unheard || *is_known && (end <= floor || self.is_lagging) {
                Ok(codec::encode(&!is_unheard).into())
            } else if now >= *deadline {
                let detail = "the topic's subscribers were not reached in time; try again";
                Err(Error::new(ErrorCode::Deadline, detail).in_doubt(true))
            } else {
                return;
            };
            cx.settled.push((*waiter, reply));
            self.waiting.pop_front();
        }
    }
}
