//! Runs the handlers of topics, and holds replies back until a subscription is in force.

use std::sync::Arc;

use bytes::Bytes;
use momonga_model::code::Code;

use crate::{
    output::ApplyOutput,
    quota::{self, MAX_FIRINGS_PER_ENTRY},
    shard::{Shard, turn::TurnRequest},
    topics::HeldReply,
};

impl Shard {
    /// Holds a reply until the subscriptions to `topics` are in force, so that a caller who publishes after the reply
    /// is sure to be heard. Returns whether it is held.
    pub(super) fn hold_reply(&mut self, later: (&str, u64), mut topics: Vec<Arc<str>>, json: &Bytes) -> bool {
        topics.retain(|topic| self.topics.is_pending(topic));
        let is_held = !topics.is_empty();
        if is_held {
            self.topics.hold(HeldReply { later: (later.0.to_owned(), later.1), json: json.clone(), topics });
        }
        is_held
    }

    pub(super) fn release_replies(&mut self, out: &mut ApplyOutput) {
        for HeldReply { later, json, .. } in self.topics.take_released() {
            let waiters = self.pending_replies.take(&later);
            self.reply_to_all(waiters, &Ok(json), 0, out);
        }
    }

    pub(super) fn notify_subscribers(&mut self, code: &Code, out: &mut ApplyOutput) {
        let fuel_limit = quota::yield_after(self.fuel_burnt);
        for _ in 0..MAX_FIRINGS_PER_ENTRY {
            let may_run = self.has_room_to_act() && self.fuel_burnt < fuel_limit;
            let Some((key, handler, notice)) = may_run.then(|| self.topics.next_notice()).flatten() else {
                return;
            };
            let request = TurnRequest {
                outcome: Some(notice.into_reply().map_err(|gap| self.for_actor(gap))),
                ..TurnRequest::message(&key, &handler, true, 0)
            };
            self.run_unawaited(code, request, out);
        }
    }
}
