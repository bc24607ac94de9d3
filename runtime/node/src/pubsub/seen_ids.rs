//! Tells a message from its repeat, which a publisher may send through another peer.

use std::collections::VecDeque;

use momonga_base::QuickMap;

const REMEMBERED: usize = 1 << 18;

#[derive(Default)]
pub struct SeenIds {
    ids: QuickMap<u64, ()>,
    oldest_first: VecDeque<u64>,
}

impl SeenIds {
    pub fn is_new(&mut self, id: u64) -> bool {
        if self.ids.insert(id, ()).is_some() {
            return false;
        }
        if self.oldest_first.len() == REMEMBERED {
            self.oldest_first.pop_front().map(|oldest| self.ids.remove(&oldest));
        }
        self.oldest_first.push_back(id);
        true
    }
}
