//! Keeps one virtual peer's state in the executor up with its snapshot and its decided entries.

use std::sync::Arc;

use momonga_base::{SnapshotId, VirtualPeerId, disk::DiskOperation};
use momonga_consensus::{Configuration, Entry, Replica};
use momonga_executor::{ExecutorTask, Finished, Halt, Summary, Work, WorkResult};
use momonga_migration::{
    snapshot,
    snapshot::{ChunkError, Snapshot, SnapshotChunk},
};
use momonga_model::{kinds::Kind, service::ServiceRecord};

use super::action::{ReplicaAction, ReplicaEnv};
use crate::event::DiskTag;

/// The most that is handed to the executor and not yet applied.
const WINDOW_BYTES: u64 = 4 << 20;

pub struct Applier {
    id: VirtualPeerId,
    service: Arc<ServiceRecord>,
    kind: Arc<Kind>,
    generation: u64,
    /// Any task queued now sees the state at this position, which lies in this epoch.
    submitted: u64,
    configuration: Arc<Configuration>,
    applied: u64,
    loading: Option<SnapshotLoad>,
    summary: Summary,
}

struct SnapshotLoad {
    snapshot: SnapshotId,
    file: String,
    offset: u64,
    complete: bool,
}

impl Applier {
    pub fn new(
        env: &mut ReplicaEnv,
        id: VirtualPeerId,
        service: Arc<ServiceRecord>,
        kind: Arc<Kind>,
    ) -> Self {
        let generation = env.rng.u64(..);
        let applier = Self {
            id,
            summary: Summary { version: service.version, ..Summary::default() },
            service,
            kind,
            generation,
            submitted: 0,
            configuration: Arc::default(),
            applied: 0,
            loading: None,
        };
        applier.execute(env, Work::Open(applier.service.clone(), applier.kind.clone()));
        applier
    }

    pub fn applied(&self) -> u64 {
        self.applied
    }

    pub fn submitted(&self) -> u64 {
        self.submitted
    }

    /// The epoch that [`Applier::submitted`] lies in.
    pub fn configuration(&self) -> &Arc<Configuration> {
        &self.configuration
    }

    pub fn unsubmitted_bytes(&self, replica: &Replica) -> u64 {
        let log = replica.log();
        log.bytes_between(self.submitted, log.decided())
    }

    /// Whether a read queued now would see everything below `position`.
    pub fn has_reached(&self, position: u64) -> bool {
        self.loading.is_none() && self.submitted >= position
    }

    /// False while a snapshot is being loaded, or waited for.
    pub fn has_state(&self, replica: &Replica) -> bool {
        self.has_reached(replica.log().start())
    }

    /// Of the state at [`Applier::applied`].
    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    pub fn execute(&self, env: &mut ReplicaEnv, work: Work) {
        env.emit(ReplicaAction::Execute(ExecutorTask { id: self.id, generation: self.generation, work }));
    }

    pub fn advance(&mut self, env: &mut ReplicaEnv, replica: &Replica, snapshot: Option<&Snapshot>) {
        if let Some(snapshot) = snapshot.filter(|snapshot| snapshot.id.position > self.submitted) {
            *self = Self::new(env, self.id, self.service.clone(), self.kind.clone());
            (self.submitted, self.configuration) = (snapshot.id.position, snapshot.configuration.clone());
            let file = snapshot::file_name(self.id, replica.original_id(), snapshot.id);
            self.loading = Some(SnapshotLoad { snapshot: snapshot.id, file, offset: 0, complete: false });
            self.load_more(env);
        }
        let log = replica.log();
        if self.loading.is_some()
            || !(log.start()..log.decided()).contains(&self.submitted)
            || log.bytes_between(self.applied, self.submitted) > WINDOW_BYTES
        {
            return;
        }
        let (from, entries) = (self.submitted, log.decided_from(self.submitted, WINDOW_BYTES));
        self.submitted += entries.len() as u64;
        for entry in &entries {
            if let Entry::Stop(next) = entry {
                self.configuration = next.clone();
            }
        }
        // Only the leader answers. If this one is mistaken, a second answer is the same as the first.
        let leading = replica.is_leading() || replica.is_campaigning();
        self.execute(env, Work::Apply { from, entries, leading });
    }

    /// Fails with the place of a flaw in the snapshot. The state is then the empty one again.
    pub fn handle_frame(
        &mut self,
        env: &mut ReplicaEnv,
        generation: u64,
        frame: &[u8],
    ) -> Result<(), (SnapshotId, u64, ChunkError)> {
        let Some(loading) = self.loading.as_mut().filter(|_| generation == self.generation) else {
            return Ok(());
        };
        match SnapshotChunk::verify(frame, self.id, loading.snapshot, loading.offset) {
            Ok(chunk) => {
                loading.offset += frame.len() as u64;
                loading.complete = chunk.last;
                self.execute(env, Work::Load(chunk.data));
                Ok(())
            }
            Err(flaw) => {
                let place = (loading.snapshot, loading.offset, flaw);
                *self = Self::new(env, self.id, self.service.clone(), self.kind.clone());
                Err(place)
            }
        }
    }

    /// Returns the outcome, unless a snapshot has since taken the place of the state that it changed.
    pub fn handle_executed(
        &mut self,
        env: &mut ReplicaEnv,
        finished: Finished,
    ) -> Result<Option<WorkResult>, Halt> {
        if finished.generation != self.generation {
            return Ok(finished
                .result
                .ok()
                .filter(|outcome| matches!(outcome, WorkResult::Read { .. } | WorkResult::Tried(_))));
        }
        let outcome = finished.result?;
        match &outcome {
            WorkResult::Applied { position, summary, .. } => {
                (self.applied, self.summary) = (*position, summary.clone())
            }
            WorkResult::Loaded(summary) if self.loading.take_if(|loading| loading.complete).is_some() => {
                (self.applied, self.summary) = (self.submitted, summary.clone());
            }
            WorkResult::Loaded(_) => self.load_more(env),
            _ => {}
        }
        Ok(Some(outcome))
    }

    fn load_more(&self, env: &mut ReplicaEnv) {
        if let Some(loading) = &self.loading {
            let operation = DiskOperation::ReadFrame { file: loading.file.clone(), offset: loading.offset };
            env.emit(ReplicaAction::Disk {
                tag: DiskTag::Load { id: self.id, generation: self.generation },
                operation,
            });
        }
    }
}
