//! What a [`crate::Migration`] reads in one step, and the actions that it answers with.

use std::{sync::Arc, time::Duration};

use fastrand::Rng;
use momonga_base::{Contact, Format, PeerId, SnapshotId, Time, Zone, disk::DiskOperation, frame};
use momonga_consensus::{Replica, wal::Wal};
use momonga_store::{FileRegistry, Job, Manifest, StoreTuning};
use serde::Serialize;

use crate::{choice::Candidate, detector::Detector, message::Message, pacer::Pacer, probation::Probation};

/// What a [`crate::Migration`] borrows from the peer for one step.
pub struct MigrationEnv<'a> {
    pub now: Time,
    /// How long a member may be silent before it is replaced.
    pub replace_after: Duration,
    /// The log no longer reaches back to the state in memory, and there is no sound snapshot to load.
    pub is_state_lost: bool,
    pub code: CodeLimits,
    pub replica: &'a mut Replica,
    pub wal: &'a mut Wal,
    pub store: &'a mut StoreResources,
    pub is_short_of_room: bool,
    /// Returns whether the disk has room for so many more bytes, and if so, counts on them.
    pub reserve_room: &'a mut dyn FnMut(u64) -> bool,
    pub detector: &'a Detector,
    /// Where a peer is now, given an earlier contact.
    pub zone_of: &'a dyn Fn(&Contact) -> Zone,
    /// The latest that is known of a peer.
    pub contact_of: &'a dyn Fn(PeerId) -> Option<Contact>,
    pub pacer: &'a mut Pacer,
    pub probation: &'a Probation,
    /// The peer's latest sample, unless that is too old.
    pub recent_sample: &'a mut [Candidate],
    pub rng: &'a mut Rng,
    pub actions: &'a mut Vec<Action>,
}

/// What the replicas of a peer share for their files in the store.
#[derive(Default)]
pub struct StoreResources {
    pub tuning: StoreTuning,
    pub registry: FileRegistry,
    /// Each merge under way has a clone.
    pub(crate) merges: Arc<()>,
}

impl StoreResources {
    pub fn new(tuning: StoreTuning, registry: FileRegistry) -> Self {
        Self { tuning, registry, merges: Arc::default() }
    }
}

/// What follows if the replica's program may not be the one that ran its log. By default, nothing does.
#[derive(Clone, Copy, Default)]
pub struct CodeLimits {
    /// The state in memory cannot advance. The replica holds its snapshot and its log for others to run.
    pub is_standby: bool,
    /// To go on, it needs a snapshot at this position or later.
    pub wanted_snapshot: Option<u64>,
    /// Its snapshot may hold wrong outcomes, so it must fetch every record.
    pub distrusts_snapshot: bool,
    /// The log since the snapshot may have to be run again.
    pub keeps_log: bool,
    /// As leader: no member may be replaced or removed, since any may be the one that knows the outcomes.
    pub holds_members: bool,
    /// As leader: the learner may not become a member yet.
    pub holds_learner: bool,
}

impl MigrationEnv<'_> {
    pub(crate) fn send(&mut self, to: PeerId, message: Message) {
        self.actions.push(Action::Send { to, message });
    }

    pub(crate) fn perform(&mut self, operation: DiskOperation, purpose: DiskPurposeKind) {
        self.actions.push(Action::Disk { operation, purpose: DiskPurpose(purpose) });
    }

    /// Durably puts one frame in place of any file of this name.
    pub(crate) fn write_file(&mut self, file: String, value: &impl Serialize, purpose: DiskPurposeKind) {
        let bytes = frame::encode_in(Format::SECOND, value).into();
        self.perform(DiskOperation::Draft { file, first: true, last: true, bytes }, purpose);
    }

    pub(crate) fn remove_file(&mut self, file: String) {
        self.perform(DiskOperation::Remove { file }, DiskPurposeKind::Unwatched);
    }

    pub(crate) fn start_job(&mut self, job: Job, purpose: JobPurposeKind) {
        self.actions.push(Action::Job { job, purpose: JobPurpose(purpose) });
    }

    /// The least position of a snapshot that the replica needs, although its log is not behind.
    pub(crate) fn wanted_snapshot(&self) -> Option<u64> {
        let least = self.code.wanted_snapshot.or(self.is_state_lost.then_some(0))?;
        Some(least.max(self.replica.log().start()))
    }

    /// Whether a snapshot at this position would be of use to the replica.
    pub(crate) fn needs_snapshot_at(&self, position: u64) -> bool {
        let log = self.replica.log();
        position > log.decided() || self.wanted_snapshot().is_some_and(|least| position >= least)
    }
}

/// What a [`crate::Migration`] asks of the peer.
#[derive(Debug)]
pub enum Action {
    Send {
        to: PeerId,
        message: Message,
    },
    /// Remember this address: messages to it follow.
    Meet(Contact),
    /// Send to whoever holds this virtual peer's key in the overlay.
    Multicast(Message),
    /// Perform these in order, and report each by [`crate::Migration::handle_disk`].
    Disk {
        operation: DiskOperation,
        purpose: DiskPurpose,
    },
    /// Perform this in order with the operations, and report it by [`crate::Migration::handle_job`].
    Job {
        job: Job,
        purpose: JobPurpose,
    },
    /// The files of the current snapshot have changed.
    UseManifest(Arc<Manifest>),
    /// Find some peers, and report them by [`crate::Migration::handle_sample`].
    Sample,
    /// Call [`crate::Migration::begin_checkpoint`].
    Checkpoint,
    /// Take steps of a snapshot until one yields something, and report that by [`crate::Migration::handle_flush`] or
    /// [`crate::Migration::handle_encoded`].
    BeginSnapshot {
        snapshot: SnapshotId,
        frees_memory: bool,
    },
    /// The same for one that has begun.
    ContinueSnapshot(SnapshotId),
    /// Let go of what it was to be made from, which keeps files alive.
    CancelSnapshot,
    /// Nobody answers for this virtual peer: ask the directory whether it should exist.
    AskDirectory,
    /// The leader is replacing this member, as it asked.
    Replacing,
    /// This replica has proof that it is not needed. Delete it.
    Delete,
}

/// Why a disk operation was asked for. It comes back with the result.
#[derive(Clone, Copy, Debug)]
pub struct DiskPurpose(pub(crate) DiskPurposeKind);

#[derive(Clone, Copy, Debug)]
pub(crate) enum DiskPurposeKind {
    WriteOwn(SnapshotId),
    WriteFetched,
    ReadFor { peer: PeerId, snapshot: SnapshotId, offset: u64 },
    WriteMergedManifest,
    WriteSeed,
    Unwatched,
}

/// Why a job of the store was asked for. It comes back with the result.
#[derive(Clone, Copy, Debug)]
pub struct JobPurpose(pub(crate) JobPurposeKind);

#[derive(Clone, Copy, Debug)]
pub(crate) enum JobPurposeKind {
    Flush(SnapshotId),
    Merge,
    ReadFor(PeerId),
    WriteFetched,
}
