//! Commits the actions of a turn that has succeeded: all that the method asked of its context.

use std::sync::Arc;

use momonga_model::{
    Error, ErrorCode,
    action::ActorAction,
    code::Code,
    error::ErrorExt,
    messaging::{ActorMessage, MessageBody},
    method::{Reply, Returned},
    topic::Publication,
};

use crate::{
    cell::Cell, invoker::TurnOutput, outbox::PendingEffect, output::ApplyOutput, sessions::CachedReply,
    shard::Shard, timers::Timer, topics::PendingPublication,
};

/// Enough to number the actions of one turn.
const ACTION_BITS: u32 = 18;

/// A turn whose actions are being committed.
struct CommittingTurn<'a> {
    key: &'a str,
    /// The depth of the messages and effects that it causes.
    depth: u32,
    reply: CachedReply,
    is_deleted: bool,
    subscribed: Vec<Arc<str>>,
}

impl Shard {
    /// Returns the turn's reply, which its actions may have given or put off.
    pub(super) fn commit(
        &mut self,
        code: &Code,
        TurnOutput { returned, turn, .. }: TurnOutput,
        depth: u32,
        out: &mut ApplyOutput,
    ) -> CachedReply {
        let (key, serial) = (turn.key.as_str(), turn.serial());
        let reply = match returned {
            Returned::Now(json) => CachedReply::Reply(Ok(json)),
            Returned::Later(later) => CachedReply::Later(later),
        };
        let mut committing = CommittingTurn { key, depth, reply, is_deleted: false, subscribed: Vec::new() };
        for (rank, action) in (u128::from(serial) << ACTION_BITS..).zip(turn.actions) {
            self.commit_action(&mut committing, action, rank, out);
        }
        let CommittingTurn { reply, is_deleted, subscribed, .. } = committing;
        if is_deleted {
            let failure = self.delete(code, key, depth, out);
            return if let CachedReply::Later(_) = reply { CachedReply::Reply(failure) } else { reply };
        }
        match reply {
            CachedReply::Reply(Ok(json)) if self.hold_reply((key, serial), subscribed, &json) => {
                CachedReply::Later(serial)
            }
            reply => reply,
        }
    }

    /// `rank` rises with every action of the shard.
    fn commit_action(
        &mut self,
        turn: &mut CommittingTurn,
        action: ActorAction,
        rank: u128,
        out: &mut ApplyOutput,
    ) {
        let (key, depth) = (turn.key, turn.depth);
        match action {
            ActorAction::Send { service, key: to, message, callback } => {
                let callback = callback.map(|message| self.outbox.add_callback(key, message));
                let body = MessageBody::Request { from: key.to_owned(), message, callback };
                self.send(service, ActorMessage { to, body, depth });
            }
            ActorAction::Perform { effect, idempotency_key, callback } => {
                let id = self.outbox.add_callback(key, callback);
                let effect = PendingEffect { key: key.to_owned(), message: effect, idempotency_key, depth };
                self.outbox.add_effect(id, effect);
            }
            ActorAction::SetTimer { name, delay, repeats, message } => {
                // Never due in the entry that sets it, so a timer that sets itself cannot spin.
                let due = self.header.time.saturating_add(delay.max(1));
                let timer = Timer { due, period: repeats.then_some(delay), message };
                self.timers.set((key.to_owned(), name), timer);
            }
            ActorAction::CancelTimer(name) => self.timers.cancel(&(key.to_owned(), name)),
            ActorAction::Reply { later, reply } => self.give_owed_reply(turn, later, reply, out),
            ActorAction::Delete => turn.is_deleted = true,
            ActorAction::CreateGroup(group) => self.create_group(key, group, out),
            ActorAction::Join { group, handler } => self.join_group(key, group, handler, out),
            ActorAction::Signal(group) => self.fail_group(group, out),
            ActorAction::Publish { topic, message, callback, id } => {
                let callback =
                    callback.map(|message| (key.to_owned(), self.outbox.add_callback(key, message)));
                let publication =
                    Publication { id, author: self.identity.origin as u64, rank, json: message };
                self.topics.publish(topic, PendingPublication { publication, callback });
            }
            ActorAction::Subscribe { topic, handler } => {
                turn.subscribed.push(topic.clone());
                self.topics.subscribe(topic, key, handler);
            }
            ActorAction::Unsubscribe(topic) => self.topics.unsubscribe(&topic, key),
        }
    }

    fn send(&mut self, service: Arc<str>, message: ActorMessage) {
        if service == self.identity.name {
            self.outbox.send(&self.identity.service, message);
        } else {
            self.outbox.send_by_name(service, message);
        }
    }

    fn give_owed_reply(
        &mut self,
        turn: &mut CommittingTurn,
        later: u64,
        reply: Reply,
        out: &mut ApplyOutput,
    ) {
        let key = turn.key;
        if reply.as_ref().is_ok_and(|json| self.hold_reply((key, later), self.topics.of_actor(key), json)) {
            return;
        }
        let waiters = self.pending_replies.take(&(key.to_owned(), later));
        self.reply_to_all(waiters, &reply, turn.depth, out);
        // The caller of this very turn is not among the waiters yet.
        if turn.reply == CachedReply::Later(later) {
            turn.reply = CachedReply::Reply(reply);
        }
    }

    /// Deletes an actor with all that it has pending. Returns the error that its waiting callers get.
    fn delete(&mut self, code: &Code, key: &str, depth: u32, out: &mut ApplyOutput) -> Reply {
        let invoker = self.identity.invoker(code, key);
        let before = self.actors.change(invoker, |cell| Cell::bytes(cell.take().as_ref()));
        self.header.count_bytes(code, before, None);
        self.groups.of_actor(key).into_iter().for_each(|group| self.fail_group(group, out));
        self.timers.cancel_where(key, |_| true);
        self.topics.unsubscribe_all(key);
        self.outbox.drop_callbacks(key, |_| true);
        let error = Error::new(
            ErrorCode::ActorDeleted,
            "the actor took the call, and deleted itself without replying; check its effect",
        );
        let (waiters, reply) = (self.pending_replies.take_all(Some(key)), Err(error.maybe_applied(true)));
        self.reply_to_all(waiters, &reply, depth, out);
        reply
    }
}
