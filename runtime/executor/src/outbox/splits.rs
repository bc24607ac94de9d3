//! What becomes of the outbox when its own shard is split, or one that it sends to.

use std::{collections::VecDeque, sync::Arc};

use momonga_base::VirtualPeerId;
use momonga_model::{
    job::JobId,
    messaging::MessageBody,
    shard_map::{ChildShard, ShardKey, ShardMap},
};

use crate::outbox::Outbox;

impl Outbox {
    /// For the child of `parent`.
    pub fn descend_from(&mut self, parent: u16, last_number: u64) {
        self.last_number = last_number;
        self.ancestors.push((last_number, parent));
    }

    /// Drops what other actors have under way. The channels stay whole, since their receivers count on unbroken numbers.
    pub fn keep_senders(&mut self, is_own: impl Fn(&str) -> bool, is_parent: bool) {
        let effects = self.effects.iter().filter(|(_, effect)| !is_own(&effect.key));
        Vec::from_iter(effects.map(|(id, _)| *id)).into_iter().for_each(|id| _ = self.take_effect(id));
        let callbacks = Vec::from_iter(self.callbacks.keys().filter(|(key, _)| !is_own(key)).cloned());
        callbacks.iter().for_each(|id| _ = self.take_callback(id));

        self.unbound.retain(|name, queue| {
            queue.messages.retain(|(number, message)| {
                let stays = match &message.body {
                    MessageBody::Request { from, .. } => is_own(from),
                    MessageBody::Response { .. } => {
                        self.responders.get(number).map_or(is_parent, |key| is_own(key))
                    }
                };
                self.backlog_bytes -= if stays { 0 } else { message.weight(self.format) };
                stays
            });
            self.changed.insert(JobId::Bind(name.clone()));
            !queue.messages.is_empty()
        });
        self.responders.retain(|_, key| is_own(key));
    }

    pub fn handle_rerouted(&mut self, to: VirtualPeerId, child: &Arc<ChildShard>, clock: u64) {
        if let Some((service, _)) = self.channels.get(&to) {
            self.reroute(&ShardMap { service: service.clone(), children: vec![child.clone()].into() }, clock);
            self.changed.insert(JobId::Deliver(to));
        }
    }

    /// Learns of children, and moves the messages for them to their channels. Those keep their numbers, since a child
    /// begins with what its parent had taken.
    pub fn reroute(&mut self, news: &ShardMap, clock: u64) {
        let (children, used) = self.children.entry(news.id).or_default();
        *used = clock;
        if !children.add(news.children.iter()) {
            return;
        }
        let (map, mut moved) = (self.map_of(&news.service), Vec::new());
        for (to, (_, queue)) in self.channels.range_mut(VirtualPeerId::all_of(news.id)) {
            let (stay, go): (VecDeque<_>, VecDeque<_>) =
                queue.messages.drain(..).partition(|(_, it)| map.owner(ShardKey::Actor(&it.to)) == to.shard);
            self.changed.extend((!go.is_empty()).then_some(JobId::Deliver(*to)));
            queue.messages = stay;
            moved.extend(go);
        }
        self.channels.retain(|_, (_, queue)| !queue.messages.is_empty());
        // A child that was unknown has had no channel, so these come in order.
        moved.sort_by_key(|(number, _)| *number);
        for (number, message) in moved {
            let to = map.virtual_peer(map.owner(ShardKey::Actor(&message.to)));
            self.channels
                .entry(to)
                .or_insert_with(|| (map.service.clone(), Default::default()))
                .1
                .push(number, message);
            self.changed.insert(JobId::Deliver(to));
        }
    }
}
