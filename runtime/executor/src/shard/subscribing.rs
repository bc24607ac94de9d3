//! What becomes of subscriptions, in the order of the log.

use std::{collections::BTreeSet, sync::Arc};

use bytes::Bytes;
use momonga_model::{Error, action::ActorAction, code::Code, error::ErrorExt, turn::Turn};

use crate::{
    ApplyOutput,
    settings::ExecutorSettings,
    shard::{
        CALLBACKS_FACTOR, MAX_FIRINGS_PER_ENTRY, Shard,
        rations::{REFUSE_FUEL, YIELD_FUEL},
        turn::Cause,
    },
    topics::{Held, Topics},
};

const MAX_SUBSCRIBED_TOPICS: usize = 4096;

impl Shard {
    /// So that a caller who publishes after the reply is sure to be heard.
    /// Returns whether the reply is held.
    pub(super) fn hold_reply(&mut self, later: (&str, u64), mut topics: Vec<Arc<str>>, json: &Bytes) -> bool {
        topics.retain(|topic| self.topics.is_pending(topic));
        let is_held = !topics.is_empty();
        if is_held {
            self.topics.hold(Held { later: (later.0.to_owned(), later.1), json: json.clone(), topics });
        }
        is_held
    }

    pub(super) fn release_replies(&mut self, out: &mut ApplyOutput) {
        for Held { later, json, .. } in self.topics.take_released() {
            let waiters = self.laters.take(&later);
            self.settle(waiters, &Ok(json), 0, out);
        }
    }

    pub(super) fn tell_subscribers(&mut self, code: &Code, out: &mut ApplyOutput) {
        let most_burnt = REFUSE_FUEL.min(self.burnt + YIELD_FUEL);
        for _ in 0..MAX_FIRINGS_PER_ENTRY {
            let may_tell = self.has_room_to_act() && self.burnt < most_burnt;
            let Some((key, handler, notice)) = may_tell.then(|| self.topics.next_notice()).flatten() else {
                return;
            };
            let cause =
                Cause { outcome: Some(notice.into_reply()), ..Cause::message(&key, &handler, true, 0) };
            self.run_unheard(code, cause, out);
        }
    }
}

pub(super) fn check_actions(turn: &Turn, topics: &Topics, settings: &ExecutorSettings) -> Result<(), Error> {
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
