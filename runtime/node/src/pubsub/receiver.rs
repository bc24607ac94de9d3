//! The receiving side of one topic on one peer: it follows the stream of every publisher, and notices what is missing.

use std::{collections::BTreeMap, time::Duration};

use momonga_base::{Contact, Time, Zone};
use momonga_model::topic::Notice;
use momonga_overlay::NameRange;

use super::{
    publisher::KEEPALIVE_INTERVAL,
    seen_ids::SeenIds,
    subscribers::Subscribers,
    topic_env::{REPAIR_PAUSE, TopicEnv},
};
use crate::{
    keys,
    wire::{
        Message,
        topic::{MulticastBody, Receipt, StreamBatch, StreamPosition, TopicMessage, TopicRole},
    },
};

/// A stream that is silent for this long without having ended may have lost its last messages.
const SILENCE: Duration = Duration::from_secs(10);
/// One that is slow to come in force goes on for this long without subscribers, since they will ask again.
const LINGER: Duration = Duration::from_secs(10);
const MAX_AUTHORS: usize = 65_536;
const FIRST_HELLO_WAIT: Duration = Duration::from_secs(1);
const LONGEST_HELLO_WAIT: Duration = Duration::from_secs(8);

pub struct TopicReceiver {
    pub subscribers: Subscribers,
    phase: ReceiverPhase,
    hello_wait: Duration,
    streams: BTreeMap<u64, IncomingStream>,
    /// The latest message of each.
    authors: BTreeMap<u64, AuthorProgress>,
    wanted: Time,
}

enum ReceiverPhase {
    Linking,
    /// For a publisher, under this number.
    Searching(u64),
    Greeting {
        request_id: u64,
        until: Time,
    },
    /// It has learnt of every stream that began before, so any other must be heard from its start.
    InForce {
        next_upkeep: Time,
    },
}

struct IncomingStream {
    next: u64,
    heard: Time,
    /// The number after the last message that is known of, and where the stream was last said to end.
    known: u64,
    end: Option<u64>,
}

struct AuthorProgress {
    rank: u128,
    stream: u64,
    heard: Time,
}

impl IncomingStream {
    fn new(next: u64, now: Time) -> Self {
        Self { next, heard: now, known: 0, end: None }
    }

    fn note(&mut self, mark: &StreamPosition, messages: usize) {
        self.known = self.known.max(mark.number.saturating_add(messages as u64));
        self.end = self.end.max(mark.is_end.then_some(mark.number));
    }
}

impl TopicReceiver {
    pub fn open(cx: &mut TopicEnv) -> Self {
        cx.hold_key(TopicRole::Subscriber, true);
        let (subscribers, streams, authors) = Default::default();
        Self {
            subscribers,
            phase: ReceiverPhase::Linking,
            hello_wait: FIRST_HELLO_WAIT,
            streams,
            authors,
            wanted: cx.env.now,
        }
    }

    pub fn is_opening(&self) -> bool {
        matches!(self.phase, ReceiverPhase::Linking)
    }

    /// Returns the number of the message that it waits for. Any that come early are dropped, and sent again.
    pub fn take(&mut self, cx: &mut TopicEnv, batch: &StreamBatch, seen_ids: &mut SeenIds) -> u64 {
        let StreamBatch { first, floor, publications } = batch;
        let next = if matches!(self.phase, ReceiverPhase::InForce { .. }) { 0 } else { first.number };
        let now = cx.env.now;
        let stream = self.streams.entry(first.stream).or_insert(IncomingStream::new(next, now));
        stream.heard = now;
        stream.note(first, publications.len());
        if stream.next < *floor {
            stream.next = *floor;
            self.subscribers.tell(Notice::Gap);
        }
        let known = stream.next.checked_sub(first.number).map_or(usize::MAX, |known| known as usize);
        for publication in publications.iter().skip(known) {
            stream.next = stream.next.saturating_add(1);
            if !seen_ids.is_new(publication.id) {
                continue;
            }
            self.subscribers.tell(Notice::Message(publication.json.clone()));
            let latest = AuthorProgress { rank: publication.rank, stream: first.stream, heard: now };
            match self.authors.get(&publication.author) {
                // Its author has gone on through another peer, and overtaken it.
                Some(later) if later.rank > latest.rank && later.stream != latest.stream => {
                    self.subscribers.tell(Notice::Gap)
                }
                None if self.authors.len() >= MAX_AUTHORS => {}
                _ => _ = self.authors.insert(publication.author, latest),
            }
        }
        stream.next
    }

    pub fn handle_found(&mut self, cx: &mut TopicEnv, number: u64, found: Option<Contact>) {
        if matches!(self.phase, ReceiverPhase::Searching(search) if search == number) {
            self.phase = match found {
                None => ReceiverPhase::InForce { next_upkeep: cx.env.now + KEEPALIVE_INTERVAL },
                Some(start) => ReceiverPhase::Greeting {
                    request_id: cx.multicast(&start, MulticastBody::Hello(cx.env.me().clone())),
                    until: cx.env.now + self.hello_wait,
                },
            };
        }
    }

    pub fn handle_receipt(&mut self, cx: &mut TopicEnv, request_id: u64, receipt: Option<&Receipt>) {
        if !matches!(self.phase, ReceiverPhase::Greeting { request_id: awaited, .. } if awaited == request_id)
        {
            return;
        }
        let Some(receipt) = receipt else {
            self.phase = ReceiverPhase::Greeting { request_id, until: cx.env.now + REPAIR_PAUSE };
            return;
        };
        for mark in &receipt.streams {
            let stream = self.streams.entry(mark.stream).or_insert(IncomingStream::new(0, cx.env.now));
            stream.next = stream.next.max(mark.number);
            stream.note(mark, 0);
        }
        self.phase = ReceiverPhase::InForce { next_upkeep: cx.env.now + KEEPALIVE_INTERVAL };
    }

    /// Returns whether it is still needed.
    pub fn advance(&mut self, cx: &mut TopicEnv) -> bool {
        let now = cx.env.now;
        match self.phase {
            ReceiverPhase::Linking if cx.can_be_found(TopicRole::Subscriber) => {
                self.phase = ReceiverPhase::Searching(cx.env.rng.u64(..))
            }
            ReceiverPhase::Greeting { until, .. } if now >= until => {
                self.hello_wait = (self.hello_wait * 2).min(LONGEST_HELLO_WAIT);
                self.phase = ReceiverPhase::Searching(cx.env.rng.u64(..));
            }
            ReceiverPhase::InForce { next_upkeep } if now >= next_upkeep => {
                self.phase = ReceiverPhase::InForce { next_upkeep: now + KEEPALIVE_INTERVAL };
                self.drop_silent_streams(cx);
                wake_publishers(cx);
            }
            _ => {}
        }
        if let ReceiverPhase::Searching(number) = self.phase {
            cx.search(TopicRole::Publisher, number);
        }
        let is_in_force = matches!(self.phase, ReceiverPhase::InForce { .. });
        if self.subscribers.advance(cx, is_in_force) {
            self.wanted = now;
            return true;
        }
        !is_in_force && now - self.wanted < LINGER
    }

    fn drop_silent_streams(&mut self, cx: &mut TopicEnv) {
        let now = cx.env.now;
        self.authors.retain(|_, latest| now - latest.heard <= SILENCE * 3);
        let silent = self.streams.extract_if(.., |_, stream| now - stream.heard > SILENCE);
        if silent.filter(|(_, stream)| stream.end != Some(stream.known)).count() > 0 {
            self.subscribers.tell(Notice::Gap);
        }
    }
}

/// The last subscriber does this for all, as its key lies just before those of the publishers.
fn wake_publishers(cx: &mut TopicEnv) {
    let span = keys::topic_span(cx.topic, TopicRole::Publisher, &Zone::default());
    if cx
        .env
        .network
        .overlay
        .successor(&cx.key(TopicRole::Subscriber))
        .is_some_and(|next| span.contains(next))
    {
        let message = Message::Topic(TopicMessage::Listening(cx.topic.clone()));
        cx.env.multicast(NameRange { first: span.from, last: span.until }, &message);
    }
}
