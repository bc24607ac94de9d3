//! Keeps the small actors that are written often in decoded form too, which spares each write one of two decodings.
//!
//! A write ends by decoding what it has stored, and the next would begin with the same. So an actor is kept with those
//! bytes, and is used only for the very same bytes and code. Nothing ever has to be taken out, and no outcome changes.

use std::hash::BuildHasher;

use foldhash::fast::FixedState;
use momonga_model::code::LiveActor;

use crate::invoker::Invoker;

/// Each key has one slot, which it may share with others.
#[derive(Default)]
pub(crate) struct BusyActors {
    slots: Vec<Slot>,
    max_slots: usize,
    /// How often a slot has passed to another key since there have been so many.
    conflicts: usize,
}

#[derive(Default)]
struct Slot {
    /// Of the key that was written last.
    hash: u64,
    code_address: usize,
    state: Vec<u8>,
    actor: Option<LiveActor>,
}

impl BusyActors {
    pub fn new(max_slots: usize) -> Self {
        Self { max_slots, ..Self::default() }
    }

    /// The actor that `state` decodes to.
    pub fn take(&mut self, invoker: Invoker, state: &[u8]) -> Option<LiveActor> {
        let (_, slot) = self.slot(invoker)?;
        let is_same =
            slot.code_address == code_address(invoker) && slot.actor.is_some() && slot.state == state;
        slot.actor.take_if(|_| is_same)
    }

    /// `actor` has just been decoded from `state`. It is kept from the second write on, since most may have only one.
    pub fn keep(&mut self, invoker: Invoker, state: &[u8], actor: LiveActor) {
        if self.conflicts >= self.slots.len() && self.slots.len() < self.max_slots {
            self.slots.resize_with((4 * self.slots.len()).clamp(1, self.max_slots), Slot::default);
            self.conflicts = 0;
        }
        let Some((hash, slot)) = self.slot(invoker) else { return };
        if std::mem::replace(&mut slot.hash, hash) == hash {
            state.clone_into(&mut slot.state);
            (slot.code_address, slot.actor) = (code_address(invoker), Some(actor));
        } else {
            slot.actor = None;
            self.conflicts += 1;
        }
    }

    fn slot(&mut self, invoker: Invoker) -> Option<(u64, &mut Slot)> {
        let hash = FixedState::default().hash_one((invoker.key, invoker.origins.0 as u64));
        let index = (u128::from(hash) * self.slots.len() as u128) >> 64;
        Some((hash, self.slots.get_mut(index as usize)?))
    }
}

/// Native code stays where it is for as long as its peer runs.
fn code_address(invoker: Invoker) -> usize {
    std::ptr::from_ref(invoker.code).addr()
}
