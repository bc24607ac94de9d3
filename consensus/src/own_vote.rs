//! Lets a leader send entries while it is still syncing them.
//!
//! omnipaxos counts the leader's own vote as soon as it appends. So a follower's vote is passed on
//! only as far as the leader has synced, and the rest of it waits here.

use std::collections::{BTreeMap, VecDeque};

use momonga_base::planted;

use crate::wal::CommitNumber;

#[derive(Default)]
pub(crate) struct OwnVote {
    /// The first entry that has yet to be written, and the first in each batch that has yet to be synced.
    unwritten: Option<u64>,
    unsynced: VecDeque<(CommitNumber, u64)>,
    /// By member index: the end of the log that it has voted for.
    waiting: BTreeMap<usize, u64>,
}

impl OwnVote {
    pub fn note_append(&mut self, position: u64) {
        self.unwritten.get_or_insert(position);
    }

    pub fn note_written(&mut self, batch: CommitNumber) {
        self.unsynced.extend(self.unwritten.take().map(|position| (batch, position)));
    }

    /// How much of a follower's vote may be counted now.
    pub fn admit(&mut self, index: usize, end: u64) -> u64 {
        let synced = self.unsynced.front().map(|(_, position)| *position).or(self.unwritten);
        let synced = synced.filter(|synced| *synced < end && !planted("count-own-vote-before-sync"));
        let Some(synced) = synced else { return end };
        let waiting = self.waiting.entry(index).or_default();
        *waiting = end.max(*waiting);
        synced
    }

    pub fn is_awaited(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// The votes to [`OwnVote::admit`] again, if more has been synced.
    pub fn note_durable(&mut self, durable: CommitNumber) -> BTreeMap<usize, u64> {
        let synced = self.unsynced.partition_point(|(batch, _)| *batch <= durable);
        self.unsynced.drain(..synced);
        if synced == 0 { BTreeMap::new() } else { std::mem::take(&mut self.waiting) }
    }
}
