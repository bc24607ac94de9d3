//! What actors send each other.
//!
//! A call between actors is two one-way messages, a request and a response, so no actor ever blocks.

use momonga_base::Format;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{
    method::{MethodCall, Reply},
    service::ServiceRecord,
    weight::stored_weight,
};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ActorMessage {
    pub to: String,
    pub body: MessageBody,
    /// How many messages led to this one. It keeps shards with full backlogs from blocking each other in a ring.
    pub depth: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum MessageBody {
    /// `callback` is set if the sender waits for a response.
    Request {
        from: String,
        message: MethodCall,
        callback: Option<u64>,
    },
    Response {
        service: u64,
        callback: u64,
        reply: Reply,
    },
}

/// The oldest messages from one shard to another that are not yet known to have arrived.
///
/// Their numbers rise, and no undelivered one is left out. So the receiver needs to remember only
/// the last number that it took from each sender.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MessageBatch {
    pub from: Arc<ServiceRecord>,
    pub shard: u16,
    /// The greatest depth of these messages and of those queued behind them.
    pub deepest: u32,
    pub messages: Vec<(u64, ActorMessage)>,
}

impl ActorMessage {
    pub fn weight(&self, format: Format) -> usize {
        self.to.len()
            + match &self.body {
                MessageBody::Request { from, message, .. } => from.len() + message.weight(),
                MessageBody::Response { reply, .. } => stored_weight(format, reply),
            }
    }
}
