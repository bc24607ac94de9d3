//! The part of a transfer that comes before the chunks, if the snapshot rests on files: copying their records.
//!
//! What has been copied is stored after each file, and outlasts the snapshot and the source that it came from.

use momonga_base::SnapshotId;
use momonga_store::{FileId, JobResult, Manifest, PartialCopy, RecordBatch, RecordRequest, TableCopier};

use crate::{
    env::{DiskPurposeKind, JobPurposeKind, MigrationEnv},
    snapshot,
    snapshot_files::SnapshotFiles,
};

pub(crate) struct RecordFetcher {
    copy: Option<PartialCopy>,
    copier: Option<(SnapshotId, TableCopier)>,
    is_writing: bool,
}

impl RecordFetcher {
    pub fn new(copy: Option<PartialCopy>) -> Self {
        Self { copy, copier: None, is_writing: false }
    }

    pub fn is_writing(&self) -> bool {
        self.is_writing
    }

    /// A snapshot before this position would void what has been copied.
    pub fn least_position(&self) -> u64 {
        self.copy.as_ref().map_or(0, |copy| copy.least_position)
    }

    /// Zero if it began with this member's own files, which count as those of its snapshot.
    pub fn copied_bytes(&self) -> u64 {
        self.copy.as_ref().filter(|copy| !copy.rests_on_own).map_or(0, |copy| copy.manifest().file_bytes())
    }

    pub fn begin(
        &mut self,
        env: &MigrationEnv,
        snapshots: &SnapshotFiles,
        id: SnapshotId,
        outline: Manifest,
    ) {
        let is_trusted = !env.code.distrusts_snapshot;
        if self.copy.take_if(|copy| copy.rests_on_own && !is_trusted).is_none()
            && self.copier_for(id).is_some()
        {
            return;
        }
        let own = || snapshots.own_records().filter(|_| is_trusted).unwrap_or_default();
        self.copier = Some((id, TableCopier::new(id, outline, self.copy.get_or_insert_with(own))));
    }

    /// `None` once the snapshot lacks nothing but its chunks.
    pub fn next_request(&self, id: SnapshotId) -> Option<RecordRequest> {
        self.copier_for(id)?.next_request(self.copy.as_ref()?)
    }

    /// Returns whether these were the records that come next.
    pub fn handle_records(&mut self, env: &mut MigrationEnv, id: SnapshotId, batch: RecordBatch) -> bool {
        let (Some((offered, copier)), Some(copy)) = (&mut self.copier, &self.copy) else { return false };
        let files = (env.store.tuning, &mut env.store.registry, &mut *env.rng);
        let job =
            (*offered == id && !self.is_writing).then(|| copier.handle_batch(copy, batch, files)).flatten();
        let Some(job) = job else { return false };
        env.start_job(job, JobPurposeKind::WriteFetched);
        self.is_writing = true;
        true
    }

    pub fn handle_job(&mut self, env: &mut MigrationEnv, result: Option<JobResult>) {
        self.is_writing = false;
        let (Some((_, copier)), Some(copy)) = (&mut self.copier, &mut self.copy) else { return };
        match result.map(|result| copier.handle_job(copy, result)) {
            Some(true) => env.write_file(snapshot::copy_name(env.replica), copy, DiskPurposeKind::Unwatched),
            Some(false) => {}
            None => copier.abandon_file(),
        }
    }

    /// The manifest for the snapshot, if all its records have come.
    pub fn manifest(&self, env: &mut MigrationEnv, id: SnapshotId) -> Option<Manifest> {
        let (copier, copy) = (self.copier_for(id)?, self.copy.as_ref()?);
        copier.next_request(copy).is_none().then(|| copier.finish(copy, env.rng.u64(1..)))
    }

    pub fn drop_file(&mut self, file: FileId) {
        if let Some(copy) = self.copy.as_mut().filter(|copy| copy.manifest().has_file(file)) {
            copy.drop_file(file);
            self.copier.iter_mut().for_each(|(_, copier)| copier.abandon_file());
        }
    }

    /// The replica needs no snapshot any more.
    pub fn discard(&mut self, env: &mut MigrationEnv) {
        self.copier = None;
        if self.copy.take().is_some() {
            env.remove_file(snapshot::copy_name(env.replica));
        }
    }

    fn copier_for(&self, id: SnapshotId) -> Option<&TableCopier> {
        self.copier.as_ref().filter(|(offered, _)| *offered == id).map(|(_, copier)| copier)
    }
}
