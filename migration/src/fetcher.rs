//! Brings a replica that is behind up to date from another: a snapshot if need be, then the log.
//!
//! The receiver asks for one batch of records or one chunk at a time. So it sets the pace, and a transfer resumes from
//! the last one stored after any loss.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use momonga_base::{Backoff, PeerId, SnapshotId, Time, disk::DiskOperation, planted};
use momonga_consensus::Entry;
use momonga_store::{JobResult, Manifest, PartialCopy, RecordBatch};

use crate::{
    env::{Action, DiskPurposeKind, MigrationEnv},
    message::Message,
    record_fetcher::RecordFetcher,
    snapshot::{Snapshot, SnapshotChunk},
    snapshot_files,
};

/// Long, because on a slow link a question asked again only sends the same megabyte again. A known loss
/// cuts the wait short.
const ASK_FIRST_WAIT: Duration = Duration::from_secs(2);
const ASK_LONGEST_WAIT: Duration = Duration::from_secs(8);
const MAX_ASKS: u32 = 3;
/// A replica without a sound snapshot turns to another member this often, until one has one to give.
const NEW_SOURCE_INTERVAL: Duration = Duration::from_millis(300);

pub(crate) struct Fetcher {
    pub records: RecordFetcher,
    /// A source has had no snapshot as late as the records so far, so any will do.
    takes_any_snapshot: bool,
    fetch: Option<Fetch>,
    /// Another peer that has said that it is ahead, in case the source fails.
    fallback: Option<PeerId>,
    /// Outlives the fetch, so that a later one can resume it.
    partial: Option<PartialSnapshot>,
    fetched_bytes: u64,
    caught_up: bool,
    next_source_due: Time,
}

struct Fetch {
    source: PeerId,
    in_snapshot: bool,
    pace: Backoff,
    asks: u32,
}

struct PartialSnapshot {
    id: SnapshotId,
    offset: u64,
    writing: Option<Writing>,
}

/// What is on its way to the disk.
enum Writing {
    Chunk,
    /// With the write of the last chunk, which has to wait for it.
    Manifest(Snapshot, DiskOperation),
    LastChunk(Snapshot),
}

impl Fetch {
    fn new(now: Time, source: PeerId, in_snapshot: bool) -> Self {
        Self { source, in_snapshot, pace: Backoff::new(now, ASK_FIRST_WAIT, ASK_LONGEST_WAIT), asks: 0 }
    }
}

impl Fetcher {
    pub fn new(copy: Option<PartialCopy>) -> Self {
        let (fetch, fallback, partial, next_source_due) = Default::default();
        let records = RecordFetcher::new(copy);
        Self {
            fetched_bytes: records.copied_bytes(),
            records,
            takes_any_snapshot: false,
            fetch,
            fallback,
            partial,
            caught_up: false,
            next_source_due,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.fetch.is_none() && !self.is_writing()
    }

    pub fn fetched_bytes(&self) -> u64 {
        self.fetched_bytes
    }

    pub fn partial(&self) -> Option<SnapshotId> {
        self.partial.as_ref().map(|partial| partial.id)
    }

    /// Whether a fetch has reached the end of its source's log since the last call.
    pub fn take_caught_up(&mut self) -> bool {
        std::mem::take(&mut self.caught_up)
    }

    pub fn start(&mut self, now: Time, source: PeerId) {
        match &self.fetch {
            None => self.fetch = Some(Fetch::new(now, source, false)),
            Some(fetch) if fetch.source != source => self.fallback = Some(source),
            Some(_) => {}
        }
    }

    pub fn recheck(&mut self, now: Time, peer: PeerId) -> bool {
        let fetch = self.fetch.as_mut().filter(|fetch| fetch.source == peer);
        fetch.map(|fetch| *fetch = Fetch::new(now, peer, fetch.in_snapshot)).is_some()
    }

    pub fn give_up_on(&mut self, now: Time, source: PeerId) {
        if self.is_source(source) {
            self.fetch = self.fallback.take().map(|fallback| Fetch::new(now, fallback, false));
        }
    }

    pub fn handle_unavailable(&mut self, now: Time, source: PeerId) {
        self.takes_any_snapshot |=
            self.fetch.as_ref().is_some_and(|it| it.source == source && !it.in_snapshot);
        self.give_up_on(now, source);
    }

    pub fn handle_entries(
        &mut self,
        env: &mut MigrationEnv,
        source: PeerId,
        from: u64,
        entries: &[Entry],
        more: bool,
    ) {
        let before = env.replica.log().decided();
        if !self.is_source(source) || from > before {
            return;
        }
        env.replica.learn(env.now, from, entries);
        let log = env.replica.log();
        self.fetched_bytes += log.bytes_between(before, log.decided());
        if !more {
            self.caught_up = true;
            self.give_up_on(env.now, source);
        } else if log.decided() > before {
            self.fetch = Some(Fetch::new(env.now, source, false));
        }
    }

    /// Returns whether it is taken up.
    pub fn handle_offer(&mut self, env: &mut MigrationEnv, source: PeerId, id: SnapshotId) -> bool {
        let expected = self.fetch.as_ref().is_some_and(|fetch| fetch.source == source && !fetch.in_snapshot);
        if !expected || self.is_writing() || !env.needs_snapshot_at(id.position) {
            return false;
        }
        if let Some(other) = self.partial.take_if(|partial| partial.id != id) {
            snapshot_files::discard(env, other.id);
        }
        self.partial.get_or_insert(PartialSnapshot { id, offset: 0, writing: None });
        (self.fetch, self.takes_any_snapshot) = (Some(Fetch::new(env.now, source, true)), false);
        true
    }

    pub fn handle_records(&mut self, env: &mut MigrationEnv, id: SnapshotId, batch: RecordBatch) {
        let bytes = batch.bytes() as u64;
        if self.partial().is_some_and(|partial| partial == id) && self.records.handle_records(env, id, batch)
        {
            self.fetched_bytes += bytes;
        }
    }

    pub fn handle_job(&mut self, env: &mut MigrationEnv, result: Option<JobResult>) {
        if let Some(fetch) = self.fetch.as_mut().filter(|_| result.is_some()) {
            *fetch = Fetch::new(env.now, fetch.source, fetch.in_snapshot);
        }
        self.records.handle_job(env, result);
        // The leader compares it with what other learners have copied.
        self.fetched_bytes = self.fetched_bytes.max(self.records.copied_bytes());
    }

    pub fn handle_chunk(&mut self, env: &mut MigrationEnv, id: SnapshotId, offset: u64, frame: Bytes) {
        let is_next = |partial: &&mut PartialSnapshot| {
            (partial.id, partial.offset) == (id, offset) && partial.writing.is_none()
        };
        let Some(partial) = self.partial.as_mut().filter(is_next) else { return };
        let chunk = match SnapshotChunk::verify(&frame, env.replica.id(), id, offset) {
            Ok(chunk) => chunk,
            Err(flaw) => return tracing::warn!(%flaw, "dropped a damaged chunk of a snapshot"),
        };
        if planted("vote-before-holding-the-snapshot") {
            env.replica.install(env.now, id.position, &chunk.configuration);
        }
        let manifest = if chunk.has_files && chunk.last {
            self.records.manifest(env, id)
        } else {
            Some(Manifest::default())
        };
        let Some(manifest) = manifest.map(Arc::new) else { return };
        partial.offset += frame.len() as u64;
        self.fetched_bytes += frame.len() as u64;
        let (file, last) = (snapshot_files::file_name(env, id), chunk.last);
        let operation = DiskOperation::Draft { file, first: offset == 0, last, bytes: frame };
        let snapshot = Snapshot { id, configuration: chunk.configuration, bytes: partial.offset, manifest };
        partial.writing = Some(if last && chunk.has_files {
            snapshot_files::write_manifest(env, id, &snapshot.manifest, DiskPurposeKind::WriteFetched);
            Writing::Manifest(snapshot, operation)
        } else {
            env.perform(operation, DiskPurposeKind::WriteFetched);
            if last { Writing::LastChunk(snapshot) } else { Writing::Chunk }
        });
    }

    pub fn partial_bytes(&self) -> u64 {
        self.partial.as_ref().map_or(0, |partial| partial.offset)
    }

    pub fn discard_partial(&mut self, env: &mut MigrationEnv) {
        self.partial.take().into_iter().for_each(|partial| snapshot_files::discard(env, partial.id));
    }

    /// Returns the snapshot once its last chunk is durable.
    pub fn handle_written(&mut self, env: &mut MigrationEnv) -> Option<Snapshot> {
        let partial = self.partial.as_mut()?;
        let finished = match partial.writing.take()? {
            Writing::Chunk => None,
            Writing::Manifest(snapshot, last_chunk) => {
                env.perform(last_chunk, DiskPurposeKind::WriteFetched);
                partial.writing = Some(Writing::LastChunk(snapshot));
                return None;
            }
            Writing::LastChunk(snapshot) => Some(snapshot),
        };
        if finished.is_some() {
            self.partial = None;
            self.records.discard(env);
        }
        if let Some(fetch) = &mut self.fetch {
            *fetch = Fetch::new(env.now, fetch.source, fetch.in_snapshot && finished.is_none());
        }
        finished
    }

    /// Returns when to be called again.
    pub fn advance(&mut self, env: &mut MigrationEnv) -> Option<Time> {
        if self.is_writing() {
            return None;
        }
        let decided = env.replica.log().decided();
        if let Some(overtaken) = self.partial.take_if(|partial| !env.needs_snapshot_at(partial.id.position)) {
            snapshot_files::discard(env, overtaken.id);
        }
        if env.is_state_lost {
            if self.fetch.is_none() && !self.pick_source(env) {
                return Some(self.next_source_due);
            }
        } else if env.replica.leader().is_some() && env.wanted_snapshot().is_none() {
            // Paxos has taken over, and fetching more would put this member out of step again.
            (self.fetch, self.fallback) = (None, None);
            if !env.code.is_standby {
                self.records.discard(env);
            }
        }
        let fetch = self.fetch.as_mut()?;
        let (source, is_due) = (fetch.source, fetch.pace.fire(env.now));
        if is_due && fetch.asks >= MAX_ASKS || self.fallback.is_some() && !env.detector.is_live(source) {
            self.give_up_on(env.now, source);
            return self.advance(env);
        }
        if is_due {
            fetch.asks += 1;
            let resumable = if self.takes_any_snapshot { 0 } else { self.records.least_position() };
            let ask = match (self.partial.as_ref().filter(|_| fetch.in_snapshot), env.wanted_snapshot()) {
                (Some(&PartialSnapshot { id, offset, .. }), _) => match self.records.next_request(id) {
                    Some(request) => Message::WantRecords(id, Box::new(request)),
                    None => Message::WantChunk { snapshot: id, offset },
                },
                (None, None) if resumable <= decided => Message::Fetch { from: decided },
                (None, least) => Message::WantSnapshot { least: least.unwrap_or(0).max(resumable) },
            };
            fetch.in_snapshot &= self.partial.is_some();
            env.send(source, ask);
        }
        Some(fetch.pace.due())
    }

    /// Starts to fetch from some other member, if it is time to.
    fn pick_source(&mut self, env: &mut MigrationEnv) -> bool {
        if env.now < self.next_source_due {
            return false;
        }
        self.next_source_due = env.now + NEW_SOURCE_INTERVAL;
        let (configuration, own) = (env.replica.configuration(), env.replica.replica_ids());
        let others = configuration
            .members
            .iter()
            .filter(|member| !own.contains(&member.replica_id) && env.detector.is_live(member.contact.id));
        let Some(member) = env.rng.choice(others.collect::<Vec<_>>()) else { return false };
        env.actions.push(Action::Meet(member.contact.clone()));
        self.start(env.now, member.contact.id);
        true
    }

    fn is_source(&self, peer: PeerId) -> bool {
        self.fetch.as_ref().is_some_and(|fetch| fetch.source == peer)
    }

    fn is_writing(&self) -> bool {
        self.records.is_writing() || self.partial.as_ref().is_some_and(|partial| partial.writing.is_some())
    }
}
