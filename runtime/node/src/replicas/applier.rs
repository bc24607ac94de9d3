//! Keeps one virtual peer's state in the executor up with its snapshot and its decided entries.

use std::{collections::VecDeque, mem, sync::Arc};

use momonga_base::{SnapshotId, VirtualPeerId, disk::DiskOperation};
use momonga_consensus::{Configuration, Entry, Replica};
use momonga_executor::{ExecutorTask, Finished, Halt, Runner, Summary, Work, WorkResult};
use momonga_migration::{
    snapshot,
    snapshot::{ChunkError, Snapshot, SnapshotChunk},
};
use momonga_model::{
    kinds::Kind,
    provenance::{Obstacle, ObstacleCause},
    service::ServiceRecord,
};
use momonga_store::Manifest;

use super::{
    action::{ReplicaAction, ReplicaEnv},
    unconfirmed::Unconfirmed,
};
use crate::event::DiskTag;

/// The most that is handed to the executor and not yet applied.
const WINDOW_BYTES: u64 = 4 << 20;

pub struct Applier {
    id: VirtualPeerId,
    service: Arc<ServiceRecord>,
    kind: Arc<Kind>,
    generation: u64,
    runner: Runner,
    /// Any task queued now sees the state at this position.
    submitted: u64,
    /// The epochs from that of `applied` to that of `submitted`, each with a position in it.
    epochs: VecDeque<(u64, Arc<Configuration>)>,
    applied: u64,
    loading: Option<SnapshotLoad>,
    summary: Summary,
    pub unconfirmed: Unconfirmed,
    /// Nothing is applied from here on, until a later snapshot comes.
    obstacle: Option<Obstacle>,
    /// This replica's own snapshot, if it was taken after the outcome that turned out wrong.
    unsound_snapshot: Option<SnapshotId>,
    /// No entries are handed over, until a flush has freed memory.
    pub is_paused: bool,
    /// The summary is from before the latest flush.
    pub awaits_manifest: bool,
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
        runner: Runner,
    ) -> Self {
        let generation = env.rng.u64(..);
        let applier = Self {
            id,
            summary: Summary { version: service.version, ..Summary::default() },
            service,
            kind,
            generation,
            submitted: 0,
            runner,
            epochs: VecDeque::from([(0, Arc::default())]),
            applied: 0,
            loading: None,
            unconfirmed: Unconfirmed::default(),
            obstacle: None,
            unsound_snapshot: None,
            is_paused: false,
            awaits_manifest: false,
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
    pub fn configuration(&self) -> Arc<Configuration> {
        self.epochs.back().map(|(_, configuration)| configuration.clone()).unwrap_or_default()
    }

    pub fn runner(&self) -> Runner {
        self.runner
    }

    pub fn obstacle(&self) -> Option<&Obstacle> {
        self.obstacle.as_ref()
    }

    /// Whether the state is still on its way to `position`, and can get there, or to an obstacle before it.
    pub fn is_catching_up(&self, replica: &Replica, position: u64) -> bool {
        let goal = self.obstacle.as_ref().map_or(position, |obstacle| obstacle.position);
        let is_lost = self.obstacle.is_some() && self.submitted < replica.log().start();
        self.loading.is_some() || self.applied < goal && !is_lost
    }

    /// Runs the entries below `position` with this program's code, whatever the log says of them.
    pub fn accept_replay(&mut self, position: u64) {
        (self.runner.accepts_below, self.obstacle, self.unsound_snapshot) = (position, None, None);
    }

    /// The state has passed the point up to which it is known to be sound. It is built again that far, for the case that
    /// no other member gets as far.
    pub fn rewind_to(&mut self, env: &mut ReplicaEnv, obstacle: Obstacle, snapshot: Option<&Snapshot>) {
        self.unsound_snapshot = snapshot.map(|it| it.id).filter(|id| id.position > obstacle.position);
        self.obstacle = Some(obstacle);
        self.restart(env);
    }

    /// Whether the snapshot may hold an outcome that is not the true one.
    pub fn distrusts(&self, snapshot: Option<&Snapshot>) -> bool {
        // Other code goes wrong only in a turn that is known. An actor that is not deterministic may have long before.
        let is_unexplained =
            |it: &Obstacle| matches!(it.cause, ObstacleCause::Diverged { builds_differ: false, .. });
        self.obstacle.as_ref().is_some_and(is_unexplained)
            || self.unsound_snapshot.is_some() && self.unsound_snapshot == snapshot.map(|it| it.id)
    }

    /// Begins again with the empty state.
    pub fn restart(&mut self, env: &mut ReplicaEnv) {
        let empty = Self::new(env, self.id, self.service.clone(), self.kind.clone(), self.runner);
        let Self { obstacle, unsound_snapshot, .. } = mem::replace(self, empty);
        self.unconfirmed.verified_below = obstacle.as_ref().map_or(0, |obstacle| obstacle.position);
        (self.obstacle, self.unsound_snapshot) = (obstacle, unsound_snapshot);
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

    pub fn use_manifest(&mut self, env: &mut ReplicaEnv, manifest: Arc<Manifest>) {
        self.awaits_manifest = self.loading.is_none();
        self.execute(env, Work::UseManifest(manifest));
    }

    pub fn execute(&self, env: &mut ReplicaEnv, work: Work) {
        env.emit(ReplicaAction::Execute(ExecutorTask { id: self.id, generation: self.generation, work }));
    }

    pub fn advance(&mut self, env: &mut ReplicaEnv, replica: &Replica, snapshot: Option<&Snapshot>) {
        let is_of_use =
            |it: &&Snapshot| it.id.position > self.submitted && Some(it.id) != self.unsound_snapshot;
        if let Some(snapshot) = snapshot.filter(is_of_use) {
            self.obstacle.take_if(|obstacle| obstacle.position < snapshot.id.position);
            self.restart(env);
            self.submitted = snapshot.id.position;
            self.unconfirmed.verified_below = self.unconfirmed.verified_below.max(self.submitted);
            self.epochs = VecDeque::from([(self.submitted, snapshot.configuration.clone())]);
            let file = snapshot::file_name(self.id, replica.original_id(), snapshot.id);
            self.loading = Some(SnapshotLoad { snapshot: snapshot.id, file, offset: 0, complete: false });
            if !snapshot.manifest.is_empty() {
                self.summary.manifest = snapshot.manifest.clone();
                self.execute(env, Work::LoadManifest(snapshot.manifest.clone()));
            }
            self.load_more(env);
        }
        let log = replica.log();
        let end = self.obstacle.as_ref().map_or(u64::MAX, |obstacle| obstacle.position).min(log.decided());
        if self.loading.is_some()
            || self.is_paused
            || !(log.start()..end).contains(&self.submitted)
            || log.bytes_between(self.applied, self.submitted) > WINDOW_BYTES
        {
            return;
        }
        let (from, mut entries) = (self.submitted, log.decided_from(self.submitted, WINDOW_BYTES));
        entries.truncate((end - from) as usize);
        for entry in &entries {
            self.submitted += 1;
            if let Entry::Stop(next) = entry {
                self.epochs.push_back((self.submitted, next.clone()));
            }
        }
        // Only the leader answers. If this one is mistaken, a second answer is the same as the first.
        let is_replay = self.obstacle.is_some() || from < self.runner.accepts_below;
        let leading = (replica.is_leading() || replica.is_campaigning()) && !is_replay;
        self.execute(env, Work::Apply { from, entries, leading, runner: self.runner });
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
                self.restart(env);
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
            return Ok(match finished.result {
                // There is no telling any more whether the state that they saw will be confirmed.
                Ok(WorkResult::Read { rest, are_stale, .. }) => {
                    Some(WorkResult::Read { answers: Vec::new(), rest, are_stale })
                }
                Ok(tried @ WorkResult::Tried(_)) => Some(tried),
                _ => None,
            });
        }
        let outcome = finished.result?;
        match &outcome {
            WorkResult::Applied { position, summary, output } => {
                (self.applied, self.summary) = (*position, summary.clone());
                self.unconfirmed.advance(&output.ran, summary.confirmed);
                self.epochs
                    .drain(..self.epochs.partition_point(|(from, _)| from <= position).saturating_sub(1));
                if let Some(obstacle) = &output.obstacle {
                    self.stop_at(obstacle.clone());
                }
            }
            WorkResult::Loaded(summary, ran)
                if self.loading.take_if(|loading| loading.complete).is_some() =>
            {
                (self.applied, self.summary) = (self.submitted, summary.clone());
                self.unconfirmed.advance(ran, summary.confirmed);
            }
            WorkResult::Loaded(..) => self.load_more(env),
            WorkResult::Resized(summary) if self.loading.is_none() => {
                (self.summary, self.awaits_manifest) = (summary.clone(), false)
            }
            _ => {}
        }
        Ok(Some(outcome))
    }

    /// The executor has kept the state, and drops the tasks that were queued behind the obstacle.
    fn stop_at(&mut self, obstacle: Obstacle) {
        (self.submitted, self.obstacle) = (self.applied, Some(obstacle));
        self.generation = self.generation.wrapping_add(1);
        self.epochs.truncate(1);
        self.awaits_manifest = false;
        self.unconfirmed.drop_results();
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
