//! Runs one turn: one method of one actor, for a call, a message, a timer or a callback.

use bytes::Bytes;
use momonga_base::Format;
use momonga_model::{
    Error,
    abi::{ABORT, RESUME},
    action::ActorAction,
    code::{Code, Method},
    error::ErrorExt,
    inspection::first_failure,
    method::{MethodCall, Reply, Returned},
    shard_request::CallResult,
    turn::Turn,
};

use crate::{
    cell::{Cell, Scratch},
    invoker::{TurnInput, TurnOutput},
    outbox::CallbackId,
    output::ApplyOutput,
    pending_replies::{Recipient, too_many_waiters},
    quota::{self, Quota},
    sessions::CachedReply,
    shard::{Shard, indexing::describe_failure},
    trace::{TurnDigest, TurnTrace},
};

/// Which method of which actor to run.
pub(super) struct TurnRequest<'a> {
    pub key: &'a str,
    pub method: &'a str,
    pub arguments: &'a [u8],
    /// For a callback: the result that it has waited for.
    pub outcome: Option<Reply>,
    /// Only the actor itself may call its internal methods.
    pub from_itself: bool,
    /// How many messages led to this turn.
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
    /// Runs a turn, and commits its actions if it succeeds. If the actor replies later, it is for the caller of this
    /// function to note in the pending replies who waits.
    pub(super) fn run(
        &mut self,
        code: &Code,
        request: TurnRequest,
        is_awaited: bool,
        out: &mut ApplyOutput,
    ) -> CachedReply {
        let TurnRequest { key, method, arguments, outcome, from_itself, depth } = request;
        if self.adopt_actor(code, key, out).is_some() && from_itself && method == RESUME {
            // The method that has waited for this has just been ended.
            return CachedReply::Reply(Ok(Bytes::new()));
        }
        let found = match self.find_method(code, key, method, from_itself, out) {
            Ok(found) => found,
            Err(error) => return CachedReply::Reply(Err(error)),
        };
        self.header.serial += 1;
        let (serial, unix_millis) = (self.header.serial, self.header.time);
        let input =
            TurnInput { method: method.into(), arguments: arguments.into(), outcome, unix_millis, serial };
        let weight = input.weight(self.identity.format);
        let mut quota = Quota::new(method, self.fuel_burnt, self.header.sandboxed_bytes, &self.limits);
        let fuel_granted = quota.fuel;

        let (output, large_bytes) = if found.writes || self.is_changed_by_reads(code, key) {
            self.write_actor(code, key, input, &mut quota, is_awaited, &mut out.scratch)
        } else {
            self.read_actor(code, key, &input, &mut quota.fuel)
        };
        let fuel_burnt = fuel_granted - quota.fuel;
        self.fuel_burnt += fuel_burnt;

        let digest = TurnDigest::of(output.as_ref());
        let reply = match output {
            Ok(output) => {
                let reply = self.commit(code, output, depth.saturating_add(1), out);
                if found.writes && self.indexes.is_some() {
                    self.reindex(code, key, out);
                }
                reply
            }
            Err(error) => CachedReply::Reply(Err(error)),
        };
        self.note_call(
            code,
            key,
            weight + reply.weight(self.identity.format) + fuel_burnt as usize,
            large_bytes,
        );
        out.traces.push(TurnTrace { serial, digest, key: key.into(), method: found.name.clone() });
        reply
    }

    /// For a logged call. A refusal is an outcome too, which other code must not change.
    pub(super) fn find_method<'a>(
        &self,
        code: &'a Code,
        key: &str,
        name: &str,
        from_itself: bool,
        out: &mut ApplyOutput,
    ) -> Result<&'a Method, Error> {
        self.methods.find(code, name, from_itself).inspect_err(|error| {
            if self.identity.format >= Format::SECOND {
                let (serial, digest) = (self.header.serial, TurnDigest::of(Err(error)));
                out.traces.push(TurnTrace { serial, digest, key: key.into(), method: name.into() });
            }
        })
    }

    /// A read changes the memory of a large sandboxed actor. A logged read must do the same on every member, so it is
    /// run as a write.
    fn is_changed_by_reads(&mut self, code: &Code, key: &str) -> bool {
        let is_large = |cell: Option<&mut Cell>| cell.is_some_and(|cell| cell.large_bytes().is_some());
        code.is_sandboxed() && self.actors.read(self.identity.invoker(code, key), is_large)
    }

    /// Runs a method, and keeps the new state unless the turn goes over one of the shard's limits. Also returns the
    /// size of the actor, if it is large.
    pub(super) fn write_actor(
        &mut self,
        code: &Code,
        key: &str,
        input: TurnInput,
        quota: &mut Quota,
        is_awaited: bool,
        scratch: &mut Scratch,
    ) -> (Result<TurnOutput, Error>, Option<usize>) {
        let (invoker, limits) = (self.identity.invoker(code, key), &self.limits);
        let cannot_wait = is_awaited && self.pending_replies.is_full();
        let check = |returned: &Returned, turn: &Turn| {
            if cannot_wait && may_reply_later(returned, turn) {
                return Err(too_many_waiters());
            }
            if code.is_sandboxed() {
                let other_bytes = self.timers.bytes() + self.topics.unpublished_bytes();
                quota::check_sandboxed_actions(turn, &self.outbox, other_bytes, limits)?;
            }
            quota::check_subscriptions(turn, &self.topics, limits)
        };
        // The output is large, and would be copied at each level if it were returned.
        let (mut written, mut large_bytes) = (None, None);
        let write = |cell: &mut Option<Cell>| {
            let before = Cell::bytes(cell.as_ref());
            let highest_deleted = &mut self.highest_deleted;
            let output =
                written.insert(Cell::write(cell, invoker, input, quota, (highest_deleted, scratch), check));
            self.header.count_bytes(code, before, cell.as_ref());
            large_bytes = cell.as_ref().and_then(Cell::large_bytes);
            let is_deferred = cell.as_ref().is_some_and(|cell| cell.deferred_calls() > 0);
            if is_deferred && !self.compaction.keys.contains(key) {
                self.compaction.keys.insert(key.into());
            }
            self.has_deferred_a_write |= is_deferred;
            if let (Ok(TurnOutput { state_digest: digest @ None, .. }), Some(bytes)) = (output, large_bytes)
                && self.digest_budget.spend(bytes)
            {
                *digest = cell.as_ref().and_then(|cell| cell.live_digest(code));
            }
        };
        self.actors.change(invoker, write);
        if let Some(trial) = &mut self.trial {
            trial.changed.insert(key.into());
        }
        if let Some(trial) = &mut self.upload.trial {
            trial.note_write(key, large_bytes.is_some());
            self.upload.trial.take_if(|trial| trial.is_abandoned());
        }
        (written.expect("the change has run"), large_bytes)
    }

    /// Runs a method that only reads. Also returns the size of the actor, if it is large.
    pub(super) fn read_actor(
        &mut self,
        code: &Code,
        key: &str,
        input: &TurnInput,
        fuel: &mut u64,
    ) -> (Result<TurnOutput, Error>, Option<usize>) {
        let invoker = self.identity.invoker(code, key);
        self.actors.read(invoker, |mut cell| {
            let result = Cell::read(cell.as_deref_mut(), invoker, input, fuel);
            let output = result.map(|(returned, turn)| TurnOutput { returned, turn, state_digest: None });
            (output, cell.and_then(|cell| cell.large_bytes()))
        })
    }

    /// For another actor's call.
    pub(super) fn run_awaited(
        &mut self,
        code: &Code,
        request: TurnRequest,
        caller: Recipient,
        out: &mut ApplyOutput,
    ) {
        let (key, depth) = (request.key.to_owned(), request.depth.saturating_add(1));
        match self.run(code, request, true, out) {
            CachedReply::Reply(reply) => self.reply_to(caller, (&key, 0), reply, depth, out),
            CachedReply::Later(later) => self.pending_replies.add((key, later), self.idempotency.age, caller),
        }
    }

    /// Runs the callback `id` with `reply` as its outcome, unless it has been run or dropped.
    pub(super) fn run_callback(
        &mut self,
        code: &Code,
        id: CallbackId,
        reply: Reply,
        depth: u32,
        out: &mut ApplyOutput,
    ) {
        if let Some(message) = self.outbox.take_callback(&id) {
            let request =
                TurnRequest { outcome: Some(reply), ..TurnRequest::message(&id.0, &message, true, depth) };
            self.run_unawaited(code, request, out);
        }
    }

    /// For timers, sends and callbacks, whose reply goes nowhere.
    pub(super) fn run_unawaited(&mut self, code: &Code, request: TurnRequest, out: &mut ApplyOutput) {
        let TurnRequest { key, method, arguments, from_itself, depth, .. } = request;
        let CachedReply::Reply(Err(error)) = self.run(code, request, false, out) else { return };
        out.unawaited_failures += 1;
        let cause = describe_failure(&error);
        if self.identity.format >= Format::SECOND {
            self.failures.add(first_failure(self.header.time, (key, method), error.code(), cause.clone()));
        }
        if from_itself && method == RESUME && code.is_sandboxed() {
            out.warnings
                .push(format!("a suspended method of the actor {key:?} failed, and is ended: {cause}"));
            self.abort_suspended(code, key, arguments, error, depth, out);
        } else {
            out.warnings
                .push(format!("{method:?} of the actor {key:?} failed, and nobody waits for it: {cause}"));
        }
    }

    /// Ends a suspended method that has failed to resume. The failure was undone, so the method would otherwise go on
    /// waiting for an event that has passed.
    fn abort_suspended(
        &mut self,
        code: &Code,
        key: &str,
        arguments: &[u8],
        error: Error,
        depth: u32,
        out: &mut ApplyOutput,
    ) {
        let error = error.maybe_applied(true);
        let outcome = Some(Err(self.for_actor(error.clone())));
        let abort = TurnRequest { key, method: ABORT, arguments, outcome, from_itself: true, depth };
        let answered = out.answers.len();
        if let CachedReply::Reply(Err(_)) = self.run(code, abort, false, out) {
            // There is no telling which caller the method had, and that one must not wait for ever.
            let waiters = self.pending_replies.take_all(Some(key));
            self.reply_to_all(waiters, &Err(error), depth, out);
        } else if self.identity.format >= Format::SECOND {
            // The actor has passed the error on without its text, which a client should still get.
            for (_, answer) in &mut out.answers[answered..] {
                if let CallResult::Done(Err(passed_on)) = &mut answer.result
                    && passed_on.actor_error().is_none()
                {
                    *passed_on = passed_on.clone().with_text(error.to_string());
                }
            }
        }
    }
}

/// The reply to a turn that subscribes is held until the subscription is in force.
fn may_reply_later(returned: &Returned, turn: &Turn) -> bool {
    matches!(returned, Returned::Later(_))
        || turn.actions.iter().any(|action| matches!(action, ActorAction::Subscribe { .. }))
}
