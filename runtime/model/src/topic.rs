//! What publishers and subscribers, be they clients or virtual peers, exchange with their own peer.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use momonga_base::PeerId;
use serde::{Deserialize, Serialize};

use crate::{
    error::{Error, ErrorCode, ErrorExt},
    limits,
    method::Reply,
    weight::OVERHEAD_BYTES,
};

/// A peer answers [`TopicStep::Next`] by then, even with nothing.
pub const LONGEST_POLL: Duration = Duration::from_secs(5);
/// A subscriber that takes no step for this long is dropped.
pub const SUBSCRIBER_TIMEOUT: Duration = Duration::from_secs(15);
/// A batch ends with the message that brings it to this weight.
pub const BATCH_BYTES: usize = 256 << 10;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Publication {
    /// Random, and the same in every repeat.
    pub id: u64,
    /// Who has published it, and a number that rises with each of its messages.
    pub author: u64,
    pub rank: u128,
    pub json: Bytes,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Notice {
    Message(Bytes),
    Gap,
}

/// A subscriber on one peer, and how many of that peer's notices lie behind it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    pub peer: PeerId,
    pub subscriber: u64,
    pub position: u64,
}

/// A step with a cursor that the peer does not know fails with [`ErrorCode::Gap`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum TopicStep {
    /// Yields, encoded, whether anybody listens.
    Publish(Vec<Publication>),
    /// Yields an empty [`NoticeBatch`] once the subscription is in force.
    Subscribe,
    /// Yields a [`NoticeBatch`].
    Next(Cursor),
    /// "I am still here, but not ready for more."
    Stay(Cursor),
    Leave(Cursor),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TopicRequest {
    pub topic: Arc<str>,
    pub step: TopicStep,
    pub timeout: Duration,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NoticeBatch {
    pub notices: Vec<Notice>,
    pub cursor: Cursor,
}

impl TopicRequest {
    pub fn check(&self) -> Result<(), Error> {
        limits::check_name("topic", &self.topic)?;
        limits::check_timeout(self.timeout)?;
        let TopicStep::Publish(publications) = &self.step else { return Ok(()) };
        publications.iter().try_for_each(|it| limits::check_message(&it.json))
    }
}

impl Publication {
    pub fn weight(&self) -> usize {
        OVERHEAD_BYTES + self.json.len()
    }
}

impl Notice {
    pub fn weight(&self) -> usize {
        OVERHEAD_BYTES + if let Self::Message(json) = self { json.len() } else { 0 }
    }

    pub fn into_reply(self) -> Reply {
        if let Self::Message(json) = self { Ok(json) } else { Err(gap()) }
    }
}

pub fn gap() -> Error {
    Error::new(ErrorCode::Gap, "messages of this topic may have been missed; read the state anew, and go on")
}

/// The first of these that make up one batch.
pub fn batch<T>(items: impl IntoIterator<Item = T>, weight: impl Fn(&T) -> usize) -> impl Iterator<Item = T> {
    let mut bytes = 0;
    items.into_iter().take_while(move |item| {
        let has_room = bytes < BATCH_BYTES;
        bytes += weight(item);
        has_room
    })
}
