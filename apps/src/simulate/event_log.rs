//! Collects what one simulation logs: as a readable trace, and as counts of rare events.

use std::{
    collections::BTreeMap,
    fmt::{Debug, Write},
    mem,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use tracing::{
    Event, Level, Metadata, Subscriber,
    field::{Field, Visit},
    level_filters::LevelFilter,
    span::{Attributes, Id, Record},
};

/// The starts of log messages. A run that never reaches one of these proves less than it seems to.
pub(super) const RARE_EVENTS: [&str; 56] = [
    "an election",
    "a hand-over",
    "a stop was proposed and lost",
    "a working member was being relieved",
    "the lead was passed on",
    "gave up on a substitute",
    "a snapshot was offered",
    "all records of a range were asked for",
    "only changed records were asked for",
    "a transfer was resumed",
    "a member fetched within its epoch",
    "a copy was released",
    "a caller was forgotten",
    "a call in doubt was answered on a keyed repeat",
    "a call that its batch left open is sent alone",
    "dropped a torn write",
    "a start was cut short",
    "a failed write stopped a peer",
    "a sync failed and kept its pages",
    "the disk is nearly full",
    "the disk is full, so a snapshot is given up",
    "this machine's clock is",
    "a machine was wiped",
    "the log is damaged",
    "a snapshot is damaged",
    "a copy has no sound snapshot",
    "a file is damaged",
    "this folder is a copy",
    "this peer has lost writes",
    "a copy votes again",
    "one of two twins stopped",
    "a query was checked",
    "a multicast answered a query",
    "a summary answered for its shards",
    "a text was looked up by its suffixes",
    "an import was broken off",
    "a fork is checked",
    "a shard was split",
    "the members were scaled",
    "a restored backup is checked",
    "a peer was drained",
    "a requested move was completed",
    "a module was deployed over a running one",
    "a payment was refused for want of funds",
    "overlay messages were left for a later batch",
    "a peer stopped gracefully",
    "a peer went back to the old program",
    "an upgrade was asked for",
    "an old program was refused a link",
    "code was deployed carefully",
    "code was deployed without waiting",
    "code was deployed to only some peers",
    "code was deployed to all peers at once",
    "code was deployed with no other fault",
    "a deploy went back to the program before",
    "a call was refused for want of its method",
];

#[derive(Default)]
pub(super) struct EventLog {
    /// How often each rare event happened, by its index in [`RARE_EVENTS`].
    pub counts: BTreeMap<usize, u64>,
    pub lines: Vec<String>,
    /// The simulated time of the latest step of any peer.
    now: String,
    peer: String,
    /// The names and fields of the spans of calls and tasks, and the indexes of those that are entered.
    spans: Vec<String>,
    entered: Vec<usize>,
}

pub(super) fn record<T>(keeps_lines: bool, run: impl FnOnce() -> T) -> (T, EventLog) {
    let shows_messages = keeps_lines && std::env::var("RUST_LOG").is_ok_and(|level| level.trim() == "trace");
    let level = if shows_messages { Level::TRACE } else { Level::DEBUG };
    let recorder = Arc::new(EventRecorder { keeps_lines, level, log: Mutex::default() });
    let result = tracing::subscriber::with_default(recorder.clone(), run);
    (result, mem::take(&mut recorder.log()))
}

struct EventRecorder {
    keeps_lines: bool,
    level: Level,
    log: Mutex<EventLog>,
}

impl EventRecorder {
    fn log(&self) -> MutexGuard<'_, EventLog> {
        self.log.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The id of every step of a peer, a span with the fields `now` and `id`. Other spans are numbered from the next.
const PEER_STEP: u64 = 1;

impl Subscriber for EventRecorder {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        *metadata.level() <= self.level && (self.keeps_lines || metadata.is_event())
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(self.level.into())
    }

    fn new_span(&self, span: &Attributes<'_>) -> Id {
        let log = &mut *self.log();
        if span.metadata().name() != "peer" {
            let mut text = EventText::default();
            span.record(&mut text);
            log.spans.push(format!("{}{{{}}}: ", span.metadata().name(), text.fields.trim_start()));
            return Id::from_u64(PEER_STEP + log.spans.len() as u64);
        }
        span.record(&mut |field: &Field, value: &dyn Debug| {
            *if field.name() == "now" { &mut log.now } else { &mut log.peer } = format!("{value:?}");
        });
        Id::from_u64(PEER_STEP)
    }

    fn event(&self, event: &Event<'_>) {
        let (log, mut text) = (&mut *self.log(), EventText::default());
        event.record(&mut text);
        if let Some(rare) = RARE_EVENTS.iter().position(|start| text.message.starts_with(start)) {
            *log.counts.entry(rare).or_default() += 1;
        }
        if self.keeps_lines {
            let spans: String = log.entered.iter().map(|index| log.spans[*index].as_str()).collect();
            log.lines.push(format!("{:>11} {:16} {spans}{}{}", log.now, log.peer, text.message, text.fields));
        }
    }

    fn enter(&self, id: &Id) {
        self.log().entered.extend(id.into_u64().checked_sub(PEER_STEP + 1).map(|index| index as usize));
    }

    fn exit(&self, id: &Id) {
        match id.into_u64() {
            PEER_STEP => self.log().peer.clear(),
            _ => _ = self.log().entered.pop(),
        }
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
}

#[derive(Default)]
struct EventText {
    message: String,
    fields: String,
}

impl Visit for EventText {
    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        _ = match field.name() {
            "message" => write!(self.message, "{value:?}"),
            name => write!(self.fields, " {name}={value:?}"),
        };
    }
}
