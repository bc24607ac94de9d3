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
    span::{Attributes, Id, Record},
};

/// The starts of log messages. A run that never reaches one of these proves less than it seems to.
pub(super) const RARE_EVENTS: [&str; 30] = [
    "an election",
    "a hand-over",
    "a stop was proposed and lost",
    "a working member was being relieved",
    "the lead was passed on",
    "gave up on a substitute",
    "a snapshot was offered",
    "a transfer was resumed",
    "a member fetched within its epoch",
    "a copy was released",
    "a caller was forgotten",
    "a call in doubt was answered on a keyed repeat",
    "dropped a torn write",
    "a start was cut short",
    "a failed write stopped a peer",
    "a machine was wiped",
    "the log is damaged",
    "a snapshot is damaged",
    "a copy has no sound snapshot",
    "a file is damaged",
    "this folder is a copy",
    "this peer has lost writes",
    "a copy votes again",
    "one of two twins stopped",
    "a fork is checked",
    "a restored backup is checked",
    "a peer was drained",
    "a requested move was completed",
    "a module was deployed over a running one",
    "a payment was refused for want of funds",
];

#[derive(Default)]
pub(super) struct EventLog {
    /// How often each rare event happened, by its index in [`RARE_EVENTS`].
    pub counts: BTreeMap<usize, u64>,
    pub lines: Vec<String>,
    /// The simulated time of the latest step of any peer.
    now: String,
    peer: String,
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

/// The simulator's only spans are the steps of peers, with the fields `now` and `id`.
impl Subscriber for EventRecorder {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        *metadata.level() <= self.level && (self.keeps_lines || metadata.is_event())
    }

    fn new_span(&self, span: &Attributes<'_>) -> Id {
        let log = &mut *self.log();
        span.record(&mut |field: &Field, value: &dyn Debug| {
            *if field.name() == "now" { &mut log.now } else { &mut log.peer } = format!("{value:?}");
        });
        Id::from_u64(1)
    }

    fn event(&self, event: &Event<'_>) {
        let (log, mut text) = (&mut *self.log(), EventText::default());
        event.record(&mut text);
        if let Some(rare) = RARE_EVENTS.iter().position(|start| text.message.starts_with(start)) {
            *log.counts.entry(rare).or_default() += 1;
        }
        if self.keeps_lines {
            log.lines.push(format!("{:>11} {:16} {}{}", log.now, log.peer, text.message, text.fields));
        }
    }

    fn exit(&self, _: &Id) {
        self.log().peer.clear();
    }

    fn enter(&self, _: &Id) {}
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
