//! One run of one method, and all that it asked its context for.

use momonga_base::codec;
use momonga_model::{
    Error, ErrorCode,
    abi::{ABORT, RESUME},
    action::ActorAction,
    code::Code,
    error::ErrorExt,
    hash::key_hash,
    messaging::{ActorMessage, MessageBody},
    method::{MethodCall, Reply, Returned},
    shard_request::{Answer, CallResult},
    topic::Publication,
    turn::Turn,
};

use crate::{
    ApplyOutput, TurnDigest, TurnTrace,
    cell::{Cell, Invoker, TurnInput, TurnOutput},
    outbox::PendingEffect,
    pending_replies::{PendingReply, Recipient},
    sessions::CachedReply,
    shard::{Shard, quota, subscriptions},
    timers::Timer,
    topics::PendingPublication,
};

/// Enough to number the actions of one turn.
const ACTION_BITS: u32 = 18;

pub(super) struct TurnRequest<'a> {
    pub key: &'a str,
    pub method: &'a str,
    pub arguments: &'a [u8],
    pub outcome: Option<Reply>,
    pub from_itself: bool,
    pub depth: u32,
}

impl<'a> TurnRequest<'a> {
    pub fn message(key: &'a str, message: &'a MethodCall, from_itself: bool, depth: u32) -> Self {
        Self {
            key,
            method: &message.method,
            arguments: &message.arguments,
            outcome: None,
            from_itself,
            depth,
        }
    }
}

impl Shard {
    /// If a reply is left owing, the caller must add its recipients to the laters.
    pub(super) fn run(
        &mut self,
        code: &Code,
        cause: TurnRequest,
        is_awaited: bool,
        out: &mut ApplyOutput,
    ) -> CachedReply {
        let TurnRequest { key, method, arguments, outcome, from_itself, depth } = cause;
        let found = match code.method(method, from_itself) {
            Ok(found) => found,
            Err(error) => return CachedReply::Reply(Err(error)),
        };
        self.header.serial += 1;
        let (serial, invoker) = (self.header.serial, Invoker { code, address: self.identity.address(key) });
        let step = TurnInput {
            method: method.into(),
            arguments: arguments.into(),
            outcome,
            unix_millis: self.header.time,
            serial,
        };
        let weight = step.weight();
        let is_crowded = is_awaited && self.pending_replies.is_full();
        let mut quota = self.quota(method);
        let fuel = quota.fuel;
        let check = |returned: &Returned, turn: &Turn| {
            let subscribes =
                || turn.actions.iter().any(|action| matches!(action, ActorAction::Subscribe { .. }));
            if is_crowded && (matches!(returned, Returned::Later(_)) || subscribes()) {
                return Err(too_many_waiters());
            }
            if code.is_sandboxed() {
                quota::check_actions(
                    turn,
                    &self.outbox,
                    self.timers.bytes() + self.topics.unpublished_bytes(),
                    self.settings.limits.sandboxed_bytes,
                )?;
            }
            subscriptions::check_actions(turn, &self.topics, &self.settings)
        };
        let (mut is_write, mut large_bytes) = (found.writes, None);
        // Every member runs this read, and so it must do to all of them what it does to one.
        is_write |= !is_write
            && code.is_sandboxed()
            && self.actors.get(key).is_some_and(|it| it.large_bytes().is_some());
        let output = if is_write {
            let write = |cell: &mut Option<Cell>| {
                let before = Cell::bytes(cell.as_ref());
                let output = Cell::write(cell, invoker, step, &mut quota, &mut out.scratch, check);
                self.header.count_bytes(code, before, cell.as_ref());
                large_bytes = cell.as_ref().and_then(Cell::large_bytes);
                output
            };
            self.actors.change(key, |cell| cell.store(invoker), write)
        } else {
            let mut cell = self.actors.get(key);
            let read = Cell::read(cell.as_deref_mut(), invoker, &step, &mut quota.fuel);
            large_bytes = cell.and_then(|cell| cell.large_bytes());
            read.map(|(returned, turn)| TurnOutput { returned, turn, fingerprint: None })
        };
        self.fuel_burnt += fuel - quota.fuel;
        let (digest, fingerprint) = (digest(&output), output.as_ref().ok().and_then(|it| it.fingerprint));
        let reply = output.map_or_else(
            |error| CachedReply::Reply(Err(error)),
            |output| self.commit(code, output, depth.saturating_add(1), out),
        );
        self.note_call(code, key, weight + reply.weight() + (fuel - quota.fuel) as usize, large_bytes);
        out.traces.push(TurnTrace {
            serial,
            digest: TurnDigest { output: digest, state: fingerprint },
            key: key.into(),
            method: found.name.clone(),
        });
        reply
    }

    /// For timers, sends and callbacks, whose reply goes nowhere.
    pub(super) fn run_unawaited(&mut self, code: &Code, cause: TurnRequest, out: &mut ApplyOutput) {
        let TurnRequest { key, method, arguments, from_itself, depth, .. } = cause;
        let CachedReply::Reply(Err(error)) = self.run(code, cause, false, out) else { return };
        if !(from_itself && method == RESUME && code.is_sandboxed()) {
            out.complaints
                .push(format!("{method:?} of the actor {key:?} failed, and nobody waits for it: {error}"));
            return;
        }
        // The actor is as it was, and so waits for what has just come and gone.
        out.complaints.push(format!("a suspended method of the actor {key:?} failed, and is ended: {error}"));
        let failure = Err(error.maybe_applied(true));
        let abort =
            TurnRequest { key, method: ABORT, arguments, outcome: Some(failure.clone()), from_itself, depth };
        if let CachedReply::Reply(Err(_)) = self.run(code, abort, false, out) {
            // There is no telling whose method it was, and its caller must not wait for ever.
            let waiters = self.pending_replies.take_all(Some(key));
            self.reply_to_all(waiters, &failure, depth, out);
        }
    }

    pub(super) fn run_awaited(
        &mut self,
        code: &Code,
        cause: TurnRequest,
        caller: Recipient,
        out: &mut ApplyOutput,
    ) {
        let (key, depth) = (cause.key.to_owned(), cause.depth.saturating_add(1));
        match self.run(code, cause, true, out) {
            CachedReply::Reply(reply) => self.answer(caller, 0, reply, depth, out),
            CachedReply::Later(later) => self.pending_replies.add((key, later), self.idempotency.age, caller),
        }
    }

    pub(super) fn reply_to_all(
        &mut self,
        waiters: impl IntoIterator<Item = PendingReply>,
        reply: &Reply,
        depth: u32,
        out: &mut ApplyOutput,
    ) {
        waiters
            .into_iter()
            .for_each(|waiter| self.answer(waiter.recipient, waiter.later.1, reply.clone(), depth, out));
    }

    fn answer(&mut self, recipient: Recipient, later: u64, reply: Reply, depth: u32, out: &mut ApplyOutput) {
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
                self.outbox.respond(&service, shard, ActorMessage { to: key, body, depth });
            }
        }
    }

    fn commit(
        &mut self,
        code: &Code,
        TurnOutput { returned, turn, .. }: TurnOutput,
        depth: u32,
        out: &mut ApplyOutput,
    ) -> CachedReply {
        let (key, serial, mut is_deleted, mut topics) = (turn.key.as_str(), turn.serial(), false, Vec::new());
        let mut result = match returned {
            Returned::Now(json) => CachedReply::Reply(Ok(json)),
            Returned::Later(later) => CachedReply::Later(later),
        };
        for (rank, action) in (u128::from(serial) << ACTION_BITS..).zip(turn.actions) {
            match action {
                ActorAction::Send { service, key: to, message, callback } => {
                    let callback = callback.map(|message| self.outbox.add_callback(key, message));
                    let outgoing = ActorMessage {
                        to,
                        body: MessageBody::Request { from: key.to_owned(), message, callback },
                        depth,
                    };
                    let own = &self.identity.service;
                    if service == self.identity.name {
                        self.outbox.send(own, own.shard_of(key_hash(&outgoing.to)), outgoing);
                    } else {
                        self.outbox.send_by_name(service, outgoing);
                    }
                }
                ActorAction::Perform { effect, idempotency_key, callback } => {
                    let id = self.outbox.add_callback(key, callback);
                    self.outbox.add_effect(
                        id,
                        PendingEffect { key: key.to_owned(), message: effect, idempotency_key, depth },
                    );
                }
                ActorAction::SetTimer { name, delay, repeats, message } => {
                    // Never in the entry that sets it, so a timer that sets itself cannot spin.
                    let due = self.header.time.saturating_add(delay.max(1));
                    self.timers.set(
                        (key.to_owned(), name),
                        Timer { due, period: repeats.then_some(delay), message },
                    );
                }
                ActorAction::CancelTimer(name) => _ = self.timers.cancel(&(key.to_owned(), name)),
                ActorAction::Reply { later, reply } => {
                    if reply
                        .as_ref()
                        .is_ok_and(|json| self.hold_reply((key, later), self.topics.of_actor(key), json))
                    {
                        continue;
                    }
                    let waiters = self.pending_replies.take(&(key.to_owned(), later));
                    self.reply_to_all(waiters, &reply, depth, out);
                    if result == CachedReply::Later(later) {
                        result = CachedReply::Reply(reply);
                    }
                }
                ActorAction::Delete => is_deleted = true,
                ActorAction::CreateGroup(group) => self.create_group(key, group, out),
                ActorAction::Join { group, handler } => self.join_group(key, group, handler, out),
                ActorAction::Signal(group) => self.fail_group(group, out),
                ActorAction::Publish { topic, message, callback, id } => {
                    let callback =
                        callback.map(|message| (key.to_owned(), self.outbox.add_callback(key, message)));
                    self.topics.publish(
                        topic,
                        PendingPublication {
                            publication: Publication {
                                id,
                                author: self.identity.origin as u64,
                                rank,
                                json: message,
                            },
                            callback,
                        },
                    );
                }
                ActorAction::Subscribe { topic, handler } => {
                    topics.push(topic.clone());
                    self.topics.subscribe(topic, key, handler);
                }
                ActorAction::Unsubscribe(topic) => self.topics.unsubscribe(&topic, key),
            }
        }
        if is_deleted {
            let reply = self.delete(code, key, depth, out);
            if let CachedReply::Later(_) = result {
                result = CachedReply::Reply(reply);
            }
            return result;
        }
        match result {
            CachedReply::Reply(Ok(json)) if self.hold_reply((key, serial), topics, &json) => {
                CachedReply::Later(serial)
            }
            result => result,
        }
    }

    /// Returns what becomes of the replies that the actor owes.
    fn delete(&mut self, code: &Code, key: &str, depth: u32, out: &mut ApplyOutput) -> Reply {
        let invoker = Invoker { code, address: self.identity.address(key) };
        let before =
            self.actors.change(key, |cell| cell.store(invoker), |cell| Cell::bytes(cell.take().as_ref()));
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

pub(super) fn too_many_waiters() -> Error {
    Error::overloaded("too many calls wait for later replies from the actors of this shard")
}

/// The text of a panic is left out, since it may hold addresses.
fn digest(output: &Result<TurnOutput, Error>) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    match output {
        Ok(TurnOutput { returned, turn, .. }) => {
            if let Returned::Now(json) = returned {
                hasher.update(json);
            }
            if !turn.actions.is_empty() {
                hasher.update(&codec::encode(&turn.actions));
            }
        }
        Err(error) => hasher.update(&codec::encode(&(error.code(), error.actor_error()))),
    }
    hasher.finalize()
}
