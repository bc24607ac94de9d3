//! A publisher's numbered messages, kept until all subscribers have them.

use std::collections::VecDeque;

use momonga_model::{topic, topic::Publication};

use crate::wire::topic::{StreamBatch, StreamPosition};

#[derive(Default)]
pub struct SendWindow {
    id: u64,
    /// The messages from the number `floor` on. Those from `unsent` on have never been sent.
    window: VecDeque<Publication>,
    bytes: usize,
    floor: u64,
    unsent: u64,
    /// Another message takes that back.
    pub has_ended: bool,
}

impl SendWindow {
    pub fn new(id: u64) -> Self {
        Self { id, ..Self::default() }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn floor(&self) -> u64 {
        self.floor
    }

    pub fn unsent(&self) -> u64 {
        self.unsent
    }

    pub fn end(&self) -> u64 {
        self.floor + self.window.len() as u64
    }

    pub fn mark(&self, number: u64) -> StreamPosition {
        StreamPosition { stream: self.id, number, is_end: self.has_ended }
    }

    pub fn push(&mut self, publications: Vec<Publication>) {
        self.has_ended &= publications.is_empty();
        self.bytes += publications.iter().map(Publication::weight).sum::<usize>();
        self.window.extend(publications);
    }

    /// One batch from this number on, which may be empty.
    pub fn batch(&mut self, first: u64) -> StreamBatch {
        let rest = self.window.range((first - self.floor) as usize..);
        let publications: Vec<_> = topic::batch(rest, |it| it.weight()).cloned().collect();
        self.unsent = self.unsent.max(first + publications.len() as u64);
        StreamBatch { first: self.mark(first), floor: self.floor, publications }
    }

    pub fn raise_floor(&mut self, floor: u64) {
        while self.floor < floor
            && let Some(publication) = self.window.pop_front()
        {
            (self.floor, self.bytes) = (self.floor + 1, self.bytes - publication.weight());
        }
        self.unsent = self.unsent.max(self.floor);
    }

    /// Those who lag lose the oldest messages, so that they hold up nobody.
    pub fn shrink_to(&mut self, bytes: usize) {
        while self.bytes > bytes && self.floor < self.unsent {
            self.raise_floor(self.floor + 1);
        }
    }
}
