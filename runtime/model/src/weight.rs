//! What values count for in the limits that count bytes, and how they are cut into batches.
//!
//! Weights decide what a shard refuses, so they are part of the format.

use momonga_base::Format;
use std::mem;

use bytes::Bytes;

use crate::{
    action::ActorAction,
    error::{Error, ErrorExt},
    method::{MethodCall, Reply},
};

impl MethodCall {
    pub fn weight(&self) -> usize {
        OVERHEAD_BYTES + self.method.len() + self.arguments.len()
    }
}

impl ActorAction {
    pub fn weight(&self, format: Format) -> usize {
        match self {
            Self::Send { key, message, callback, .. } => {
                key.len() + message.weight() + callback.as_ref().map_or(0, MethodCall::weight)
            }
            Self::Perform { effect, callback, .. } => effect.weight() + callback.weight(),
            Self::SetTimer { name, message, .. } => name.len() + message.weight(),
            Self::Reply { reply, .. } => stored_weight(format, reply),
            Self::CancelTimer(name) => name.len() + OVERHEAD_BYTES,
            Self::Delete | Self::CreateGroup(_) | Self::Signal(_) => OVERHEAD_BYTES,
            Self::Join { handler, .. } => handler.weight(),
            Self::Publish { topic, message, callback, .. } => {
                OVERHEAD_BYTES + topic.len() + message.len() + callback.as_ref().map_or(0, MethodCall::weight)
            }
            Self::Subscribe { topic, handler } => topic.len() + handler.weight(),
            Self::Unsubscribe(topic) => topic.len() + OVERHEAD_BYTES,
        }
    }
}

/// The bookkeeping that goes with any request or answer, for the limits that count bytes.
pub const OVERHEAD_BYTES: usize = 128;

#[inline]
pub fn reply_weight(reply: &Reply) -> usize {
    OVERHEAD_BYTES + reply.as_ref().map_or_else(Error::weight, Bytes::len)
}

/// What the text of an error counts for in a state of format 2. Few are longer.
const ERROR_TEXT_BYTES: usize = 512;

/// The weight of a reply in a shard's state. From format 2, it does not depend on how an error is worded.
#[inline]
pub fn stored_weight(format: Format, reply: &Reply) -> usize {
    match reply {
        Err(error) if format >= Format::SECOND => {
            OVERHEAD_BYTES + error.actor_error().map_or(ERROR_TEXT_BYTES, str::len)
        }
        _ => reply_weight(reply),
    }
}

pub const MAX_BATCH_BYTES: usize = 1 << 20;

/// Cuts `items` into runs of about [`MAX_BATCH_BYTES`], so that no message or entry grows without bound.
pub fn into_batches<T>(items: Vec<T>, weight: impl Fn(&T) -> usize) -> impl Iterator<Item = Vec<T>> {
    let mut items = std::collections::VecDeque::from(items);
    std::iter::from_fn(move || {
        let mut filled = 0;
        let count = items
            .iter()
            .take_while(|item| {
                let has_room = filled < MAX_BATCH_BYTES;
                filled += weight(item);
                has_room
            })
            .count();
        match count {
            0 => None,
            all if all == items.len() => Some(mem::take(&mut items).into()),
            some => Some(items.drain(..some).collect()),
        }
    })
}
