//! Limits how many repairs one peer leads at a time.

use std::collections::{BTreeMap, BTreeSet};

use momonga_base::VirtualPeerId;

const MAX_REPAIRS: usize = 8;
/// Moves that only share out the load begin while fewer than this many run, so they leave room for repairs.
const MAX_BESIDE_MOVE: usize = 4;

#[derive(Default)]
pub struct Pacer {
    running: BTreeSet<VirtualPeerId>,
    /// By how many more members each can afford to lose, so the most endangered is first.
    queue: BTreeSet<(usize, VirtualPeerId)>,
    margins: BTreeMap<VirtualPeerId, usize>,
}

impl Pacer {
    /// Lets the next repair start, if there is room, and names it.
    pub fn poll_start(&mut self) -> Option<VirtualPeerId> {
        if self.running.len() >= MAX_REPAIRS {
            return None;
        }
        let (_, id) = self.queue.pop_first()?;
        self.margins.remove(&id);
        self.running.insert(id);
        Some(id)
    }

    pub fn running(&self) -> impl Iterator<Item = VirtualPeerId> + '_ {
        self.running.iter().copied()
    }

    /// Whether this virtual peer's repair may run. If not, it is queued.
    pub(crate) fn request(&mut self, id: VirtualPeerId, margin: usize) -> bool {
        if self.running.contains(&id) {
            return true;
        }
        self.release(id);
        self.margins.insert(id, margin);
        self.queue.insert((margin, id));
        false
    }

    /// Starts a move at once, or refuses it.
    pub(crate) fn admit_move(&mut self, id: VirtualPeerId) -> bool {
        self.queue.is_empty() && self.running.len() < MAX_BESIDE_MOVE && self.running.insert(id)
    }

    pub(crate) fn release(&mut self, id: VirtualPeerId) {
        self.running.remove(&id);
        if let Some(margin) = self.margins.remove(&id) {
            self.queue.remove(&(margin, id));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_freed_slot_goes_to_the_most_endangered() {
        let id = |service| VirtualPeerId { service, shard: 0 };
        let mut pacer = Pacer::default();
        for service in 0..20 {
            assert!(!pacer.request(id(service), 1));
        }
        assert_eq!(std::iter::from_fn(|| pacer.poll_start()).count(), MAX_REPAIRS);
        assert!(!pacer.request(id(19), 0));
        pacer.release(id(0));
        assert_eq!((pacer.poll_start(), pacer.poll_start()), (Some(id(19)), None));
        assert!(pacer.request(id(19), 0));
    }
}
