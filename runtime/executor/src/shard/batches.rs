//! Runs the calls of a [batch](momonga_model::batch), each as if it had come alone.

use momonga_model::{
    Error,
    batch::{BatchOrigin, BatchedCall, Calls, ResultWriter},
    call::CallerId,
    code::Code,
    error::ErrorExt,
    limits::MAX_FUEL,
    method::Reply,
    shard_map::{ShardKey, ShardRange},
    shard_request::AttemptId,
    weight::{MAX_BATCH_BYTES, stored_weight},
};

use crate::{
    actors::PREFETCHED_CALLS,
    output::ApplyOutput,
    shard::{
        Shard,
        commands::{CallIdentity, CallOutcome},
    },
};

/// No router gives this number to a call. So a later reply is only cached, until the call comes again by itself.
const NO_ATTEMPT: AttemptId = AttemptId { call: 0, count: 0 };
/// Small calls can have large replies, which stay in their sessions. Beyond this, the batches of an entry run no more.
const MAX_ENTRY_REPLY_BYTES: usize = 16 << 20;

impl Shard {
    /// It stops once the replies are large.
    pub(super) fn apply_batch(
        &mut self,
        code: &Code,
        router: CallerId,
        (origin, calls): (BatchOrigin, &[u8]),
        out: &mut ApplyOutput,
    ) -> Reply {
        if origin.service != self.identity.service.id {
            return Err(Error::unknown_service(&self.identity.name));
        }
        self.sessions.visit(origin.client, origin.finished, self.position);
        let (owns, mut results) = (self.range_check(), ResultWriter::default());
        let (mut calls, format) = (Calls(calls), self.identity.format);
        let most_bytes = MAX_ENTRY_REPLY_BYTES.min(self.batch_reply_bytes + MAX_BATCH_BYTES);
        while let Some(calls) = self.prefetch_next(&mut calls) {
            out.traces.reserve(calls.len());
            for call in calls {
                if self.batch_reply_bytes >= most_bytes {
                    return Ok(results.finish());
                }
                if !owns(call.key) {
                    results.skipped();
                    continue;
                }
                let (id, since) = ((origin.client, call.number), origin.since);
                let identity = CallIdentity { id, since, latest_attempt: (router, NO_ATTEMPT) };
                let pass_on = |reply: &Reply| {
                    results.done(reply);
                    stored_weight(format, reply)
                };
                match self.run_once(code, identity, &call.into(), out, pass_on) {
                    CallOutcome::Replied(bytes) => self.batch_reply_bytes += bytes,
                    CallOutcome::RepliesLater | CallOutcome::Finished => results.ran(),
                    CallOutcome::Forgotten | CallOutcome::Closed => results.skipped(),
                }
            }
        }
        Ok(results.finish())
    }

    /// It stops once the replies are large, or `fuel` has been burnt. Each call may burn as much as one that is alone.
    pub(super) fn read_batch(
        &mut self,
        code: &Code,
        calls: &[u8],
        unix_millis: u64,
        fuel: &mut u64,
    ) -> Reply {
        let (owns, mut results) = (self.range_check(), ResultWriter::default());
        let mut calls = Calls(calls);
        while let Some(calls) = self.prefetch_next(&mut calls) {
            for BatchedCall { key, method, arguments, .. } in calls {
                if results.is_full() || *fuel == 0 {
                    return Ok(results.finish());
                }
                let mut left = MAX_FUEL;
                let reply =
                    owns(key).then(|| self.read_call(code, (key, method, arguments), unix_millis, &mut left));
                *fuel = fuel.saturating_sub(MAX_FUEL - left);
                match reply.flatten() {
                    Some(reply) => results.done(&reply),
                    None => results.skipped(),
                }
            }
        }
        Ok(results.finish())
    }

    /// No router has looked at the keys behind a batch's first, so any may belong to another shard.
    fn range_check(&self) -> impl Fn(&str) -> bool + use<> {
        let service = self.identity.service.clone();
        let is_only_shard = service.original_shards() == 1 && self.splits.children.is_empty();
        let range: Option<ShardRange> = (!is_only_shard).then(|| self.own_map().range(self.identity.shard));
        move |key| {
            range.as_ref().is_none_or(|range| range.contains(&service, ShardKey::Actor(key)))
                || momonga_base::planted("run-all-keys-of-a-batch")
        }
    }

    fn prefetch_next<'a>(&self, calls: &mut Calls<'a>) -> Option<Vec<BatchedCall<'a>>> {
        let mut next = Vec::with_capacity(PREFETCHED_CALLS.min(calls.0.len() / 16));
        next.extend(calls.take(PREFETCHED_CALLS));
        self.prefetch(next.iter().map(|call| call.key));
        self.idempotency.prefetch(next.iter().filter_map(BatchedCall::digests));
        Some(next).filter(|next| !next.is_empty())
    }
}
