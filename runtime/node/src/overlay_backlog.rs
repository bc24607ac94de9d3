//! Holds the overlay's messages back until all other events of a batch have been handled.
//!
//! When a peer with thousands of replicas dies, repairing the overlay takes longer than electing their leaders. Each
//! round of those elections would otherwise wait behind a round of that repair.
//!
//! So other messages overtake the overlay's, even on the same lane. The simulator uses this too, in order to meet the
//! same orders of events as the server.

use std::collections::VecDeque;

use crate::{event::Event, wire::Message};

/// Messages beyond so many are handled, however long that takes.
const MAX_WAITING: usize = 1024;

#[derive(Default)]
pub struct OverlayBacklog(VecDeque<Event>);

impl OverlayBacklog {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Keeps the overlay's messages, and handles all other events.
    pub fn hold_back(&mut self, events: impl Iterator<Item = Event>, mut handle: impl FnMut(Event)) {
        for event in events {
            match event {
                Event::Message { message: Message::Overlay(_), .. } => self.0.push_back(event),
                other => handle(other),
            }
        }
    }

    /// Handles the oldest message, and more for as long as there is time.
    pub fn release(&mut self, mut has_time: impl FnMut() -> bool, mut handle: impl FnMut(Event)) {
        while let Some(event) = self.0.pop_front() {
            handle(event);
            if self.0.is_empty() || self.0.len() <= MAX_WAITING && !has_time() {
                return;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use momonga_base::{Contact, PeerId, codec};

    use super::*;

    fn message(sender: u64, is_overlay: bool) -> Event {
        let from =
            Contact { id: PeerId(sender), incarnation: 1, address: "".into(), zone: Default::default() };
        let message =
            if is_overlay { Message::Overlay(codec::decode(&[0, 0]).unwrap()) } else { Message::Recheck };
        Event::Message { from, program: momonga_model::program::Program::first_release().into(), message }
    }

    /// Returns the senders of what was handled.
    fn pass(
        backlog: &mut OverlayBacklog,
        events: impl IntoIterator<Item = Event>,
        has_time: bool,
    ) -> Vec<u64> {
        let mut senders = Vec::new();
        let mut handle = |event| match event {
            Event::Message { from, .. } => senders.push(from.id.0),
            _ => panic!("not a message"),
        };
        backlog.hold_back(events.into_iter(), &mut handle);
        backlog.release(|| has_time, handle);
        senders
    }

    #[test]
    fn the_overlay_comes_last_and_in_order() {
        let events = [message(1, true), message(2, false), message(3, true), message(4, false)];
        assert_eq!(pass(&mut OverlayBacklog::default(), events, true), [2, 4, 1, 3]);
    }

    #[test]
    fn without_time_each_batch_takes_one_and_later_batches_overtake_the_rest() {
        let mut backlog = OverlayBacklog::default();
        assert_eq!(pass(&mut backlog, [message(1, true), message(2, true)], false), [1]);
        assert_eq!(pass(&mut backlog, [message(3, false)], false), [3, 2]);
        assert!(backlog.is_empty());
    }

    #[test]
    fn the_backlog_is_bounded_even_without_time() {
        let events = (0..MAX_WAITING as u64 + 3).map(|sender| message(sender, true));
        assert_eq!(pass(&mut OverlayBacklog::default(), events, false), [0, 1, 2]);
    }
}
