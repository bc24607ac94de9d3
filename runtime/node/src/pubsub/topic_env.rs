//! What the two sides of one topic work with.

use std::{sync::Arc, time::Duration};

use momonga_base::Contact;
use momonga_model::method::Reply;

use super::{
    action::{PubSubAction, PubSubEnv},
    forwarder,
};
use crate::{
    keys,
    request::{TopicSearch, Waiter},
    wire::topic::{MulticastBody, TopicMulticast, TopicRole},
};

/// What is held for those who lag, by one side of one topic.
pub const TOPIC_BYTES: usize = 8 << 20;

/// After a multicast has met a key that is gone.
pub const REPAIR_PAUSE: Duration = Duration::from_millis(20);

/// It is made for one step of one topic.
pub struct TopicEnv<'a, 'b> {
    pub env: &'a mut PubSubEnv<'b>,
    pub topic: &'a Arc<str>,
    pub settled: &'a mut Vec<(Waiter, Reply)>,

    pub has_joined: bool,
}

impl TopicEnv<'_, '_> {
    pub fn key(&self, role: TopicRole) -> momonga_overlay::KeyName {
        keys::topic(self.topic, role, self.env.me())
    }

    pub fn hold_key(&mut self, role: TopicRole, holds: bool) {
        self.env.hold_key(self.key(role), holds);
    }

    pub fn can_be_found(&self, role: TopicRole) -> bool {
        self.has_joined && self.env.network.overlay.successor(&self.key(role)).is_some()
    }

    pub fn search(&mut self, role: TopicRole, number: u64) {
        self.env.emit(PubSubAction::Search(TopicSearch { topic: self.topic.clone(), role, number }));
    }

    /// To all who are meant by the body, beginning with one of them. Returns the id that the receipt will have.
    pub fn multicast(&mut self, start: &Contact, body: MulticastBody) -> u64 {
        let span = keys::topic_span(self.topic, body.role(), &Default::default());
        let request_id = self.env.rng.u64(..);
        forwarder::send(
            self.env,
            start,
            TopicMulticast { topic: self.topic.clone(), span, request_id, body },
        );
        request_id
    }
}
