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
    answers::{Kept, Seen},
    laters::Recipient,
    shard::{
        CALLBACKS_FACTOR, HARD_STOP_FACTOR, HOLD_BACK_FACTOR, Shard,
        rations::{REFUSE_FUEL, YIELD_FUEL},
        turn,
        turn::Cause,
    },
};

impl Shard {
    pub(super) fn take_change_once(
        &mut self,
        (caller, number): (CallerId, u64),
        since: u64,
        change: &ShardChange,
        out: &mut ApplyOutput,
    ) -> Result<Option<CallResult>, Halt> {
        Ok(match self.answers.look_up(caller, number, since) {
            Seen::Finished | Seen::Run(Kept::Later(_)) => None,
            Seen::Forgotten => Some(CallResult::Forgotten),
            Seen::Run(Kept::Reply(reply)) => Some(CallResult::Done(reply)),
            Seen::Never => {
                let reply = self.take_change(change, out)?;
                self.answers.record(caller, number, Kept::Reply(reply.clone()));
                Some(CallResult::Done(reply))
            }
        })
    }

    /// Runs a client's call unless it has run before. `None` if there is nothing to answer yet.
    pub(super) fn take_call(
        &mut self,
        code: &Code,
        position: u64,
        asker: (CallerId, AttemptId),
        since: u64,
        call: &LoggedCall,
        out: &mut ApplyOutput,
    ) -> Option<CallResult> {
        let (caller, number, since) = match call.origin {
            None => (asker.0, asker.1.call, since),
            Some(origin) if origin.service != self.place.service.id => {
                return Some(CallResult::Done(Err(Error::unknown_service(&self.place.name))));
            }
            Some(origin) => {
                self.answers.visit(origin.client, origin.finished, position);
                (origin.client, origin.call, origin.since)
            }
        };
        let (key, idempotency_key) = (call.key, call.idempotency.map(|it| it.key));
        let kept = match self.answers.look_up(caller, number, since) {
            Seen::Finished => return None,
            Seen::Forgotten => return Some(CallResult::Forgotten),
            Seen::Never if self.head.closed => return Some(CallResult::Closed),
            Seen::Run(kept) => kept,
            Seen::Never => {
                let kept = self.run_keyed(code, call, out).unwrap_or_else(|error| Kept::Reply(Err(error)));
                self.answers.record(caller, number, kept.clone());
                kept
            }
        };
        match kept {
            Kept::Reply(reply) => Some(CallResult::Done(reply)),
            Kept::Later(later) => {
                self.laters.add(
                    (key.to_owned(), later),
                    self.keyed.age,
                    Recipient::Call { call: (caller, number), asker, idempotency_key },
                );
                None
            }
        }
    }

    /// Fails with the errors that leave an idempotency key free for another try.
    fn run_keyed(&mut self, code: &Code, call: &LoggedCall, out: &mut ApplyOutput) -> Result<Kept, Error> {
        let LoggedCall { key, method, arguments, idempotency, .. } = *call;
        self.check_ready()?;
        if let Some(kept) =
            idempotency.map(|idempotency| self.keyed.look_up(idempotency)).transpose()?.flatten()
        {
            let must_wait = matches!(kept, Kept::Later(_));
            return if must_wait && self.laters.is_full() {
                Err(turn::too_many_waiters().maybe_applied(true))
            } else {
                Ok(kept)
            };
        }
        let (backlog, limit) = (self.backlog_bytes(), self.settings.limits.backlog_bytes);
        let is_backed_up = backlog >= limit || self.post.callback_bytes() >= limit * CALLBACKS_FACTOR;
        if self.burnt >= REFUSE_FUEL {
            return Err(Error::overloaded("the actors of this shard are burning too much fuel"));
        }
        if code.method(method, false)?.takes_context && is_backed_up {
            return Err(Error::overloaded(
                "the actors of this shard have too many messages and effects under way",
            ));
        }
        let kept = match self.run(
            code,
            Cause { key, method, arguments, outcome: None, from_itself: false, depth: 0 },
            true,
            out,
        ) {
            Kept::Reply(Err(error))
                if matches!(error.code(), ErrorCode::BadArguments | ErrorCode::Overloaded) =>
            {
                return Err(error);
            }
            kept => kept,
        };
        if let Some(idempotency) = idempotency {
            self.keyed.record(idempotency, kept.clone());
        }
        Ok(kept)
    }

    /// Returns the encoded number of the last letter that has been taken from the sender.
    pub(super) fn take_parcel(&mut self, code: &Code, parcel: MessageBatch, out: &mut ApplyOutput) -> Bytes {
        let sender = parcel.from.virtual_peer(parcel.shard);
        let mut taken = self.post.received.get(&sender).copied().unwrap_or(0);
        // The deepest channel anywhere is never held back, so full backlogs cannot block each other in a ring.
        let factor = if parcel.deepest >= self.post.deepest() { HARD_STOP_FACTOR } else { HOLD_BACK_FACTOR };
        // Timers come first in an entry, and must not be able to shut out all letters.
        let (is_ready, most_burnt) = (self.check_ready().is_ok(), REFUSE_FUEL.min(self.burnt + YIELD_FUEL));
        for (number, letter) in parcel.messages {
            let is_full = self.backlog_bytes() >= self.settings.limits.backlog_bytes * factor;
            if is_full || !is_ready || self.burnt >= most_burnt {
                break;
            }
            if number <= taken && !momonga_base::planted("deliver-letters-twice") {
                continue;
            }
            taken = number;
            match letter.body {
                MessageBody::Response { callback, reply, .. } => {
                    self.call_back(code, (letter.to, callback), reply, letter.depth, out)
                }
                MessageBody::Request { from, message, callback } => {
                    let from_itself = sender.service == self.place.service.id && from == letter.to;
                    let cause = Cause::message(&letter.to, &message, from_itself, letter.depth);
                    match callback {
                        None => self.run_unheard(code, cause, out),
                        Some(callback) => {
                            let caller = Recipient::Actor {
                                service: parcel.from.clone(),
                                shard: parcel.shard,
                                key: from,
                                callback,
                            };
                            self.run_for(code, cause, caller, out);
                        }
                    }
                }
            }
        }
        self.post.received.insert(sender, taken);
        codec::encode(&taken).into()
    }
}
