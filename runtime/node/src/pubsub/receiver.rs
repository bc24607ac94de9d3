//! The receiving side of one topic on one peer: it follows the stream of every outlet, and notices what is missing.

use std::{collections::BTreeMap, time::Duration};

use momonga_base::{Contact, Time, Zone};
use momonga_model::topic::Notice;
use momonga_overlay::NameRange;

use crate::{
    keys,
    pubsub::{
        Context, MENDING_PAUSE, publisher::SIGN_OF_LIFE_INTERVAL, repeats::Repeats, subscribers::Subscribers,
    },
    wire::{
        Message,
        topic::{Body, Chapter, Mark, Receipt, Role, TopicMessage},
    },
};

/// A stream that is silent for this long without having ended may have lost its last messages.
const SILENCE: Duration = Duration::from_secs(10);
/// One that is slow to come in force goes on for this long without subscribers, since they will ask again.
const LINGER: Duration = Duration::from_secs(10);
const MAX_AUTHORS: usize = 65_536;
const FIRST_HELLO_WAIT: Duration = Duration::from_secs(1);
const LONGEST_HELLO_WAIT: Duration = Duration::from_secs(8);

pub struct Inlet {
    pub subscribers: Subscribers,
    stage: Stage,
    hello_wait: Duration,
    streams: BTreeMap<u64, Stream>,
    /// The latest message of each.
    authors: BTreeMap<u64, Latest>,
    wanted: Time,
}

enum Stage {
    Linking,
    /// For an outlet, under this number.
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

struct Stream {
    next: u64,
    heard: Time,
    /// The number after the last message that is known of, and where the stream was last said to end.
    known: u64,
    end: Option<u64>,
}

struct Latest {
    rank: u128,
    stream: u64,
    heard: Time,
}

impl Stream {
    fn new(next: u64, now: Time) -> Self {
        Self { next, heard: now, known: 0, end: None }
    }

    fn note(&mut self, mark: &Mark, messages: usize) {
        self.known = self.known.max(mark.number.saturating_add(messages as u64));
        self.end = self.end.max(mark.is_end.then_some(mark.number));
    }
}

impl Inlet {
    pub fn open(cx: &mut Context) -> Self {
        cx.hold_key(Role::Subscriber, true);
        let (subscribers, streams, authors) = Default::default();
        Self {
            subscribers,
            stage: Stage::Linking,
            hello_wait: FIRST_HELLO_WAIT,
            streams,
            authors,
            wanted: cx.shared.now,
        }
    }

    pub fn is_opening(&self) -> bool {
        matches!(self.stage, Stage::Linking)
    }

    /// Returns the number of the message that it waits for. Any that come early are dropped, and sent again.
    pub fn take(&mut self, cx: &mut Context, chapter: &Chapter, repeats: &mut Repeats) -> u64 {
        let Chapter { first, floor, publications } = chapter;
        let next = if matches!(self.stage, Stage::InForce { .. }) { 0 } else { first.number };
        let now = cx.shared.now;
        let stream = self.streams.entry(first.stream).or_insert(Stream::new(next, now));
        stream.heard = now;
        stream.note(first, publications.len());
        if stream.next < *floor {
            stream.next = *floor;
            self.subscribers.tell(Notice::Gap);
        }
        let known = stream.next.checked_sub(first.number).map_or(usize::MAX, |known| known as usize);
        for publication in publications.iter().skip(known) {
            stream.next = stream.next.saturating_add(1);
            if !repeats.is_new(publication.id) {
                continue;
            }
            self.subscribers.tell(Notice::Message(publication.json.clone()));
            let latest = Latest { rank: publication.rank, stream: first.stream, heard: now };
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

    pub fn handle_found(&mut self, cx: &mut Context, number: u64, found: Option<Contact>) {
        if matches!(self.stage, Stage::Searching(search) if search == number) {
            self.stage = match found {
                None => Stage::InForce { next_upkeep: cx.shared.now + SIGN_OF_LIFE_INTERVAL },
                Some(start) => Stage::Greeting {
                    request_id: cx.cast(&start, Body::Hello(cx.shared.network.me().clone())),
                    until: cx.shared.now + self.hello_wait,
                },
            };
        }
    }

    pub fn handle_receipt(&mut self, cx: &mut Context, request_id: u64, receipt: Option<&Receipt>) {
        if !matches!(self.stage, Stage::Greeting { request_id: awaited, .. } if awaited == request_id) {
            return;
        }
        let Some(receipt) = receipt else {
            self.stage = Stage::Greeting { request_id, until: cx.shared.now + MENDING_PAUSE };
            return;
        };
        for mark in &receipt.streams {
            let stream = self.streams.entry(mark.stream).or_insert(Stream::new(0, cx.shared.now));
            stream.next = stream.next.max(mark.number);
            stream.note(mark, 0);
        }
        self.stage = Stage::InForce { next_upkeep: cx.shared.now + SIGN_OF_LIFE_INTERVAL };
    }

    /// Returns whether it is still needed.
    pub fn advance(&mut self, cx: &mut Context) -> bool {
        let now = cx.shared.now;
        match self.stage {
            Stage::Linking if cx.can_be_found(Role::Subscriber) => {
                self.stage = Stage::Searching(cx.shared.rng.u64(..))
            }
            Stage::Greeting { until, .. } if now >= until => {
                self.hello_wait = (self.hello_wait * 2).min(LONGEST_HELLO_WAIT);
                self.stage = Stage::Searching(cx.shared.rng.u64(..));
            }
            Stage::InForce { next_upkeep } if now >= next_upkeep => {
                self.stage = Stage::InForce { next_upkeep: now + SIGN_OF_LIFE_INTERVAL };
                self.drop_silent_streams(cx);
                wake_outlets(cx);
            }
            _ => {}
        }
        if let Stage::Searching(number) = self.stage {
            cx.search(Role::Publisher, number);
        }
        let is_in_force = matches!(self.stage, Stage::InForce { .. });
        if self.subscribers.advance(cx, is_in_force) {
            self.wanted = now;
            return true;
        }
        !is_in_force && now - self.wanted < LINGER
    }

    fn drop_silent_streams(&mut self, cx: &mut Context) {
        let now = cx.shared.now;
        self.authors.retain(|_, latest| now - latest.heard <= SILENCE * 3);
        let silent = self.streams.extract_if(.., |_, stream| now - stream.heard > SILENCE);
        if silent.filter(|(_, stream)| stream.end != Some(stream.known)).count() > 0 {
            self.subscribers.tell(Notice::Gap);
        }
    }
}

/// The last subscriber does this for all, as its key lies just before those of the outlets.
fn wake_outlets(cx: &mut Context) {
    let span = keys::topic_span(cx.topic, Role::Publisher, &Zone::default());
    if cx.shared.network.overlay.successor(&cx.key(Role::Subscriber)).is_some_and(|next| span.contains(next))
    {
        let message = Message::Topic(TopicMessage::Listening(cx.topic.clone()));
        cx.shared.network.multicast(
            cx.shared.now,
            NameRange { first: span.from, last: span.until },
            &message,
        );
    }
}
