//! Merges the files of a replica's current snapshot, one file at a time, and stores the manifest after each.

use std::{sync::Arc, time::Duration};

use momonga_base::{SnapshotId, Time};
use momonga_store::{JobResult, Manifest, Merge, MergePolicy, WrittenFile};

use crate::{
    env::{DiskPurposeKind, JobPurposeKind, MigrationEnv},
    snapshot_files::{self, SnapshotFiles},
};

/// On one peer. They take turns with flushes and transfers, which must not wait behind many.
const MAX_MERGES: usize = 2;
const RETRY_AFTER: Duration = Duration::from_millis(200);
const RETRY_AFTER_FAILURE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(crate) struct Merger {
    phase: Phase,
    not_before: Time,
}

#[derive(Default)]
enum Phase {
    #[default]
    Idle,
    Writing {
        merge: Merge,
        _slot: Arc<()>,
    },
    Written(Merge, WrittenFile),
    Storing(SnapshotId, Arc<Manifest>),
}

impl Merger {
    /// While the replica `is_source` of a transfer, it keeps the tombstones that the rest of that may need. Returns when
    /// to be called again.
    pub fn advance(
        &mut self,
        env: &mut MigrationEnv,
        snapshots: &SnapshotFiles,
        is_source: bool,
    ) -> Option<Time> {
        let current = snapshots
            .current()
            .filter(|current| !current.manifest.is_empty() && !snapshots.is_finishing())?;
        self.phase = match std::mem::take(&mut self.phase) {
            Phase::Written(merge, written) => {
                let Some(manifest) = merge.finish(&current.manifest, written) else {
                    return Some(env.now);
                };
                snapshot_files::write_manifest(
                    env,
                    current.id,
                    &manifest,
                    DiskPurposeKind::WriteMergedManifest,
                );
                Phase::Storing(current.id, Arc::new(manifest))
            }
            Phase::Idle => {
                let policy =
                    MergePolicy { keeps_tombstones: is_source, is_short_of_room: env.is_short_of_room };
                let merge = Merge::plan(&current.manifest, env.store.tuning, policy)?;
                if env.now < self.not_before {
                    return Some(self.not_before);
                }
                if Arc::strong_count(&env.store.merges) > MAX_MERGES || !(env.reserve_room)(merge.bytes()) {
                    self.not_before = env.now + RETRY_AFTER;
                    return Some(self.not_before);
                }
                let job = merge.job(env.store.tuning, &mut env.store.registry, env.rng);
                env.start_job(job, JobPurposeKind::Merge);
                Phase::Writing { merge, _slot: env.store.merges.clone() }
            }
            waiting => waiting,
        };
        None
    }

    pub fn handle_job(&mut self, env: &mut MigrationEnv, result: Option<JobResult>) {
        match result {
            Some(JobResult::Unfinished(job)) => env.start_job(job, JobPurposeKind::Merge),
            Some(JobResult::Written(written)) => {
                if let Phase::Writing { merge, .. } = std::mem::take(&mut self.phase) {
                    self.phase = Phase::Written(merge, written);
                }
            }
            _ => self.give_up(env.now),
        }
    }

    pub fn handle_stored(&mut self, env: &mut MigrationEnv, snapshots: &mut SnapshotFiles) {
        if let Phase::Storing(id, manifest) = std::mem::take(&mut self.phase) {
            snapshots.replace_manifest(env, id, manifest);
        }
    }

    pub fn give_up(&mut self, now: Time) {
        (self.phase, self.not_before) = (Phase::Idle, now + RETRY_AFTER_FAILURE);
    }
}
