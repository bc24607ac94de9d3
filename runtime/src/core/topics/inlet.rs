//! The receiving side of one topic on one peer: it follows the stream of every outlet, and notices what is missing.

use std::{collections::BTreeMap, time::Duration};

use momonga_base::{Contact, Time, Zone};
use momonga_overlay::Range;

use super::{
    Context, Role,
    message::{Body, Chapter, Receipt, TopicMessage},
    outlet::SIGN_OF_LIFE_INTERVAL,
    repeats::Repeats,
    subscribers::Subscribers,
};
use crate::{
    core::{Message, keys},
    topic::Notice,
};

/// A stream that is silent for this long without having ended may have lost its last messages.
const SILENCE: Duration = Duration::from_secs(10);
const FIRST_HELLO_WAIT: Duration = Duration::from_secs(1);
const LONGEST_HELLO_WAIT: Duration = Duration::from_secs(8);

pub(super) struct Inlet {
    pub subscribers: Subscribers,
    stage: Stage,
    hello_wait: Duration,
    streams: BTreeMap<u64, Stream>,
}

enum Stage {
    Linking,
    /// For an outlet, under this number.
    Searching(u64),
    Greeting {
        ticket: u64,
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
    has_ended: bool,
}

impl Inlet {
    pub fn open(cx: &mut Context) -> Self {
        cx.hold_key(Role::Subscriber, true);
        let (subscribers, streams) = Default::default();
        Self { subscribers, stage: Stage::Linking, hello_wait: FIRST_HELLO_WAIT, streams }
    }

    pub fn is_opening(&self) -> bool {
        matches!(self.stage, Stage::Linking)
    }

    /// Returns the number of the message that it waits for. Any that come early are dropped, and sent again.
    pub fn take(&mut self, cx: &mut Context, chapter: &Chapter, repeats: &mut Repeats) -> u64 {
        let Chapter { first, floor, publications } = chapter;
        let next = if matches!(self.stage, Stage::InForce { .. }) { 0 } else { first.number };
        let stream = self.streams.entry(first.stream).or_insert(Stream {
            next,
            heard: cx.shared.now,
            has_ended: false,
        });
        stream.heard = cx.shared.now;
        stream.has_ended |= first.is_end;
        if stream.next < *floor {
            stream.next = *floor;
            self.subscribers.tell(cx, Notice::Gap);
        }
        let known = stream.next.checked_sub(first.number).map_or(usize::MAX, |known| known as usize);
        for publication in publications.iter().skip(known) {
            stream.next = stream.next.saturating_add(1);
            if repeats.is_new(publication.id) {
                self.subscribers.tell(cx, Notice::Message(publication.json.clone()));
            }
        }
        stream.next
    }

    pub fn handle_found(&mut self, cx: &mut Context, number: u64, found: Option<Contact>) {
        if matches!(self.stage, Stage::Searching(search) if search == number) {
            self.stage = match found {
                None => Stage::InForce { next_upkeep: cx.shared.now + SIGN_OF_LIFE_INTERVAL },
                Some(start) => Stage::Greeting {
                    ticket: cx.cast(&start, Body::Hello(cx.shared.network.me().clone())),
                    until: cx.shared.now + self.hello_wait,
                },
            };
        }
    }

    pub fn handle_receipt(&mut self, cx: &mut Context, ticket: u64, receipt: &Receipt) {
        if !matches!(self.stage, Stage::Greeting { ticket: awaited, .. } if awaited == ticket) {
            return;
        }
        for mark in &receipt.streams {
            let stream = self.streams.entry(mark.stream).or_insert(Stream {
                next: 0,
                heard: cx.shared.now,
                has_ended: false,
            });
            stream.next = stream.next.max(mark.number);
            stream.has_ended |= mark.is_end;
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
        self.subscribers.advance(cx, matches!(self.stage, Stage::InForce { .. }))
    }

    fn drop_silent_streams(&mut self, cx: &mut Context) {
        let now = cx.shared.now;
        let silent = self.streams.extract_if(.., |_, stream| now - stream.heard > SILENCE);
        if silent.filter(|(_, stream)| !stream.has_ended).count() > 0 {
            self.subscribers.tell(cx, Notice::Gap);
        }
    }
}

/// The last subscriber does this for all, as its key lies just before those of the outlets.
fn wake_outlets(cx: &mut Context) {
    let span = keys::topic_span(cx.topic, Role::Publisher, &Zone::default());
    if cx.shared.network.overlay.successor(&cx.key(Role::Subscriber)).is_some_and(|next| span.contains(next))
    {
        let message = Message::Topic(TopicMessage::Listening(cx.topic.clone()));
        cx.shared.network.multicast(cx.shared.now, Range { first: span.from, last: span.until }, &message);
    }
}
