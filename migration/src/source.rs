//! Serves decided entries and snapshots to replicas that are behind, and trims the log around them.

use std::{
    collections::{BTreeMap, BTreeSet, btree_map::Entry},
    sync::Arc,
    time::Duration,
};

use momonga_base::{PeerId, SnapshotId, Time, disk::DiskOperation};
use momonga_store::{JobResult, Manifest, RecordBatch, RecordRequest};

use crate::{
    env::{Action, DiskPurposeKind, JobPurposeKind, MigrationEnv},
    message::Message,
    snapshot::Snapshot,
    snapshot_files::{self, SnapshotFiles},
};

const ENTRIES_PER_MESSAGE_BYTES: u64 = 1 << 20;
/// So short a log is cheaper to replay than a snapshot is to take.
const SHORT_LOG_BYTES: u64 = 4 << 10;
/// Of the entries that are applied, this much stays in memory, or an eighth of the snapshot if that is more.
const TAIL_BYTES: u64 = 64 << 20;
/// How much more is kept for a peer that is fetching. One that needs more than that starts over.
const MAX_KEPT_BYTES: u64 = 256 << 20;
/// The same for a state that is nearly all in files, since that peer then asks only for what has changed.
const MAX_KEPT_BYTES_WITH_FILES: u64 = 64 << 20;
const RETAIN_FOR: Duration = Duration::from_secs(15);
const MAX_RETENTIONS: usize = 32;
/// The log outlives a snapshot by this, so that a member a moment behind needs no transfer.
const TRIM_DELAY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Source {
    retentions: BTreeMap<PeerId, Retention>,
    /// The records that are being read for each peer, and the files that they are read from.
    reads: BTreeMap<PeerId, (SnapshotId, RecordRequest, Arc<Manifest>)>,
    /// They get an offer once the checkpoint under way is finished.
    waiting: BTreeSet<PeerId>,
    /// The position of the snapshot that the log may be trimmed to.
    trimmable: u64,
    next_trim: Option<Time>,
}

/// What is kept for one fetching peer, until it stops asking.
struct Retention {
    snapshot: Option<SnapshotId>,
    /// The log is kept from here on, if at all.
    position: Option<u64>,
    /// It is past its first copy of the records, and must gain on the log from here on.
    is_closing_in: bool,
    expires: Time,
}

impl Source {
    pub fn is_closing_in(&self, peer: PeerId) -> bool {
        self.retentions.get(&peer).is_some_and(|retention| retention.is_closing_in)
    }

    pub fn is_sending_snapshot(&self) -> bool {
        self.retentions.values().any(|retention| retention.snapshot.is_some())
    }

    /// Returns the weight of the entries that were sent.
    pub fn handle_fetch(
        &mut self,
        env: &mut MigrationEnv,
        snapshots: &SnapshotFiles,
        peer: PeerId,
        from: u64,
    ) -> u64 {
        let log = env.replica.log();
        let (start, decided) = (log.start(), log.decided());
        let is_short = snapshots.current().is_none()
            && (log.bytes_between(start, decided) <= SHORT_LOG_BYTES || env.code.is_standby);
        if from < start || from == 0 && !is_short || self.is_full(peer) {
            drop(log);
            self.handle_want_snapshot(env, snapshots, peer, start);
            return 0;
        }
        let entries = log.decided_from(from, ENTRIES_PER_MESSAGE_BYTES);
        let to = from.saturating_add(entries.len() as u64);
        let bytes = log.bytes_between(from, to);
        drop(log);
        self.retain_for(env, peer, None, Some(from));
        env.send(peer, Message::Entries { from, entries, more: to < decided });
        bytes
    }

    pub fn handle_want_snapshot(
        &mut self,
        env: &mut MigrationEnv,
        snapshots: &SnapshotFiles,
        peer: PeerId,
        least: u64,
    ) {
        let log = env.replica.log();
        let (least, decided) = (least.max(log.start()), log.decided());
        let since_snapshot = log.bytes_between(snapshots.position(), decided);
        drop(log);
        if env.is_state_lost || least > decided || self.is_full(peer) {
            return env.send(peer, Message::Unavailable);
        }
        let begun = self.retentions.get(&peer).and_then(|retention| snapshots.get(retention.snapshot?));
        let is_fresh =
            |it: &&Snapshot| since_snapshot <= it.state_bytes() + SHORT_LOG_BYTES || env.code.is_standby;
        match begun.into_iter().chain(snapshots.current().filter(is_fresh)).find(|it| it.id.position >= least)
        {
            Some(snapshot) => self.offer(env, peer, snapshot),
            None => {
                let start = env.replica.log().start();
                self.retain_for(env, peer, None, Some(start));
                self.waiting.insert(peer);
                env.actions.push(Action::Checkpoint);
            }
        }
    }

    pub fn handle_want_chunk(
        &mut self,
        env: &mut MigrationEnv,
        snapshots: &SnapshotFiles,
        peer: PeerId,
        snapshot: SnapshotId,
        offset: u64,
    ) {
        if snapshots.get(snapshot).is_none() || snapshot.position < env.replica.log().start() {
            return env.send(peer, Message::Unavailable);
        }
        self.retain_for(env, peer, Some(snapshot), Some(snapshot.position));
        let operation = DiskOperation::ReadFrame { file: snapshot_files::file_name(env, snapshot), offset };
        env.perform(operation, DiskPurposeKind::ReadFor { peer, snapshot, offset });
    }

    /// A first copy can take longer than any log could be kept. So none is: the peer then asks for what has changed.
    pub fn handle_want_records(
        &mut self,
        env: &mut MigrationEnv,
        snapshots: &SnapshotFiles,
        (peer, id): (PeerId, SnapshotId),
        request: RecordRequest,
    ) {
        let manifest =
            snapshots.get(id).filter(|_| !self.is_full(peer)).map(|snapshot| snapshot.manifest.clone());
        let Some((job, manifest)) = manifest.and_then(|it| Some((request.job(&it, env.store.tuning)?, it)))
        else {
            return env.send(peer, Message::Unavailable);
        };
        let keeps_log = !request.is_for_all() && id.position >= env.replica.log().start();
        self.retain_for(env, peer, Some(id), keeps_log.then_some(id.position)).is_closing_in =
            !request.is_for_all();
        if let Entry::Vacant(entry) = self.reads.entry(peer) {
            entry.insert((id, request, manifest));
            env.start_job(job, JobPurposeKind::ReadFor(peer));
        }
    }

    /// Returns the size of the records that were sent.
    pub fn handle_read(&mut self, env: &mut MigrationEnv, peer: PeerId, result: Option<JobResult>) -> usize {
        let Some((id, request, manifest)) = self.reads.remove(&peer) else { return 0 };
        let batch = result.and_then(|result| request.answer(&manifest, result));
        let bytes = batch.as_ref().map_or(0, RecordBatch::bytes);
        env.send(peer, batch.map_or(Message::Unavailable, |batch| Message::Records(id, Box::new(batch))));
        bytes
    }

    pub fn handle_new_snapshot(&mut self, env: &mut MigrationEnv, snapshot: &Snapshot) {
        self.next_trim.get_or_insert(env.now + TRIM_DELAY);
        if snapshot.id.position < env.replica.log().start() {
            // It was begun before anybody asked, and the log that follows it is gone.
            return env.actions.extend(self.waiting.first().map(|_| Action::Checkpoint));
        }
        for peer in std::mem::take(&mut self.waiting) {
            self.offer(env, peer, snapshot);
        }
    }

    /// Returns when to be called again.
    pub fn advance(
        &mut self,
        env: &mut MigrationEnv,
        snapshots: &mut SnapshotFiles,
        applied: u64,
    ) -> Option<Time> {
        self.retentions.retain(|_, retention| env.now < retention.expires);
        self.waiting.retain(|peer| self.retentions.contains_key(peer));
        snapshots
            .remove_older(env, |id| self.retentions.values().any(|retention| retention.snapshot == Some(id)));
        if self.next_trim.take_if(|due| *due <= env.now).is_some() {
            self.trimmable = snapshots.position();
        }
        let tail_bytes = if env.code.keeps_log { u64::MAX } else { TAIL_BYTES.max(snapshots.bytes() / 8) };
        let trimmable = self.trimmable.max(env.replica.log().rewind(applied, tail_bytes));
        if env.replica.log().start() < trimmable.min(applied.max(snapshots.position())) {
            let is_in_files = snapshots.bytes() < snapshots.state_bytes() / 16;
            let kept_bytes = if is_in_files { MAX_KEPT_BYTES_WITH_FILES } else { MAX_KEPT_BYTES };
            let affordable = env.replica.log().rewind(trimmable, kept_bytes);
            let needed = self
                .retentions
                .values()
                .filter_map(|retention| retention.position)
                .filter(|position| *position >= affordable);
            env.replica.trim(needed.fold(trimmable, u64::min));
        }
        self.retentions.values().map(|retention| retention.expires).chain(self.next_trim).min()
    }

    fn is_full(&self, peer: PeerId) -> bool {
        self.retentions.len() >= MAX_RETENTIONS && !self.retentions.contains_key(&peer)
    }

    fn offer(&mut self, env: &mut MigrationEnv, peer: PeerId, Snapshot { id, manifest, .. }: &Snapshot) {
        self.retain_for(env, peer, Some(*id), Some(id.position));
        let with_files =
            (!manifest.is_empty()).then(|| Message::OfferWithFiles(*id, Box::new(manifest.outline())));
        env.send(peer, with_files.unwrap_or(Message::Offer(*id)));
    }

    fn retain_for(
        &mut self,
        env: &MigrationEnv,
        peer: PeerId,
        snapshot: Option<SnapshotId>,
        position: Option<u64>,
    ) -> &mut Retention {
        let retention = Retention { snapshot, position, is_closing_in: true, expires: env.now + RETAIN_FOR };
        self.retentions.entry(peer).insert_entry(retention).into_mut()
    }
}
