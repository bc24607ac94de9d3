//! Takes the waiting calls on to the log and the executor.

use std::{mem, time::Duration};

use momonga_base::Time;
use momonga_consensus::Leader;
use momonga_model::{
    Error, ErrorCode,
    call::CallerId,
    error::ErrorExt,
    job::LeaderInput,
    provenance::Control,
    shard_request::{Answer, AttemptId, CallResult, ShardOperation},
    trace::CallId,
    trace_call,
    view::EventKind,
};

use super::HostedReplica;
use crate::replicas::{
    action::{ReplicaAction, ReplicaEnv, add_to_timeline},
    answers::send_answers,
    code_switch::Phase,
    resources::ReplicaResources,
};

/// Somewhat less than `status` waits.
const REPORT_PATIENCE: Duration = Duration::from_millis(1500);

impl HostedReplica {
    /// Answers what can be answered and, as leader, logs what is waiting. Returns when to be called again.
    pub(super) fn serve(&mut self, env: &mut ReplicaEnv, resources: &ReplicaResources) -> Option<Time> {
        self.proposer.note_progress(env.now, self.applier.applied(), self.replica.log().decided());
        let mut wanted_reports = self.release_confirmed_reads(env.now);
        self.follow_leadership(env);
        let may_read = self.may_read(env.network);
        if !may_read {
            wanted_reports.extend(self.turn_calls_away(env));
        } else if self.reads.request_read_index(&mut self.replica) {
            // A lone member has confirmed it already.
            wanted_reports.extend(self.release_confirmed_reads(env.now));
        }
        let refusals = self.ready_reads.advance(env, &self.replica, &self.applier);
        self.answer(env, refusals);
        for (caller, attempt) in wanted_reports {
            let result = CallResult::Done(Ok(self.report(env.network, env.unix_millis).encode()));
            self.answer(env, [(caller, Answer { attempt, result })]);
        }

        self.jobs.advance(env, &self.replica, &self.applier, may_read);
        let upgrade_due = self.propose(env, resources);
        let digests_due = self.log_digests(env, resources);
        let is_serving = self.is_serving(env.network) && !self.holds_for_split();
        let inputs_due = (is_serving && !self.jobs.inputs.is_empty()).then_some(env.now);
        let timer_due = self.jobs.timer_due(env, &self.replica, &self.applier).filter(|_| is_serving);
        [inputs_due, upgrade_due, digests_due, timer_due, self.divergence.advance(env, &self.replica)]
            .into_iter()
            .flatten()
            .min()
    }

    /// Logs an upgrade, the waiting writes and jobs' results, or an empty entry for a timer's sake.
    /// Returns when the upgrader is to be called again.
    fn propose(&mut self, env: &mut ReplicaEnv, resources: &ReplicaResources) -> Option<Time> {
        let has_room = !self.is_backlogged(&resources.wal);
        let is_serving = self.is_serving(env.network) && !resources.is_stopping() && !self.holds_for_split();
        let Self { replica, applier, proposer, jobs, upgrader, outcome_log, .. } = self;
        let (kind, is_drained) =
            (is_serving.then_some(&*self.kind), !outcome_log.has_unlogged(&applier.unconfirmed));
        let (upgrade, upgrade_due) = upgrader.advance(env, replica, applier, kind, is_drained);
        let mut trailer = || outcome_log.trailer(&applier.unconfirmed, None);
        if let Some(version) = upgrade {
            proposer.log(env, replica, vec![LeaderInput::Upgrade(version)], Vec::new(), trailer());
            self.settle_again(env.now);
        } else if is_serving
            && has_room
            && replica.is_open()
            && !upgrader.holds_writes()
            && !proposer.is_paused(env.now)
        {
            // During a commit they could not be synced any sooner, and meanwhile more will come to share their entry.
            if !resources.wal.is_committing() {
                let room = self.migration.room();
                proposer.propose(env, replica, applier.applied(), &mut jobs.inputs, room, &mut trailer);
            }
            if jobs.timer_due(env, replica, applier) == Some(env.now) {
                proposer.log(env, replica, Vec::new(), Vec::new(), trailer());
            }
        }
        upgrade_due
    }

    /// Logs the digests that no other entry has carried in time. Returns when to be called again.
    fn log_digests(&mut self, env: &mut ReplicaEnv, resources: &ReplicaResources) -> Option<Time> {
        let is_urgent =
            !self.is_serving(env.network) || self.upgrader.holds_writes() || resources.is_stopping();
        let may_log = self.switch.is_verified && self.switch.leader.is_some() && self.replica.is_open();
        let due = may_log.then(|| self.outcome_log.due(env.now, &self.applier.unconfirmed, is_urgent))??;
        if env.now < due {
            return Some(due);
        }
        self.log_control(env, Control::Confirm);
        None
    }

    /// For a leader that cannot serve. If its shard waits, it refuses all calls. Returns those that ask for a report,
    /// unless it is likely to serve in a moment.
    fn turn_calls_away(&mut self, env: &mut ReplicaEnv) -> Vec<(CallerId, AttemptId)> {
        let cause = if let Phase::Waiting(cause) = &self.switch.phase { Some(cause) } else { None };
        if self.switch.leader.is_none() || cause.is_none() && self.switch.phase_age(env.now) < REPORT_PATIENCE
        {
            return Vec::new();
        }
        let reports = self.reads.extract(|request| matches!(request.operation, ShardOperation::Report));
        if let Some(cause) = cause {
            self.refuse_waiting_calls(env, &CallResult::Waiting(Error::new(ErrorCode::NotReady, cause)));
        }
        reports.into_iter().map(|(caller, request)| (caller, request.attempt)).collect()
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
                self.refuse_waiting_calls(env, &CallResult::NotLeader);
            }
        }
    }

    /// The replica will take no more calls, and run no more jobs.
    pub(super) fn stop_serving(&mut self, env: &mut ReplicaEnv) {
        self.announce(env, None);
        self.reads.abandon_read_indexes();
        self.refuse_waiting_calls(env, &CallResult::NotLeader);
        self.jobs.resign(env, self.replica.id());
    }

    fn refuse_waiting_calls(&mut self, env: &mut ReplicaEnv, refusal: &CallResult) {
        let (id, decided) = (self.replica.id(), self.replica.log().decided());
        for requests in self.proposer.stop_leading().chain(self.reads.stop_leading()) {
            send_answers(env, id, decided, requests.answer_all(refusal));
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
}
