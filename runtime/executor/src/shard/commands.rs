//! Applies the commands of a log entry: calls, messages and changes. Each runs once, however often it is logged.

use std::sync::Arc;

use bytes::Bytes;
use momonga_base::{Format, codec};
use momonga_model::{
    Error, ErrorCode,
    call::{CallerId, Idempotency},
    code::{Code, Method},
    entry::{Command, LoggedCall, Write, Writes},
    error::ErrorExt,
    job::JobId,
    messaging::{ActorMessage, MessageBatch, MessageBody},
    method::Reply,
    service::ServiceRecord,
    shard_map::ShardKey,
    shard_request::{Answer, AttemptId, CallResult},
    trace::{self, CallId},
};
use tracing::span::EnteredSpan;

use crate::{
    actors::PREFETCHED_CALLS,
    output::{ApplyOutput, Halt},
    pending_replies::{Recipient, too_many_waiters},
    quota::{self, CALLBACKS_FACTOR, HARD_STOP_FACTOR, HOLD_BACK_FACTOR, REFUSE_FUEL},
    senders::Admission,
    sessions::{CachedReply, SessionLookup},
    shard::{Shard, code::CodeHandle, turn::TurnRequest},
};

/// What a call is known by, apart from its content.
pub(super) struct CallIdentity {
    /// Whose session it is in, and its number there.
    pub id: (CallerId, u64),
    pub since: u64,
    /// Where a later reply goes.
    pub latest_attempt: (CallerId, AttemptId),
}

pub(super) enum CallOutcome<T> {
    Replied(T),
    RepliesLater,
    /// These two are as in [`SessionLookup`].
    Finished,
    Forgotten,
    Closed,
}

impl Shard {
    /// Applies one caller's commands. A change may install other code, and then replaces `code_handle`.
    pub(super) fn apply_writes(
        &mut self,
        code_handle: &mut CodeHandle,
        Writes { caller, finished, writes }: Writes,
        out: &mut ApplyOutput,
    ) -> Result<(), Halt> {
        let mut code = code_handle.code()?;
        self.sessions.visit(caller, finished, self.position);
        out.traces.reserve(writes.len());
        out.answers.reserve(writes.len());
        let mut writes = writes.into_iter();
        for index in 0.. {
            if index % PREFETCHED_CALLS == 0 {
                self.prefetch_for(writes.as_slice());
            }
            let Some(Write { attempt, since, command }) = writes.next() else { break };
            // The method runs within it, so what an actor itself logs belongs to its call.
            let _span = trace::is_on().then(|| self.enter_call_span(CallId(caller, attempt.call), &command));
            let result = match command {
                Command::Call(call) => self.apply_call(code, (caller, attempt), since, &call, out),
                Command::Batch(origin, calls) => {
                    Some(CallResult::Done(self.apply_batch(code, caller, (origin, calls), out)))
                }
                Command::Deliver(_) | Command::Group(_) | Command::Change(_) if self.header.closed => {
                    Some(CallResult::Closed)
                }
                Command::Change(change) => {
                    let result = self.apply_change_once((caller, attempt.call), since, &change, out)?;
                    *code_handle = self.code_handle();
                    code = code_handle.code()?;
                    result
                }
                Command::Group(request) => Some(match self.moved(request.shard_key()) {
                    Some(child) => CallResult::Moved(child),
                    None => CallResult::Done(self.apply_group_request(request.into_owned())),
                }),
                Command::Deliver(batch) => {
                    Some(CallResult::Done(Ok(self.apply_messages(code, batch.into_owned(), out))))
                }
                Command::Close => Some(self.close(out)),
            };
            out.answers.extend(result.map(|result| (caller, Answer { attempt, result })));
        }
        Ok(())
    }

    fn prefetch_for(&self, writes: &[Write]) {
        let calls = writes.iter().take(PREFETCHED_CALLS).filter_map(|write| match &write.command {
            Command::Call(call) => Some(call),
            _ => None,
        });
        self.prefetch(calls.clone().map(|call| call.key));
        self.idempotency.prefetch(calls.filter_map(|call| call.idempotency));
    }

    fn enter_call_span(&self, id: CallId, command: &Command) -> EnteredSpan {
        let span = trace::command_span(id, self.identity.service.name(), command).entered();
        tracing::trace!(target: trace::TARGET, position = self.position, "applying");
        span
    }

    /// Runs a client's call unless it has run before. `None` if there is nothing to answer yet.
    fn apply_call(
        &mut self,
        code: &Code,
        latest_attempt: (CallerId, AttemptId),
        since: u64,
        call: &LoggedCall,
        out: &mut ApplyOutput,
    ) -> Option<CallResult> {
        if let Some(child) = self.moved(ShardKey::Actor(call.key)) {
            return Some(CallResult::Moved(child));
        }
        // A client that numbers its own calls has one session, whichever peers it sends them through.
        let (caller, number, since) = match call.origin {
            None => (latest_attempt.0, latest_attempt.1.call, since),
            Some(origin) if origin.service != self.identity.service.id => {
                return Some(CallResult::Done(Err(Error::unknown_service(&self.identity.name))));
            }
            Some(origin) => {
                self.sessions.visit(origin.client, origin.finished, self.position);
                (origin.client, origin.call, origin.since)
            }
        };
        let identity = CallIdentity { id: (caller, number), since, latest_attempt };
        match self.run_once(code, identity, call, out, Reply::clone) {
            CallOutcome::Replied(reply) => Some(CallResult::Done(reply)),
            CallOutcome::RepliesLater | CallOutcome::Finished => None,
            CallOutcome::Forgotten => Some(CallResult::Forgotten),
            CallOutcome::Closed => Some(CallResult::Closed),
        }
    }

    /// Runs a call unless its session knows it. `pass_on` is shown its reply, if it has one yet.
    pub(super) fn run_once<T>(
        &mut self,
        code: &Code,
        CallIdentity { id, since, latest_attempt }: CallIdentity,
        call: &LoggedCall,
        out: &mut ApplyOutput,
        pass_on: impl FnOnce(&Reply) -> T,
    ) -> CallOutcome<T> {
        let (cached, is_new) = match self.sessions.look_up(id.0, id.1, since) {
            SessionLookup::Finished => return CallOutcome::Finished,
            SessionLookup::Forgotten => return CallOutcome::Forgotten,
            SessionLookup::Never if self.header.closed => return CallOutcome::Closed,
            SessionLookup::Run(cached) => (cached, false),
            SessionLookup::Never => (
                self.run_idempotently(code, call, out).unwrap_or_else(|error| CachedReply::Reply(Err(error))),
                true,
            ),
        };
        let outcome = match cached {
            CachedReply::Reply(ref reply) => CallOutcome::Replied(pass_on(reply)),
            CachedReply::Later(later) => {
                let idempotency_key = call.idempotency.map(|it| it.key);
                let recipient = Recipient::Call { call: id, latest_attempt, idempotency_key };
                self.pending_replies.add((call.key.to_owned(), later), self.idempotency.age, recipient);
                CallOutcome::RepliesLater
            }
        };
        if is_new {
            self.sessions.record(id.0, id.1, cached);
        }
        outcome
    }

    /// Runs a call unless its idempotency key is known. Fails with the errors that leave the key free for another try.
    fn run_idempotently(
        &mut self,
        code: &Code,
        call: &LoggedCall,
        out: &mut ApplyOutput,
    ) -> Result<CachedReply, Error> {
        let LoggedCall { key, method, arguments, idempotency, .. } = *call;
        self.check_ready()?;
        if let Some(idempotency) = idempotency
            && let Some(cached) = self.earlier_reply(idempotency)?
        {
            return Ok(cached);
        }
        self.check_fuel()?;
        self.check_backlog(self.find_method(code, key, method, false, out)?)?;
        let request = TurnRequest { key, method, arguments, outcome: None, from_itself: false, depth: 0 };
        let cached = match self.run(code, request, true, out) {
            CachedReply::Reply(Err(error))
                if matches!(error.code(), ErrorCode::BadArguments | ErrorCode::Overloaded) =>
            {
                return Err(error);
            }
            cached => cached,
        };
        if let Some(idempotency) = idempotency {
            self.idempotency.record(idempotency, cached.clone());
        }
        Ok(cached)
    }

    fn earlier_reply(&self, idempotency: Idempotency) -> Result<Option<CachedReply>, Error> {
        match self.idempotency.look_up(idempotency)? {
            Some(CachedReply::Later(_)) if self.pending_replies.is_full() => {
                Err(too_many_waiters().maybe_applied(true))
            }
            cached => Ok(cached),
        }
    }

    /// Refuses a client's call if the entry has burnt too much fuel.
    pub(super) fn check_fuel(&self) -> Result<(), Error> {
        if self.fuel_burnt >= REFUSE_FUEL {
            return Err(Error::overloaded("the actors of this shard are burning too much fuel"));
        }
        Ok(())
    }

    /// Refuses a client's call if the method could add to a full backlog.
    pub(super) fn check_backlog(&self, method: &Method) -> Result<(), Error> {
        let limit = self.limits.backlog_bytes;
        let is_backed_up =
            self.backlog_bytes() >= limit || self.outbox.callback_bytes() >= limit * CALLBACKS_FACTOR;
        if method.takes_context && is_backed_up {
            return Err(Error::overloaded(
                "the actors of this shard have too many messages and effects under way",
            ));
        }
        Ok(())
    }

    /// Takes as many of another shard's messages as there is room for. Returns the reply to a
    /// [`Deliver`](momonga_model::shard_request::ShardOperation::Deliver).
    fn apply_messages(&mut self, code: &Code, batch: MessageBatch, out: &mut ApplyOutput) -> Bytes {
        let sender = batch.from.virtual_peer(batch.shard);
        if let Some(child) =
            batch.messages.iter().find_map(|(_, message)| self.moved(ShardKey::Actor(&message.to)))
        {
            return codec::encode(&(0_u64, child)).into();
        }
        if self.identity.format >= Format::SECOND && sender.service != self.identity.service.id {
            let Admission { is_known, is_news } = self.outbox.senders.admit(&batch.from);
            self.outbox.changed.extend(is_news.then_some(JobId::CheckSenders));
            if !is_known {
                return codec::encode(&0_u64).into();
            }
        }
        let mut taken = self.outbox.senders.received.get(&sender).copied().unwrap_or(0);
        // Shards with full backlogs could wait for each other in a ring. So a sender whose queue is at least as deep as
        // this shard's is let in further, and the deepest queue anywhere can always drain.
        let factor = if batch.deepest >= self.outbox.deepest() { HARD_STOP_FACTOR } else { HOLD_BACK_FACTOR };
        let (is_ready, fuel_limit) = (self.check_ready().is_ok(), quota::yield_after(self.fuel_burnt));
        for (number, message) in batch.messages {
            let is_full = self.backlog_bytes() >= self.limits.backlog_bytes * factor;
            if is_full || !is_ready || self.fuel_burnt >= fuel_limit {
                break;
            }
            if number <= taken && !momonga_base::planted("deliver-letters-twice") {
                continue;
            }
            taken = number;
            self.run_message(code, (&batch.from, batch.shard), message, out);
        }
        self.outbox.senders.received.insert(sender, taken);
        codec::encode(&taken).into()
    }

    /// Runs a message that has come from `shard` of `service`.
    fn run_message(
        &mut self,
        code: &Code,
        (service, shard): (&Arc<ServiceRecord>, u16),
        ActorMessage { to, body, depth }: ActorMessage,
        out: &mut ApplyOutput,
    ) {
        match body {
            MessageBody::Response { callback, reply, .. } => {
                self.run_callback(code, (to, callback), reply, depth, out)
            }
            MessageBody::Request { from, message, callback } => {
                let from_itself = service.id == self.identity.service.id && from == to;
                let request = TurnRequest::message(&to, &message, from_itself, depth);
                match callback {
                    None => self.run_unawaited(code, request, out),
                    Some(callback) => {
                        let caller =
                            Recipient::Actor { service: service.clone(), shard, key: from, callback };
                        self.run_awaited(code, request, caller, out);
                    }
                }
            }
        }
    }

    /// The service is being removed: fails all that wait for a reply, and calls off all jobs.
    fn close(&mut self, out: &mut ApplyOutput) -> CallResult {
        self.header.closed = true;
        let waiters = self.pending_replies.take_all(None);
        self.reply_to_all(
            waiters,
            &Err(Error::unknown_service(&self.identity.name).maybe_applied(true)),
            0,
            out,
        );
        let jobs: Vec<_> = self.job_ids().collect();
        self.outbox.changed.extend(jobs);
        let children = Some(&self.splits.children).filter(|children| !children.is_empty());
        CallResult::Done(Ok(children.map(codec::encode).unwrap_or_default().into()))
    }
}
