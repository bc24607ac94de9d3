//! Sends a reply to the clients and actors that wait for it.

use momonga_model::{
    messaging::{ActorMessage, MessageBody},
    method::Reply,
    shard_request::{Answer, CallResult},
};

use crate::{
    output::ApplyOutput,
    pending_replies::{PendingReply, Recipient},
    sessions::CachedReply,
    shard::Shard,
};

impl Shard {
    pub(super) fn reply_to_all(
        &mut self,
        waiters: impl IntoIterator<Item = PendingReply>,
        reply: &Reply,
        depth: u32,
        out: &mut ApplyOutput,
    ) {
        waiters.into_iter().for_each(|waiter| {
            self.reply_to(waiter.recipient, (&waiter.later.0, waiter.later.1), reply.clone(), depth, out)
        });
    }

    /// `later` is the number under which the `responder` owed the reply. Only a client's idempotency key needs it.
    pub(super) fn reply_to(
        &mut self,
        recipient: Recipient,
        (responder, later): (&str, u64),
        reply: Reply,
        depth: u32,
        out: &mut ApplyOutput,
    ) {
        match recipient {
            Recipient::Call { call, latest_attempt: (caller, attempt), idempotency_key } => {
                self.sessions.record(call.0, call.1, CachedReply::Reply(reply.clone()));
                idempotency_key
                    .into_iter()
                    .for_each(|key| self.idempotency.complete(key, later, reply.clone()));
                out.answers.push((caller, Answer { attempt, result: CallResult::Done(reply) }));
            }
            Recipient::Actor { service, shard, key, callback } => {
                let body = MessageBody::Response { service: service.id, callback, reply };
                self.outbox.respond(responder, (&service, shard), ActorMessage { to: key, body, depth });
            }
        }
    }
}
