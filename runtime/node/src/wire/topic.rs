//! What the publishers and receivers of a topic say to each other.

use std::sync::Arc;

use momonga_base::Contact;
use momonga_model::topic::Publication;
use momonga_overlay::NameSpan;
use serde::{Deserialize, Serialize};

/// In the order of their keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum TopicRole {
    Subscriber,
    Publisher,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum TopicMessage {
    Multicast(TopicMulticast),
    /// The whole span of a multicast has been reached, or with `None`, the cast has met a key that is gone.
    Receipt {
        topic: Arc<str>,
        request_id: u64,
        receipt: Option<Receipt>,
    },
    /// "I subscribe." It wakes publishers that a fault has made think otherwise.
    Listening(Arc<str>),
}

/// For the receiver, and for it to pass on to the rest of `span`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TopicMulticast {
    pub topic: Arc<str>,
    pub span: NameSpan,
    pub request_id: u64,
    pub body: MulticastBody,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum MulticastBody {
    Batch(Arc<StreamBatch>),
    /// From a new receiver to the publishers.
    Hello(Contact),
}

/// Consecutive messages of one publisher, or none as a keepalive.
#[derive(Debug, Serialize, Deserialize)]
pub struct StreamBatch {
    pub first: StreamPosition,
    /// No message below this number will be sent again.
    pub floor: u64,
    pub publications: Vec<Publication>,
}

/// A place in the numbered *stream* of one publisher's messages.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct StreamPosition {
    pub stream: u64,
    pub number: u64,
    pub is_end: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Receipt {
    /// For a batch: the lowest number that a receiver waits for, if any was reached.
    pub least_next: Option<u64>,
    /// For a hello: how far each publisher has come.
    pub streams: Vec<StreamPosition>,
}

impl TopicMessage {
    pub fn carries_publications(&self) -> bool {
        matches!(self, Self::Multicast(TopicMulticast { body: MulticastBody::Batch(batch), .. }) if !batch.publications.is_empty())
    }
}

impl MulticastBody {
    pub fn role(&self) -> TopicRole {
        match self {
            Self::Batch(_) => TopicRole::Subscriber,
            Self::Hello(_) => TopicRole::Publisher,
        }
    }
}

impl Receipt {
    pub fn merge(mut self, other: Self) -> Self {
        self.least_next = self.least_next.into_iter().chain(other.least_next).min();
        self.streams.extend(other.streams);
        self
    }
}
