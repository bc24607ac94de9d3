//! Picks, from the keys on one side of a key, the few that are worth knowing.

use momonga_base::PeerId;

use crate::{
    key::Key,
    table_parts::{BACKUPS, TableParts},
};

/// Is offered keys nearest first, and keeps at most one per peer.
pub struct KeySelector {
    viewer: PeerId,
    open: TableParts,
    pub kept: Vec<Key>,
}

impl KeySelector {
    /// Keeps what the `parts` of the table of `viewer` consist of.
    pub fn new(viewer: PeerId, parts: TableParts) -> Self {
        Self { viewer, open: parts.without(TableParts::RING | TableParts::PROGRESS), kept: Vec::new() }
    }

    /// The parts that a further key could add to.
    pub fn open(&self) -> TableParts {
        self.open
    }

    pub fn offer(&mut self, key: &Key) {
        let peer = key.place.peer;
        let branch = TableParts::branch(self.viewer, peer);
        if !self.open.meets(branch | TableParts::NEAREST)
            || peer == self.viewer
            || self.kept.iter().any(|kept| kept.place.peer == peer)
        {
            return;
        }
        self.kept.push(key.clone());
        self.open = self.open.without(branch);
        if self.kept.len() >= BACKUPS {
            self.open = self.open.without(TableParts::NEAREST);
        }
    }
}
