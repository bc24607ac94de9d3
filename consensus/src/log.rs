//! The durable state of one replica, and the changes that build it.

use std::{collections::VecDeque, sync::Arc};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{ballot::Ballot, configuration::Configuration};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Entry {
    Data(Bytes),
    /// Ends an epoch and names the next. The first entry of every log is the stop of epoch 0.
    Stop(Arc<Configuration>),
}

impl Entry {
    /// Roughly the memory that it takes.
    fn weight(&self) -> u64 {
        const OVERHEAD: u64 = 64;
        match self {
            Self::Data(bytes) => OVERHEAD + bytes.len() as u64,
            Self::Stop(next) => OVERHEAD * (1 + next.members.len() as u64),
        }
    }
}

/// How advanced a log is, in the order that Paxos uses: the round last accepted, then the length.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Extent(pub(crate) Ballot, pub u64);

/// Everything in a [`Log`] but its entries.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct LogMetadata {
    pub configuration: Arc<Configuration>,
    pub promise: Ballot,
    pub accepted_round: Ballot,
    pub decided: u64,
    /// Entries below this were copied from another peer, not accepted in `accepted_round`.
    pub learned: u64,
}

/// The same changes run on the live log and, after a restart, from the write-ahead log.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum LogChange {
    Promise(Ballot),
    AcceptedRound(Ballot),
    /// Replaces everything from `from` on.
    Append {
        from: u64,
        entries: Vec<Entry>,
    },
    Decide(u64),
    /// Overwrites with entries known to be decided, and keeps any later ones.
    Learn {
        from: u64,
        entries: Vec<Entry>,
    },
    /// Begins an epoch at `from`, with no promise made in it.
    Enter {
        from: u64,
        configuration: Arc<Configuration>,
    },
    /// A checkpoint record: repeats the whole state from `from` on, so that earlier changes can be reclaimed.
    Checkpoint {
        metadata: LogMetadata,
        from: u64,
        entries: Vec<Entry>,
    },
}

impl LogChange {
    /// The same change in parts that are each small enough to be read back.
    pub fn split(mut self, max_bytes: u64) -> Vec<Self> {
        let (from, entries, decided) = match &mut self {
            Self::Append { from, entries } => (*from, entries, None),
            Self::Checkpoint { from, entries, metadata } => (*from, entries, Some(&mut metadata.decided)),
            _ => return vec![self],
        };
        let (mut parts, mut bytes) = (Vec::new(), 0);
        for at in (1..entries.len()).rev() {
            bytes += entries[at].weight();
            if bytes + entries[at - 1].weight() > max_bytes {
                parts.push(Self::Append { from: from + at as u64, entries: entries.split_off(at) });
                bytes = 0;
            }
        }
        let first_end = from + entries.len() as u64;
        let decide =
            decided.filter(|it| **it > first_end).map(|it| Self::Decide(std::mem::replace(it, first_end)));
        [self].into_iter().chain(parts.into_iter().rev()).chain(decide).collect()
    }
}

/// A change that leaves a gap or touches decided entries.
#[derive(Debug, thiserror::Error)]
#[error("a change at position {0} does not fit the log")]
pub struct InvalidChange(u64);

/// Positions run on across epochs. `start <= decided <= end` always holds.
#[derive(Debug, Default)]
pub struct Log {
    metadata: LogMetadata,
    start: u64,
    /// Each entry with the total weight of those before it.
    entries: VecDeque<(u64, Entry)>,
    weight_at_end: u64,
}

impl Log {
    pub fn configuration(&self) -> &Arc<Configuration> {
        &self.metadata.configuration
    }

    /// The first position that is still held.
    pub fn start(&self) -> u64 {
        self.start
    }

    /// The first position that is not known to be decided.
    pub fn decided(&self) -> u64 {
        self.metadata.decided
    }

    pub fn end(&self) -> u64 {
        self.start + self.entries.len() as u64
    }

    pub fn extent(&self) -> Extent {
        Extent(self.metadata.accepted_round, self.end())
    }

    /// The held entries from `from` up to, but not including, `to`.
    pub fn entries(&self, from: u64, to: u64) -> impl Iterator<Item = &Entry> {
        let from = self.offset(from);
        self.entries.range(from..self.offset(to).max(from)).map(|(_, entry)| entry)
    }

    /// Decided entries from `from` on: at least one if there is any, and about `max_bytes` at most.
    pub fn decided_from(&self, from: u64, max_bytes: u64) -> Vec<Entry> {
        let to = self.position_at_weight(self.weight_before(from).saturating_add(max_bytes));
        self.entries(from, to.max(from.saturating_add(1)).min(self.decided())).cloned().collect()
    }

    pub fn bytes_between(&self, from: u64, to: u64) -> u64 {
        self.weight_before(to).saturating_sub(self.weight_before(from))
    }

    /// The earliest position that lies within `bytes` of `position`.
    pub fn rewind(&self, position: u64, bytes: u64) -> u64 {
        self.position_at_weight(self.weight_before(position).saturating_sub(bytes))
    }

    pub(crate) fn metadata(&self) -> &LogMetadata {
        &self.metadata
    }

    /// Paxos must not exchange entries below this: they are gone, or were never part of a round.
    pub(crate) fn floor(&self) -> u64 {
        self.start.max(self.metadata.learned)
    }

    /// The first stop at or after `from` and before `to`, and the position just past it.
    pub(crate) fn first_stop(&self, from: u64, to: u64) -> Option<(u64, Arc<Configuration>)> {
        (from.max(self.start)..).zip(self.entries(from, to)).find_map(|(position, entry)| match entry {
            Entry::Stop(next) => Some((position + 1, next.clone())),
            Entry::Data(_) => None,
        })
    }

    pub(crate) fn apply(&mut self, change: &LogChange) -> Result<(), InvalidChange> {
        match change {
            LogChange::Promise(ballot) => self.metadata.promise = *ballot,
            LogChange::AcceptedRound(ballot) => self.metadata.accepted_round = *ballot,
            LogChange::Append { from, entries } => {
                self.require(*from, self.decided())?;
                self.replace(*from, entries.iter().cloned());
            }
            LogChange::Decide(position) => {
                self.require(*position, 0)?;
                self.metadata.decided = self.decided().max(*position);
            }
            LogChange::Learn { from, entries } => {
                self.require(*from, self.decided())?;
                let to = from + entries.len() as u64;
                let later: Vec<Entry> = self.entries(to, self.end()).cloned().collect();
                self.replace(*from, entries.iter().cloned().chain(later));
                (self.metadata.decided, self.metadata.learned) = (to, to);
            }
            LogChange::Enter { from, configuration } => {
                self.require(*from, self.start)?;
                self.replace(*from, []);
                let configuration = configuration.clone();
                self.metadata =
                    LogMetadata { configuration, decided: *from, learned: *from, ..LogMetadata::default() };
            }
            LogChange::Checkpoint { metadata, from, entries } => {
                let end = from.checked_add(entries.len() as u64).ok_or(InvalidChange(*from))?;
                if !(*from..=end).contains(&metadata.decided) {
                    return Err(InvalidChange(metadata.decided));
                }
                // A fetched snapshot has overtaken these entries. They were never decided here, and may be wrong.
                let is_overtaken = metadata.learned >= *from && *from > self.decided();
                if is_overtaken || !(self.start..=self.end()).contains(from) {
                    self.entries.clear();
                    self.start = *from;
                }
                self.replace(*from, entries.iter().cloned());
                self.metadata = metadata.clone();
            }
        }
        Ok(())
    }

    /// The state that follows from a snapshot at `position`, or `None` if that much is decided already.
    pub(crate) fn after_snapshot(
        &self,
        position: u64,
        configuration: &Arc<Configuration>,
    ) -> Option<LogChange> {
        if position <= self.decided() {
            return None;
        }
        // Within its epoch a replica must go on honouring what it promised and accepted.
        let (metadata, entries) = if configuration.epoch == self.configuration().epoch {
            (self.metadata.clone(), self.entries(position, self.end()).cloned().collect())
        } else {
            (LogMetadata { configuration: configuration.clone(), ..LogMetadata::default() }, Vec::new())
        };
        let metadata = LogMetadata { decided: position, learned: position, ..metadata };
        Some(LogChange::Checkpoint { metadata, from: position, entries })
    }

    pub(crate) fn checkpoint_record(&self, from: u64) -> LogChange {
        let entries = self.entries(from, self.end()).cloned().collect();
        LogChange::Checkpoint { metadata: self.metadata.clone(), from, entries }
    }

    /// Frees decided entries below `position`.
    pub(crate) fn trim(&mut self, position: u64) {
        let count = self.offset(position.min(self.decided()));
        self.entries.drain(..count);
        self.entries.shrink_to(self.entries.len() * 4);
        self.start += count as u64;
    }

    fn require(&self, position: u64, least: u64) -> Result<(), InvalidChange> {
        if (least..=self.end()).contains(&position) { Ok(()) } else { Err(InvalidChange(position)) }
    }

    fn replace(&mut self, from: u64, entries: impl IntoIterator<Item = Entry>) {
        self.weight_at_end = self.weight_before(from);
        self.entries.truncate(self.offset(from));
        for entry in entries {
            let weight = entry.weight();
            self.entries.push_back((self.weight_at_end, entry));
            self.weight_at_end += weight;
        }
    }

    fn offset(&self, position: u64) -> usize {
        (position.clamp(self.start, self.end()) - self.start) as usize
    }

    fn weight_before(&self, position: u64) -> u64 {
        self.entries.get(self.offset(position)).map_or(self.weight_at_end, |(before, _)| *before)
    }

    fn position_at_weight(&self, weight: u64) -> u64 {
        if weight >= self.weight_at_end {
            return self.end();
        }
        if self.entries.front().is_none_or(|(before, _)| weight <= *before) {
            return self.start;
        }
        self.start + self.entries.partition_point(|(before, _)| *before < weight) as u64
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub fn data(text: &str) -> Vec<Entry> {
        text.bytes().map(|byte| Entry::Data(vec![byte].into())).collect()
    }

    pub fn text(log: &Log) -> String {
        let letter = |entry: &Entry| if let Entry::Data(bytes) = entry { bytes[0] as char } else { '|' };
        log.entries(0, u64::MAX).map(letter).collect()
    }

    fn log_of(letters: &str, decided: u64) -> Log {
        let mut log = Log::default();
        log.apply(&LogChange::Append { from: 0, entries: data(letters) }).unwrap();
        log.apply(&LogChange::Decide(decided)).unwrap();
        log
    }

    #[test]
    fn learning_keeps_later_entries_and_raises_the_floor() {
        let mut log = log_of("abcde", 1);
        log.apply(&LogChange::Learn { from: 1, entries: data("XY") }).unwrap();
        assert_eq!((text(&log).as_str(), log.decided(), log.floor()), ("aXYde", 3, 3));
    }

    #[test]
    fn decided_entries_cannot_be_replaced_and_gaps_cannot_be_left() {
        let mut log = log_of("abc", 2);
        assert!(log.apply(&LogChange::Append { from: 1, entries: data("X") }).is_err());
        assert!(log.apply(&LogChange::Append { from: 4, entries: data("X") }).is_err());
        assert!(log.apply(&LogChange::Decide(4)).is_err());
        assert_eq!(text(&log), "abc");
    }

    #[test]
    fn a_snapshot_keeps_the_promise_within_an_epoch_only() {
        let promise = Ballot { config_id: 1, n: 7, priority: 0, pid: 2 };
        for (epoch, kept, rest) in [(0, promise, "d"), (1, Ballot::default(), "")] {
            let mut log = log_of("abcd", 1);
            log.apply(&LogChange::Promise(promise)).unwrap();
            let configuration = Arc::new(Configuration { epoch, members: vec![] });
            log.apply(&log.after_snapshot(3, &configuration).unwrap()).unwrap();
            log.trim(3);
            assert_eq!((log.metadata().promise, text(&log).as_str()), (kept, rest));
        }
    }

    #[test]
    fn undecided_entries_below_a_fetched_snapshot_are_gone_even_if_it_is_lost() {
        let mut log = log_of("abXYe", 2);
        log.apply(&log.after_snapshot(4, &Arc::default()).unwrap()).unwrap();
        assert_eq!((log.start(), text(&log).as_str()), (4, "e"));
    }

    #[test]
    fn a_checkpoint_record_in_parts_rebuilds_the_same_log() {
        let log = log_of("abcdefg", 6);
        let parts = log.checkpoint_record(1).split(log.bytes_between(0, 2));
        let mut rebuilt = Log::default();
        parts.iter().for_each(|part| rebuilt.apply(part).unwrap());
        assert_eq!((parts.len(), text(&rebuilt).as_str(), rebuilt.metadata()), (4, "bcdefg", log.metadata()));
    }

    #[test]
    fn reading_is_bounded_by_bytes_but_always_makes_progress() {
        let log = log_of("abcdef", 5);
        assert_eq!(log.decided_from(1, 0), data("b"));
        assert_eq!(log.decided_from(1, log.bytes_between(1, 3)), data("bc"));
        assert_eq!(log.decided_from(1, u64::MAX), data("bcde"));
        assert_eq!(log.rewind(4, log.bytes_between(2, 4)), 2);
    }
}
