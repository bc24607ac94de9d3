//! What becomes of subscriptions, in the order of the log.

use std::{collections::BTreeSet, sync::Arc};

use bytes::Bytes;
use momonga_model::{Error, action::ActorAction, code::Code, error::ErrorExt, turn::Turn};

use crate::{
    ApplyOutput,
    settings::ExecutorSettings,
    shard::{
        CALLBACKS_FACTOR, MAX_FIRINGS_PER_ENTRY, Shard,
        quota::{REFUSE_FUEL, YIELD_FUEL},
        turn::TurnRequest,
    },
    topics::{HeldReply, TopicTable},
};

const MAX_SUBSCRIBED_TOPICS: usize = 4096;

impl Shard {
    /// So that a caller who publishes after the reply is sure to be heard.
    /// Returns whether the reply is held.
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
        let fuel_limit = REFUSE_FUEL.min(self.fuel_burnt + YIELD_FUEL);
        for _ in 0..MAX_FIRINGS_PER_ENTRY {
            let may_tell = self.has_room_to_act() && self.fuel_burnt < fuel_limit;
            let Some((key, handler, notice)) = may_tell.then(|| self.topics.next_notice()).flatten() else {
                return;
            };
            let cause = TurnRequest {
                outcome: Some(notice.into_reply()),
                ..TurnRequest::message(&key, &handler, true, 0)
            };
            self.run_unawaited(code, cause, out);
        }
    }
}

pub(super) fn check_actions(
    turn: &Turn,
    topics: &TopicTable,
    settings: &ExecutorSettings,
) -> Result<(), Error> {
    let (mut bytes, mut new) = (0, BTreeSet::new());
    for action in &turn.actions {
        if let ActorAction::Subscribe { topic, .. } = action {
            bytes += action.weight() + turn.key.len();
            new.extend((!topics.is_subscribed(topic)).then_some(topic));
        }
    }
    let is_over = || {
        topics.subscribed_topics() + new.len() > MAX_SUBSCRIBED_TOPICS
            || topics.handler_bytes() + bytes > settings.limits.backlog_bytes * CALLBACKS_FACTOR
    };
    if bytes > 0 && is_over() {
        let detail = "the actors of this shard have too many subscriptions; end some, or use more shards";
        return Err(Error::new(momonga_model::ErrorCode::TooLarge, detail));
    }
    Ok(())
}
