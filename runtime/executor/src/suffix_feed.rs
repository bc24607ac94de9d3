//! The actors whose texts have changed, and whose suffixes have yet to be sent to their index's service.
//!
//! They wait on disk, each once, so that writes neither wait for that service nor fail when it is down. A text index has
//! no entries of its own, and keeps this there:
//!
//! ```text
//! index | 'q' | number         ->  when an actor has changed, and its key
//! index | 't' | actor's key    ->  the text whose suffixes the service has of it
//! ```

use std::sync::Arc;

use bytes::Bytes;
use momonga_base::codec;
use momonga_model::service::ServiceRecord;
use momonga_query::{Scalar, escape};
use momonga_store::Table;
use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct SuffixFeed {
    /// What its records begin with.
    prefix: [u8; 4],
    pub service: Option<Arc<ServiceRecord>>,
    /// The leader is to find that service, or to make sure that it is still there.
    pub needs_lookup: bool,
    /// The numbers of the first actor that waits, and of the next to come.
    head: u64,
    tail: u64,
    /// The service may lack any suffix of the actors before this number. `None` until a pass has queued them all.
    filled_at: Option<u64>,
    /// While messages are under way: when the oldest of their changes was made.
    pub sending_since: Option<u64>,
    /// Whether the service has been told that this shard is current. It may still believe an earlier feed, if neither.
    pub reported: Option<bool>,
}

pub(crate) struct ChangedText {
    pub key: String,
    pub time: u64,
    pub sent: Option<Scalar>,
    /// False if the service may lack the suffixes of `sent`.
    pub is_sent_known: bool,
}

impl SuffixFeed {
    pub fn new(prefix: [u8; 4]) -> Self {
        let (service, head, tail, filled_at, sending_since, reported) = Default::default();
        Self { prefix, service, needs_lookup: true, head, tail, filled_at, sending_since, reported }
    }

    pub fn is_empty(&self) -> bool {
        self.head == self.tail
    }

    /// Whether each actor is to be queued, changed or not.
    pub fn awaits_pass(&self) -> bool {
        self.filled_at.is_none()
    }

    pub fn is_filled(&self) -> bool {
        self.filled_at.is_some_and(|number| self.head >= number)
    }

    pub fn fill_anew(&mut self) {
        (self.filled_at, self.reported) = (None, None);
    }

    pub fn end_pass(&mut self) {
        self.filled_at.get_or_insert(self.tail);
    }

    pub fn push(&mut self, entries: &mut Table, key: &str, before: Option<&Scalar>, time: u64) {
        let keep_first = |sent: &mut Option<Bytes>| {
            let is_new = sent.is_none();
            sent.get_or_insert_with(|| codec::encode(&before).into());
            (is_new, is_new)
        };
        if entries.update(&self.text_key(key), keep_first) {
            entries.overwrite(&self.queue_key(self.tail), None, Some(codec::encode(&(time, key)).into()));
            self.tail += 1;
        }
    }

    pub fn pop(&mut self, entries: &mut Table) -> Option<ChangedText> {
        if self.is_empty() {
            return None;
        }
        let mut take = |key: &[u8]| entries.update(key, |value| (true, value.take())).unwrap_or_default();
        let (time, key): (u64, String) = codec::decode(&take(&self.queue_key(self.head))).unwrap_or_default();
        let (sent, is_sent_known) =
            (codec::decode(&take(&self.text_key(&key))).unwrap_or_default(), self.is_filled());
        self.head += 1;
        Some(ChangedText { key, time, sent, is_sent_known })
    }

    /// Neither has a zero byte, so neither looks like a [part](momonga_store::part).
    fn queue_key(&self, number: u64) -> Vec<u8> {
        [&self.prefix[..], format!("q{number:016x}").as_bytes()].concat()
    }

    fn text_key(&self, key: &str) -> Vec<u8> {
        [&self.prefix[..], b"t", &escape(key.as_bytes())].concat()
    }
}
