//! Takes in the calls, letters and changes of a log entry, each only once.

use bytes::Bytes;
use momonga_base::codec;
use momonga_model::{
    Error, ErrorCode,
    call::CallerId,
    change::ShardChange,
    code::Code,
    entry::LoggedCall,
    error::ErrorExt,
    messaging::{MessageBatch, MessageBody},
    shard_request::{AttemptId, CallResult},
};

use crate::{
    ApplyOutput, Halt,
    pending_replies::Recipient,
    sessions::{CachedReply, SessionLookup},
    shard::{
        CALLBACKS_FACTOR, HARD_STOP_FACTOR, HOLD_BACK_FACTOR, Shard,
        quota::{REFUSE_FUEL, YIELD_FUEL},
        turn,
        turn::TurnRequest,
    },
};

impl Shard {
    pub(super) fn apply_change_once(
        &mut self,
        (caller, number): (CallerId, u64),
        since: u64,
        change: &ShardChange,
        out: &mut ApplyOutput,
    ) -> Result<Option<CallResult>, Halt> {
        Ok(match self.sessions.look_up(caller, number, since) {
            SessionLookup::Finished | SessionLookup::Run(CachedReply::Later(_)) => None,
            SessionLookup::Forgotten => Some(CallResult::Forgotten),
            SessionLookup::Run(CachedReply::Reply(reply)) => Some(CallResult::Done(reply)),
            SessionLookup::Never => {
                let reply = self.apply_change(change, out)?;
                self.sessions.record(caller, number, CachedReply::Reply(reply.clone()));
                Some(CallResult::Done(reply))
            }
        })
    }

    /// Runs a client's call unless it has run before. `None` if there is nothing to answer yet.
    pub(super) fn apply_call(
        &mut self,
        code: &Code,
        position: u64,
        latest_attempt: (CallerId, AttemptId),
        since: u64,
        call: &LoggedCall,
        out: &mut ApplyOutput,
    ) -> Option<CallResult> {
        let (caller, number, since) = match call.origin {
            None => (latest_attempt.0, latest_attempt.1.call, since),
            Some(origin) if origin.service != self.identity.service.id => {
                return Some(CallResult::Done(Err(Error::unknown_service(&self.identity.name))));
            }
            Some(origin) => {
                self.sessions.visit(origin.client, origin.finished, position);
                (origin.client, origin.call, origin.since)
            }
        };
        let (key, idempotency_key) = (call.key, call.idempotency.map(|it| it.key));
        let reply = match self.sessions.look_up(caller, number, since) {
            SessionLookup::Finished => return None,
            SessionLookup::Forgotten => return Some(CallResult::Forgotten),
            SessionLookup::Never if self.header.closed => return Some(CallResult::Closed),
            SessionLookup::Run(reply) => reply,
            SessionLookup::Never => {
                let reply = self
                    .run_idempotently(code, call, out)
                    .unwrap_or_else(|error| CachedReply::Reply(Err(error)));
                self.sessions.record(caller, number, reply.clone());
                reply
            }
        };
        match reply {
            CachedReply::Reply(reply) => Some(CallResult::Done(reply)),
            CachedReply::Later(later) => {
                self.pending_replies.add(
                    (key.to_owned(), later),
                    self.idempotency.age,
                    Recipient::Call { call: (caller, number), latest_attempt, idempotency_key },
                );
                None
            }
        }
    }

    /// Fails with the errors that leave an idempotency key free for another try.
    fn run_idempotently(
        &mut self,
        code: &Code,
        call: &LoggedCall,
        out: &mut ApplyOutput,
    ) -> Result<CachedReply, Error> {
        let LoggedCall { key, method, arguments, idempotency, .. } = *call;
        self.check_ready()?;
        if let Some(reply) =
            idempotency.map(|idempotency| self.idempotency.look_up(idempotency)).transpose()?.flatten()
        {
            let must_wait = matches!(reply, CachedReply::Later(_));
            return if must_wait && self.pending_replies.is_full() {
                Err(turn::too_many_waiters().maybe_applied(true))
            } else {
                Ok(reply)
            };
        }
        let (backlog, limit) = (self.backlog_bytes(), self.settings.limits.backlog_bytes);
        let is_backed_up = backlog >= limit || self.outbox.callback_bytes() >= limit * CALLBACKS_FACTOR;
        if self.fuel_burnt >= REFUSE_FUEL {
            return Err(Error::overloaded("the actors of this shard are burning too much fuel"));
        }
        if code.method(method, false)?.takes_context && is_backed_up {
            return Err(Error::overloaded(
                "the actors of this shard have too many messages and effects under way",
            ));
        }
        let reply = match self.run(
            code,
            TurnRequest { key, method, arguments, outcome: None, from_itself: false, depth: 0 },
            true,
            out,
        ) {
            CachedReply::Reply(Err(error))
                if matches!(error.code(), ErrorCode::BadArguments | ErrorCode::Overloaded) =>
            {
                return Err(error);
            }
            reply => reply,
        };
        if let Some(idempotency) = idempotency {
            self.idempotency.record(idempotency, reply.clone());
        }
        Ok(reply)
    }

    /// Returns the encoded number of the last letter that has been taken from the sender.
    pub(super) fn apply_messages(
        &mut self,
        code: &Code,
        batch: MessageBatch,
        out: &mut ApplyOutput,
    ) -> Bytes {
        let sender = batch.from.virtual_peer(batch.shard);
        let mut taken = self.outbox.received.get(&sender).copied().unwrap_or(0);
        // The deepest channel anywhere is never held back, so full backlogs cannot block each other in a ring.
        let factor = if batch.deepest >= self.outbox.deepest() { HARD_STOP_FACTOR } else { HOLD_BACK_FACTOR };
        // Timers come first in an entry, and must not be able to shut out all letters.
        let (is_ready, fuel_limit) =
            (self.check_ready().is_ok(), REFUSE_FUEL.min(self.fuel_burnt + YIELD_FUEL));
        for (number, incoming) in batch.messages {
            let is_full = self.backlog_bytes() >= self.settings.limits.backlog_bytes * factor;
            if is_full || !is_ready || self.fuel_burnt >= fuel_limit {
                break;
            }
            if number <= taken && !momonga_base::planted("deliver-letters-twice") {
                continue;
            }
            taken = number;
            match incoming.body {
                MessageBody::Response { callback, reply, .. } => {
                    self.run_callback(code, (incoming.to, callback), reply, incoming.depth, out)
                }
                MessageBody::Request { from, message, callback } => {
                    let from_itself = sender.service == self.identity.service.id && from == incoming.to;
                    let cause = TurnRequest::message(&incoming.to, &message, from_itself, incoming.depth);
                    match callback {
                        None => self.run_unawaited(code, cause, out),
                        Some(callback) => {
                            let caller = Recipient::Actor {
                                service: batch.from.clone(),
                                shard: batch.shard,
                                key: from,
                                callback,
                            };
                            self.run_awaited(code, cause, caller, out);
                        }
                    }
                }
            }
        }
        self.outbox.received.insert(sender, taken);
        codec::encode(&taken).into()
    }
}
