//! Takes the waiting calls on to the log and the executor, and answers them with its results.

use std::mem;

use momonga_base::{PeerId, Time};
use momonga_consensus::{Leader, wal::Wal};
use momonga_executor::{ApplyOutput, Finished, Halt, WorkResult};
use momonga_migration::Migration;
use momonga_model::{
    call::CallerId,
    job::LeaderInput,
    shard_request::{Answer, AttemptId, CallResult, ShardOperation},
    trace::CallId,
    trace_call,
    view::EventKind,
};

use super::HostedReplica;
use crate::{
    event::Fatal,
    replicas::{
        action::{ReplicaAction, ReplicaEnv, add_to_timeline},
        answers::send_answers,
        resources::ReplicaResources,
        schedule::Wake,
    },
    wire::Message,
};

impl HostedReplica {
    /// Answers what can be answered and, as leader, logs what is waiting. Returns when to be called again.
    pub(super) fn serve(&mut self, env: &mut ReplicaEnv, wal: &Wal) -> Option<Time> {
        self.proposer.note_progress(env.now, self.applier.applied(), self.replica.log().decided());
        let mut wanted_reports = self.release_confirmed_reads(env.now);
        self.follow_leadership(env);
        if self.reads.request_read_index(&mut self.replica) {
            // A lone member has confirmed it already.
            wanted_reports.extend(self.release_confirmed_reads(env.now));
        }
        let refusals = self.ready_reads.advance(env, &self.replica, &self.applier);
        self.answer(env, refusals);
        for (caller, attempt) in wanted_reports {
            let result = CallResult::Done(Ok(self.report(env.network).encode()));
            self.answer(env, [(caller, Answer { attempt, result })]);
        }

        self.jobs.advance(env, &self.replica, &self.applier);
        let upgrade_due = self.propose(env, wal);
        let inputs_due = (!self.jobs.inputs.is_empty()).then_some(env.now);
        let timer_due = self.jobs.timer_due(env, &self.replica, &self.applier);
        [inputs_due, upgrade_due, timer_due, self.divergence.advance(env, &self.replica)]
            .into_iter()
            .flatten()
            .min()
    }

    /// Logs an upgrade, the waiting writes and jobs' results, or an empty entry for a timer's sake.
    /// Returns when the upgrader is to be called again.
    fn propose(&mut self, env: &mut ReplicaEnv, wal: &Wal) -> Option<Time> {
        let has_room = !self.is_backlogged(wal);
        let Self { replica, applier, proposer, jobs, upgrader, .. } = self;
        let (upgrade, upgrade_due) = upgrader.advance(env, replica, applier, &self.kind);
        if let Some(version) = upgrade {
            proposer.log(env, replica, vec![LeaderInput::Upgrade(version)], Vec::new());
        }
        if has_room && replica.is_open() && !upgrader.holds_writes() && !proposer.is_paused(env.now) {
            // During a commit they could not be synced any sooner, and meanwhile more will come to share their entry.
            if !wal.is_committing() {
                proposer.propose(env, replica, applier.applied(), &mut jobs.inputs, self.migration.room());
            }
            if jobs.timer_due(env, replica, applier) == Some(env.now) {
                proposer.log(env, replica, Vec::new(), Vec::new());
            }
        }
        upgrade_due
    }

    /// Queues them for the executor. Returns those that ask for a report, which needs no actor.
    fn release_confirmed_reads(&mut self, now: Time) -> Vec<(CallerId, AttemptId)> {
        let mut wanted_reports = Vec::new();
        self.reads.release_confirmed(&self.replica, &self.applier, |caller, request| {
            trace_call!(
                CallId(caller, request.attempt.call),
                self.service.name(),
                &request.operation,
                "confirmed"
            );
            match request.operation {
                ShardOperation::Report => wanted_reports.push((caller, request.attempt)),
                _ => self.ready_reads.push(now, caller, request),
            }
        });
        wanted_reports
    }

    fn follow_leadership(&mut self, env: &mut ReplicaEnv) {
        // Calls wait out a hand-over or an election here, rather than go round the callers again.
        if !self.replica.is_campaigning() {
            self.announce(env, self.replica.own_leadership());
            if !self.replica.is_leading() {
                self.refuse_waiting_calls(env);
            }
        }
    }

    /// The replica will take no more calls, and run no more jobs.
    pub(super) fn stop_serving(&mut self, env: &mut ReplicaEnv) {
        self.announce(env, None);
        self.reads.abandon_read_indexes();
        self.refuse_waiting_calls(env);
        self.jobs.resign(env, self.replica.id());
    }

    fn refuse_waiting_calls(&mut self, env: &mut ReplicaEnv) {
        let (id, decided) = (self.replica.id(), self.replica.log().decided());
        for requests in self.proposer.stop_leading().chain(self.reads.stop_leading()) {
            send_answers(env, id, decided, requests.answer_all(&CallResult::NotLeader));
        }
    }

    /// Tells recent callers if this replica has begun or ceased to lead.
    fn announce(&mut self, env: &mut ReplicaEnv, leading: Option<Leader>) {
        let before = mem::replace(&mut self.announced, leading);
        if before == leading {
            return;
        }
        if before.is_none() {
            add_to_timeline(env, &self.replica, EventKind::TookLead);
        }
        if let Some(leader) = leading {
            self.proposer.begin_leading(env.now);
            env.emit(ReplicaAction::TookLead);
            env.emit(ReplicaAction::RaiseFence(self.replica.id(), self.replica.era()));
            // The benchmarks count elections by this line, so its target does not follow the name of the module.
            tracing::debug!(target: "momonga::leadership", service = self.service.name(), virtual_peer = %self.replica.id(), epoch = leader.epoch, "took the lead");
        }
        for peer in self.audience.take() {
            env.send(peer, self.route_info(leading));
        }
    }

    pub(super) fn answer(&self, env: &mut ReplicaEnv, answers: impl IntoIterator<Item = (CallerId, Answer)>) {
        send_answers(env, self.replica.id(), self.replica.log().decided(), answers);
    }

    /// Returns what sort of step the replica needs now.
    pub fn handle_executed(
        &mut self,
        env: &mut ReplicaEnv,
        resources: &mut ReplicaResources,
        finished: Finished,
    ) -> Wake {
        let wake = match &finished.result {
            Ok(WorkResult::Applied { summary, .. }) if summary.is_like(self.applier.summary()) => {
                Wake::Routine
            }
            Ok(WorkResult::Read { .. }) => Wake::Routine,
            _ => Wake::Full,
        };
        let (id, version_before) = (self.replica.id(), self.applier.summary().version);
        match self.applier.handle_executed(env, finished) {
            Ok(Some(WorkResult::Applied { output, .. })) => self.handle_applied(env, output, version_before),
            Ok(Some(WorkResult::Read { answers, rest })) => {
                self.ready_reads.handle_run(rest);
                self.answer(env, answers);
            }
            Ok(Some(WorkResult::Jobs(jobs))) => self.jobs.handle_jobs(env, id, jobs),
            Ok(Some(WorkResult::Tried(result))) => self.upgrader.handle_tried(env.now, &self.replica, result),
            Ok(Some(WorkResult::Encoded { snapshot, data, last })) => {
                self.migrate(env, resources, |it, cx| it.handle_encoded(cx, snapshot, data, last));
            }
            Ok(Some(WorkResult::Loaded(_)) | None) => {}
            Err(Halt::Damaged(cause)) => {
                env.emit(ReplicaAction::Stop(Fatal::damaged(
                    format!("the state of virtual peer {id}"),
                    cause,
                )));
            }
            Err(halt) => self.halt(env, resources, &halt),
        }
        wake
    }

    fn handle_applied(&mut self, env: &mut ReplicaEnv, output: ApplyOutput, version_before: u32) {
        let (id, version) = (self.replica.id(), self.applier.summary().version);
        self.answer(env, output.answers);
        self.jobs.handle_jobs(env, id, output.jobs);
        self.divergence.handle_traces(env, &self.replica, output.traces);
        if let [complaint, more @ ..] = &output.complaints[..] {
            tracing::warn!(service = self.service.name(), more = more.len(), ?complaint);
        }
        if version != version_before {
            tracing::info!(service = self.service.name(), virtual_peer = %id, version, "upgraded");
            // With that, a restart has no more need of the old version.
            self.want_snapshot();
        }
    }

    pub fn handle_about_code(&mut self, env: &mut ReplicaEnv, from: PeerId, message: Message) {
        match message {
            Message::AskVersion(id, version) if self.kind.code(version).is_some() => {
                env.send(from, Message::HasVersion(id, version));
            }
            Message::HasVersion(_, version) => self.upgrader.handle_has_version(from, version),
            Message::Digests(_, digests) => self.divergence.handle_digests(env, &self.replica, from, digests),
            Message::Diverged(_, finding) => self.divergence.handle_diverged(&self.replica, finding),
            _ => {}
        }
    }

    fn halt(&mut self, env: &mut ReplicaEnv, resources: &mut ReplicaResources, cause: &Halt) {
        tracing::error!(
            service = self.service.name(),
            virtual_peer = %self.replica.id(),
            cause = cause.to_string(),
            "this peer has stopped serving a virtual peer; restart it with the program that the other members run"
        );
        self.halted = true;
        self.stop_serving(env);
        self.migrate(env, resources, Migration::cancel_checkpoint);
        // The others then write to this replica, are told that it is absent, and replace it.
        self.members().for_each(|peer| env.send(peer, Message::Recheck));
    }
}
