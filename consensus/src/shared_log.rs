//! A [`Log`] that remembers which of its changes the write-ahead log has yet to see.

use std::{
    cell::{Ref, RefCell},
    mem,
    rc::Rc,
};

use momonga_base::planted;
use omnipaxos::{
    ballot_leader_election::Ballot,
    storage::{self, NoSnapshot, StopSign, Storage, StorageOp, StorageResult},
};

use crate::log::{Entry, Log, LogChange};

/// Shared with omnipaxos, which insists on owning its storage.
#[derive(Clone)]
pub(crate) struct SharedLog(Rc<RefCell<SharedLogState>>);

struct SharedLogState {
    log: Log,
    unwritten: Vec<LogChange>,
    written_decided: u64,
}

impl SharedLog {
    pub fn new(log: Log) -> Self {
        Self(Rc::new(RefCell::new(SharedLogState {
            written_decided: log.decided(),
            log,
            unwritten: Vec::new(),
        })))
    }

    pub fn log(&self) -> Ref<'_, Log> {
        Ref::map(self.0.borrow(), |inner| &inner.log)
    }

    pub fn record(&self, change: LogChange) {
        let mut inner = self.0.borrow_mut();
        inner.log.apply(&change).expect("messages are checked against the log before they change it");
        if planted("forget-promises") && matches!(change, LogChange::Promise(_)) {
            return;
        }
        if !matches!(change, LogChange::Decide(_)) {
            inner.unwritten.push(change);
        }
    }

    pub fn trim(&self, position: u64) {
        self.0.borrow_mut().log.trim(position);
    }

    /// The decided position never costs a sync of its own: if it is lost, Paxos finds it again.
    pub fn take_unwritten(&self) -> Vec<LogChange> {
        let mut inner = self.0.borrow_mut();
        let mut changes = mem::take(&mut inner.unwritten);
        if !changes.is_empty() && inner.written_decided != inner.log.decided() {
            inner.written_decided = inner.log.decided();
            changes.push(LogChange::Decide(inner.written_decided));
        }
        changes
    }
}

impl storage::Entry for Entry {
    type Snapshot = NoSnapshot;
}

/// To omnipaxos the log is never trimmed and never stopped, because its own trimming, snapshots and
/// stop signs corrupt replicas. [`crate::paxos`] keeps it from asking for anything below the floor.
impl Storage<Entry> for SharedLog {
    fn write_atomically(&mut self, operations: Vec<StorageOp<Entry>>) -> StorageResult<()> {
        // Changes that are recorded together share a checksum in the write-ahead log.
        let mut decided = None;
        for operation in operations {
            match operation {
                StorageOp::AppendEntry(entry) => self.append_entry(entry)?,
                StorageOp::AppendEntries(entries) => self.append_entries(entries)?,
                StorageOp::AppendOnPrefix(from, entries) => self.append_on_prefix(from, entries)?,
                StorageOp::SetPromise(ballot) => self.set_promise(ballot)?,
                StorageOp::SetAcceptedRound(ballot) => self.set_accepted_round(ballot)?,
                // It comes before the entries that it covers.
                StorageOp::SetDecidedIndex(position) => decided = Some(position),
                StorageOp::SetCompactedIdx(_)
                | StorageOp::Trim(_)
                | StorageOp::SetStopsign(_)
                | StorageOp::SetSnapshot(_) => return unused(),
            }
        }
        decided.map_or(Ok(()), |position| self.set_decided_idx(position))
    }

    fn append_entry(&mut self, entry: Entry) -> StorageResult<()> {
        self.append_entries(vec![entry])
    }

    fn append_entries(&mut self, entries: Vec<Entry>) -> StorageResult<()> {
        if entries.is_empty() { Ok(()) } else { self.append_on_prefix(self.get_log_len()?, entries) }
    }

    fn append_on_prefix(&mut self, from: usize, entries: Vec<Entry>) -> StorageResult<()> {
        self.record(LogChange::Append { from: from as u64, entries });
        Ok(())
    }

    fn set_promise(&mut self, ballot: Ballot) -> StorageResult<()> {
        let ballot = ballot.into();
        if self.log().metadata().promise != ballot {
            self.record(LogChange::Promise(ballot));
        }
        Ok(())
    }

    fn set_decided_idx(&mut self, position: usize) -> StorageResult<()> {
        self.record(LogChange::Decide(position as u64));
        Ok(())
    }

    fn get_decided_idx(&self) -> StorageResult<usize> {
        Ok(self.log().decided() as usize)
    }

    fn set_accepted_round(&mut self, ballot: Ballot) -> StorageResult<()> {
        self.record(LogChange::AcceptedRound(ballot.into()));
        Ok(())
    }

    fn get_accepted_round(&self) -> StorageResult<Option<Ballot>> {
        Ok(Some(self.log().metadata().accepted_round.into()))
    }

    fn get_entries(&self, from: usize, to: usize) -> StorageResult<Vec<Entry>> {
        let log = self.log();
        assert!(from as u64 >= log.start(), "Paxos asked for trimmed entries");
        Ok(log.entries(from as u64, to as u64).cloned().collect())
    }

    fn get_log_len(&self) -> StorageResult<usize> {
        Ok(self.log().end() as usize)
    }

    fn get_suffix(&self, from: usize) -> StorageResult<Vec<Entry>> {
        self.get_entries(from, usize::MAX)
    }

    fn get_promise(&self) -> StorageResult<Option<Ballot>> {
        Ok(Some(self.log().metadata().promise.into()))
    }

    fn set_stopsign(&mut self, _: Option<StopSign>) -> StorageResult<()> {
        unused()
    }

    fn get_stopsign(&self) -> StorageResult<Option<StopSign>> {
        Ok(None)
    }

    fn trim(&mut self, _: usize) -> StorageResult<()> {
        unused()
    }

    fn set_compacted_idx(&mut self, _: usize) -> StorageResult<()> {
        unused()
    }

    fn get_compacted_idx(&self) -> StorageResult<usize> {
        Ok(0)
    }

    fn set_snapshot(&mut self, _: Option<NoSnapshot>) -> StorageResult<()> {
        unused()
    }

    fn get_snapshot(&self) -> StorageResult<Option<NoSnapshot>> {
        Ok(None)
    }
}

fn unused() -> StorageResult<()> {
    Err("omnipaxos was let into a feature that Momonga filters out".into())
}
