//! What one simulated peer sends to another.

use std::{sync::Arc, time::Duration};

use momonga_base::{Contact, Format, PeerId, Time, codec};
use momonga_model::program::Program;
use momonga_node::{Event, Lane, Message};

use crate::simulator::{
    formats,
    links::{LinkId, SendOutcome},
    world::{Fidelity, InFlight, World, WorldEvent},
};

fn is_keepalive(message: &Message) -> bool {
    matches!(message, Message::Heartbeat(..)) || matches!(message, Message::Overlay(it) if it.is_keepalive())
}

fn could_serve_a_group(message: &Message) -> bool {
    matches!(message, Message::Requests(..) | Message::Answers(_))
        || matches!(message, Message::Overlay(it) if it.concerns_a_path())
}

impl World {
    pub fn reset_links(&mut self, matches: impl Fn(LinkId) -> bool) {
        for (from, to, _) in self.links.reset(matches) {
            self.report_link_down(from, self.machines[to].id);
        }
    }

    /// Breaks the machine's outbound links, so that the next ones tell of its new format.
    pub(super) fn relink(&mut self, index: usize, program: Arc<Program>) {
        self.machines[index].process.as_mut().unwrap().program = program;
        for (_, to, _) in self.links.reset(|(from, ..)| from == index) {
            let dropped = WorldEvent::Event(Event::Dropped(self.machines[to].id));
            self.schedule_soon(self.links.mean_delay, index, dropped);
        }
    }

    pub(super) fn send(&mut self, index: usize, to: &Contact, lane: Lane, message: Message) {
        if !matches!(message, Message::Heartbeat(..) | Message::Overlay(_)) {
            tracing::trace!(to = %to.id, ?message);
            self.observer.see_message(self.machines[index].id, to.id, &message);
            if self.program_of(index).folder == Format::FIRST && formats::is_later_message(&message) {
                let id = self.machines[index].id;
                self.observer.fail(format!("{id} sends this before its upgrade: {message:?}"));
            }
        }
        self.observer.group_messages += u64::from(could_serve_a_group(&message));
        self.observer.summary_messages +=
            u64::from(matches!(&message, Message::Overlay(it) if it.concerns_a_summary()));
        self.machines[index].messages_sent += 1;
        let bytes = (!self.is_fast() || self.weighs_messages).then(|| self.encode(index, &message));
        let listens = |it: &usize| {
            self.machines[*it].process.is_some()
                && (self.is_fast() || self.machines[*it].address == *to.address)
        };
        let Some(target) = self.indices.get(&to.id).and_then(|with_id| with_id.iter().copied().find(listens))
        else {
            // Nobody answers at the address. A refusal comes back only some of the time.
            if self.are_refusals_sent && self.rng.u8(..4) == 0 {
                self.report_link_down(index, to.id);
            } else {
                self.report_loss(index, to.id);
            }
            return;
        };
        if !self.can_link(index, target) {
            self.observer.mark("an old program was refused a link");
            return self.report_link_down(index, to.id);
        }
        if let Fidelity::Coarse(_) = self.fidelity {
            return self.send_coarsely(index, target, message);
        }
        let [sender, receiver] = [index, target].map(|index| self.machines[index].process.as_ref().unwrap());
        let (link, from) = ((index, target, lane), sender.node.contact().clone());
        let program = sender.program.clone();
        match self.links.send(self.now, &mut self.rng, link, (sender.number, receiver.number)) {
            SendOutcome::Arrives { at, .. } if self.is_fast() && is_keepalive(&message) => {
                self.machines[target]
                    .process
                    .as_mut()
                    .unwrap()
                    .deferred
                    .push((at, Event::Message { from, program, message }));
            }
            SendOutcome::Arrives { at, connection } => {
                let message = bytes.map_or_else(|| InFlight::Plain(message.into()), InFlight::Encoded);
                self.schedule(at, target, WorldEvent::Arrival { link, connection, from, program, message });
            }
            SendOutcome::Lost => self.report_loss(index, to.id),
            SendOutcome::Broken => self.report_link_down(index, to.id),
        }
    }

    pub(super) fn receive(&mut self, index: usize, from: Contact, program: Arc<Program>, sent: InFlight) {
        if program.folder > self.program_of(index).speaks {
            self.observer
                .fail(format!("an upgraded peer has reached the old program of {}", self.machines[index].id));
        }
        let message = match sent {
            InFlight::Plain(message) => Ok(*message),
            InFlight::Encoded(mut bytes) => {
                self.tamper.into_iter().for_each(|tamper| tamper(&mut bytes, &mut self.rng));
                codec::decode(&bytes)
            }
        };
        match message {
            Ok(message) => self.enqueue_at_once(index, Event::Message { from, program, message }),
            Err(cause) => self.observer.fail(format!("a message cannot be read: {cause}")),
        }
    }

    pub(super) fn notify_superseded(&mut self, index: usize, address: &str, later: Contact) {
        if let Some(other) = self.reach(index, address) {
            self.schedule_soon(self.links.mean_delay * 4, other, WorldEvent::Event(Event::Superseded(later)));
        }
    }

    pub(super) fn greet(&mut self, index: usize, address: &str) {
        if let Some(process) =
            self.reach(index, address).and_then(|other| self.machines[other].process.as_ref())
        {
            let met = WorldEvent::Event(Event::Met(process.node.contact().clone()));
            self.schedule_soon(self.links.mean_delay * 4, index, met);
        }
    }

    /// All that a peer sends at one time takes equally long, so no link needs a record to keep its order.
    fn send_coarsely(&mut self, index: usize, target: usize, message: Message) {
        let sender = self.machines[index].process.as_mut().unwrap();
        if sender.last_sent.0 < self.now {
            sender.last_sent = (self.now, sender.last_sent.1.max(self.now + self.links.delay(&mut self.rng)));
        }
        let (at, from) = (sender.last_sent.1, sender.node.contact().clone());
        let program = sender.program.clone();
        self.machines[target]
            .process
            .as_mut()
            .unwrap()
            .deferred
            .push((at, Event::Message { from, program, message }));
    }

    fn encode(&mut self, index: usize, message: &Message) -> Vec<u8> {
        let bytes = codec::encode(message);
        self.machines[index].bytes_sent += bytes.len() as u64;
        self.observer.trace.update(&(self.now - Time::ZERO).as_micros().to_le_bytes());
        self.observer.trace.update(&bytes);
        bytes
    }

    fn reach(&self, index: usize, address: &str) -> Option<usize> {
        let other = *self.listeners.get(address)?;
        (!self.links.cut.contains(&(index, other)) && self.can_link(index, other)).then_some(other)
    }

    fn program_of(&self, index: usize) -> &Program {
        &self.machines[index].process.as_ref().unwrap().program
    }

    fn can_link(&self, index: usize, other: usize) -> bool {
        self.program_of(index).can_link_with(self.program_of(other))
    }

    /// A real link finds out too, but it may take a while.
    fn report_loss(&mut self, index: usize, peer: PeerId) {
        self.schedule_soon(Duration::from_millis(200), index, WorldEvent::Event(Event::Dropped(peer)));
    }

    fn report_link_down(&mut self, index: usize, peer: PeerId) {
        self.schedule_soon(self.links.mean_delay, index, WorldEvent::Event(Event::LinkDown(peer)));
    }
}
