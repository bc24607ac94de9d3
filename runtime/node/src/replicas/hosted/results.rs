//! Takes in what the executor has done, and passes on its answers and jobs as soon as that is safe.

use momonga_base::PeerId;
use momonga_executor::{ApplyOutput, Finished, Halt, RanEntry, Summary, Work, WorkResult};
use momonga_migration::Migration;
use momonga_model::{program::Build, provenance::Obstacle};

use super::HostedReplica;
use crate::{
    replicas::{
        action::{ReplicaAction, ReplicaEnv},
        resources::ReplicaResources,
        schedule::Wake,
        unconfirmed::Results,
    },
    wire::Message,
};

/// For each batch of entries.
const MAX_WARNINGS: usize = 16;

impl HostedReplica {
    /// Returns what sort of step the replica needs now.
    pub fn handle_executed(
        &mut self,
        env: &mut ReplicaEnv,
        resources: &mut ReplicaResources,
        finished: Finished,
    ) -> Wake {
        let (wake, has_stopped) = match &finished.result {
            Ok(WorkResult::Applied { output, .. }) if output.obstacle.is_some() => (Wake::Full, true),
            Ok(WorkResult::Applied { summary, .. }) if summary.is_like(self.applier.summary()) => {
                (Wake::Routine, false)
            }
            Ok(WorkResult::Read { .. }) => (Wake::Routine, false),
            result => (Wake::Full, result.is_err()),
        };
        if has_stopped {
            // The executor drops the tasks that were queued behind this one.
            self.ready_reads.handle_run(Vec::new());
            self.upgrader.abandon_trial();
        }
        let version_before = self.applier.summary().version;
        match self.applier.handle_executed(env, finished) {
            Ok(Some(WorkResult::Applied { output, .. })) => {
                self.handle_applied(env, resources, *output, version_before)
            }
            Ok(Some(WorkResult::Read { answers, rest, are_stale })) => {
                self.ready_reads.handle_run(rest);
                let until = if are_stale { self.end_of_uncertain() } else { self.end_of_unrecorded() };
                self.pass_on(env, until, Results { answers, jobs: Vec::new() });
            }
            Ok(Some(WorkResult::Jobs(jobs))) => {
                self.pass_on(env, self.end_of_unrecorded(), Results { answers: Vec::new(), jobs })
            }
            Ok(Some(WorkResult::Tried(result))) => self.upgrader.handle_tried(env.now, &self.replica, result),
            Ok(Some(WorkResult::Snapshot(snapshot, step))) => {
                self.handle_snapshot_step(env, resources, snapshot, step)
            }
            Ok(Some(WorkResult::Resized(_))) => self.want_snapshot_if_shrunk(),
            Ok(Some(WorkResult::Loaded(..))) if self.applier.summary().splits.awaited_child().is_some() => {
                self.applier.execute(env, Work::SeedChild)
            }
            Ok(Some(WorkResult::Seeded(seed))) => resources.seeds.extend(seed),
            Ok(Some(WorkResult::Loaded(..) | WorkResult::Dropped) | None) => {}
            Err(Halt::Diverged(obstacle)) => {
                self.applier.rewind_to(env, obstacle, self.migration.snapshot());
                self.enter_standby(env, resources);
            }
            Err(Halt::DamagedFile(_)) if !self.is_lone() => self.drop_state(env, resources),
            Err(halt) => self.halt(env, resources, &halt),
        }
        if self.count_memtables(env, resources) { Wake::Full } else { wake }
    }

    fn handle_applied(
        &mut self,
        env: &mut ReplicaEnv,
        resources: &mut ReplicaResources,
        output: ApplyOutput,
        version_before: u32,
    ) {
        let (id, &Summary { version, confirmed, .. }) = (self.replica.id(), self.applier.summary());
        self.acknowledged.drop_confirmed(confirmed);
        // A peer that stops has stored its last word on what it has acknowledged.
        if let Some(run) =
            self.applier.runner().run.filter(|_| output.is_recorded && !resources.is_stopping())
        {
            for entry in output.ran.iter().filter(|it| it.is_acknowledged_by(run, confirmed)) {
                self.acknowledged.add(run.incarnation, &entry.digests);
            }
        }
        if self.is_worth_a_snapshot(resources, &output, version_before) {
            self.want_snapshot();
        }
        resources.seeds.extend(output.seeds);
        self.divergence.handle_traces(env, &self.replica, output.traces);
        if let Some(obstacle) = output.obstacle {
            if let Some(position) = self.applier.unconfirmed.first_foreign() {
                // Their digests lie behind the obstacle.
                self.applier.rewind_to(env, Obstacle { position, ..obstacle }, self.migration.snapshot());
            }
            return self.enter_standby(env, resources);
        }
        while let Some(results) = self.applier.unconfirmed.poll_released() {
            self.release(env, results);
        }
        if !output.answers.is_empty() || !output.jobs.is_empty() {
            self.pass_on(
                env,
                self.end_of_unrecorded(),
                Results { answers: output.answers, jobs: output.jobs },
            );
        }
        self.log_warnings(env, &output.warnings, output.unawaited_failures);
        if version != version_before {
            tracing::info!(service = self.service.name(), virtual_peer = %id, version, "upgraded");
        }
    }

    fn log_warnings(&self, env: &mut ReplicaEnv, warnings: &[String], unawaited_failures: u64) {
        let (service, id) = (self.service.name(), self.replica.id());
        // Quoted, since they hold users' text.
        warnings
            .iter()
            .take(MAX_WARNINGS)
            .for_each(|warning| tracing::warn!(service, virtual_peer = %id, ?warning));
        if warnings.len() > MAX_WARNINGS {
            tracing::warn!(service, virtual_peer = %id, "{} more warnings are left out", warnings.len() - MAX_WARNINGS);
        }
        if unawaited_failures > 0 {
            env.emit(ReplicaAction::UnawaitedFailures(unawaited_failures));
        }
    }

    /// Whether a restart should have no more need of the code that has run these entries.
    fn is_worth_a_snapshot(
        &self,
        resources: &ReplicaResources,
        output: &ApplyOutput,
        version_before: u32,
    ) -> bool {
        // An earlier program may have been started only to get past its own entries.
        let is_own_replay = |it: &RanEntry| {
            it.position() < self.applier.runner().replay_end
                && !it.is_foreign()
                && it.author.build != Build::ANY
        };
        self.applier.summary().version != version_before
            || output.wants_snapshot
            || resources.history.follows_other_build && output.ran.iter().any(is_own_replay)
    }

    /// Just past the last entry whose digests are neither in the log nor in this run's file.
    fn end_of_unrecorded(&self) -> u64 {
        let Some(run) = self.applier.runner().run else {
            return 0;
        };
        let recorded = Some(&self.acknowledged).filter(|it| it.incarnation == run.incarnation);
        self.applier.unconfirmed.end_of(|entry| {
            recorded.is_none_or(|it| {
                it.digests.binary_search_by_key(&entry.position(), |it| it.position).is_err()
            })
        })
    }

    /// Just past the last entry whose outcome here may not be the one that its leader tells. It is enough for a stale
    /// read, which promises no more.
    pub(super) fn end_of_uncertain(&self) -> u64 {
        let is_uncertain = |it: &RanEntry| {
            it.is_foreign() || it.author.acknowledger.is_none() && it.author.build != Build::ANY
        };
        self.applier.unconfirmed.end_of(is_uncertain)
    }

    /// They wait until the entries below `until` are confirmed.
    fn pass_on(&mut self, env: &mut ReplicaEnv, until: u64, results: Results) {
        if let Some(results) = self.applier.unconfirmed.hold(until, results) {
            self.release(env, results);
        }
    }

    fn release(&mut self, env: &mut ReplicaEnv, Results { answers, jobs }: Results) {
        self.answer(env, answers);
        self.jobs.handle_jobs(env, self.replica.id(), jobs);
    }

    pub fn handle_about_code(
        &mut self,
        env: &mut ReplicaEnv,
        resources: &ReplicaResources,
        from: PeerId,
        message: Message,
    ) {
        match message {
            Message::AskVersion(id, version) if self.kind.code(version).is_some() => {
                env.send(from, Message::HasVersion(id, version));
            }
            Message::HasVersion(_, version) => self.upgrader.handle_has_version(from, version),
            Message::Digests(_, digests) => self.divergence.handle_digests(env, &self.replica, from, digests),
            Message::Diverged(_, finding) => self.divergence.handle_diverged(&self.replica, finding),
            Message::AskStanding(_, ask) => self.handle_ask_standing(env, resources, from, ask),
            Message::Standing(_, standing) => self.handle_standing(env, from, *standing),
            _ => {}
        }
    }

    /// This shard stops here, and the peer goes on.
    fn halt(&mut self, env: &mut ReplicaEnv, resources: &mut ReplicaResources, cause: &Halt) {
        tracing::error!(
            service = self.service.name(),
            virtual_peer = %self.replica.id(),
            cause = cause.to_string(),
            "this peer has stopped serving a virtual peer; check this disk, or restart it with the program that the other members run"
        );
        self.halted = true;
        self.stop_serving(env);
        self.migrate(env, resources, Migration::cancel_checkpoint);
        // The others then write to this replica, are told that it is absent, and replace it.
        self.members().for_each(|peer| env.send(peer, Message::Recheck));
    }
}
