//! Holds the overlay's messages back until all other events of a batch have been handled.
//!
//! When a peer with thousands of replicas dies, mending the overlay takes longer than electing their
//! leaders. Each round of those elections would otherwise wait behind a round of mending.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use momonga_node::{Event, Message};

/// The time that the overlay gets after each batch of other events.
const TIME_SLICE: Duration = Duration::from_millis(2);
/// Messages beyond so many are handled, however long that takes.
const MAX_WAITING: usize = 1024;

#[derive(Default)]
pub(super) struct OverlayBacklog(VecDeque<Event>);

impl OverlayBacklog {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The overlay's messages keep their order among themselves.
    pub fn pass(&mut self, events: impl Iterator<Item = Event>, mut handle: impl FnMut(Event)) {
        for event in events {
            match event {
                Event::Message { message: Message::Overlay(_), .. } => self.0.push_back(event),
                other => handle(other),
            }
        }
        let began = Instant::now();
        while let Some(event) = self.0.pop_front() {
            handle(event);
            if self.0.len() <= MAX_WAITING && began.elapsed() > TIME_SLICE {
                return;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use momonga_base::{Contact, PeerId, codec};

    use super::*;

    #[test]
    fn the_overlay_comes_last_and_in_order() {
        let from =
            |id| Contact { id: PeerId(id), incarnation: 1, address: "".into(), zone: Default::default() };
        let overlay = || Message::Overlay(codec::decode(&[0, 0]).unwrap());
        let messages = [(1, overlay()), (2, Message::Recheck), (3, overlay()), (4, Message::Recheck)];
        let mut events = messages.into_iter().map(|(id, message)| Event::Message { from: from(id), message });
        let (mut backlog, mut senders) = (OverlayBacklog::default(), Vec::new());
        // However slow the machine, each pass takes at least one.
        for _ in 0..2 {
            backlog.pass(&mut events, |event| {
                if let Event::Message { from, .. } = event {
                    senders.push(from.id.0);
                }
            });
        }
        assert_eq!(senders, [2, 4, 1, 3]);
    }
}
