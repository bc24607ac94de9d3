//! The side of a copy that faces its actors: calls in, results out.

use momonga_base::{PeerId, Time, codec};
use momonga_executor::{Finished, Halt, Summary, WorkResult};
use momonga_migration::Migration;
use momonga_model::{
    State,
    job::LeaderInput,
    report::ShardReport,
    shard_request::{Answer, CallResult, ShardRequests},
};

use crate::{
    event::{Fatal, NodeAction},
    node::Shared,
    replicas::{
        desk,
        hosted::{Commons, VirtualPeerCopy, moving::is_in_place},
        schedule::News,
    },
    wire::Message,
};

impl VirtualPeerCopy {
    pub fn handle_find(&mut self, shared: &mut Shared, from: PeerId) {
        self.desk.handle_find(shared, &self.replica, from);
    }

    pub fn handle_requests(&mut self, shared: &mut Shared, requests: ShardRequests) {
        // A stale read is answered by a follower too, which may have been saving up entries.
        self.feed.advance(shared, &self.replica, self.migration.snapshot());
        self.desk.handle_requests(shared, &self.replica, &self.feed, requests);
    }

    pub fn handle_about_code(&mut self, shared: &mut Shared, from: PeerId, message: Message) {
        match message {
            Message::AskVersion(id, version) if self.kind.code(version).is_some() => {
                shared.network.send(from, Message::HasVersion(id, version));
            }
            Message::HasVersion(_, version) => self.upgrader.handle_has_version(from, version),
            Message::Digests(_, digests) => self.witness.handle_digests(shared, &self.replica, from, digests),
            Message::Diverged(_, finding) => self.witness.handle_diverged(&self.replica, finding),
            _ => {}
        }
    }

    pub fn handle_executed(
        &mut self,
        shared: &mut Shared,
        commons: &mut Commons,
        finished: Finished,
    ) -> News {
        let is_routine = matches!(&finished.result, Ok(WorkResult::Applied { summary, .. }) if summary.is_like(self.feed.summary()))
            || matches!(finished.result, Ok(WorkResult::Read { .. }));
        let (id, decided, version) =
            (self.replica.id(), self.replica.log().decided(), self.feed.summary().version);
        match self.feed.handle_executed(shared, finished) {
            Ok(Some(WorkResult::Applied { output, summary, .. })) => {
                desk::send_answers(shared, id, decided, output.answers);
                self.duties.handle_jobs(shared, id, output.jobs);
                self.witness.handle_traces(shared, &self.replica, output.traces);
                if let [complaint, more @ ..] = &output.complaints[..] {
                    tracing::warn!(service = self.service.name(), more = more.len(), ?complaint);
                }
                if summary.version != version {
                    tracing::info!(service = self.service.name(), virtual_peer = %id, version = summary.version, "upgraded");
                    // With that, a restart has no more need of the old version.
                    self.want_snapshot();
                }
            }
            Ok(Some(WorkResult::Read { answers, rest })) => {
                self.desk.cleared.handle_run(rest);
                desk::send_answers(shared, id, decided, answers);
            }
            Ok(Some(WorkResult::Jobs(jobs))) => self.duties.handle_jobs(shared, id, jobs),
            Ok(Some(WorkResult::Tried(result))) => {
                self.upgrader.handle_tried(shared.now, &self.replica, result)
            }
            Ok(Some(WorkResult::Encoded { snapshot, data, last })) => {
                self.migrate(shared, commons, |it, context| it.handle_encoded(context, snapshot, data, last));
            }
            Ok(Some(WorkResult::Loaded(_)) | None) => {}
            Err(Halt::Damaged(cause)) => {
                shared
                    .commands
                    .push(NodeAction::Stop(Fatal::damaged(format!("the state of virtual peer {id}"), cause)));
            }
            Err(halt) => self.halt(shared, commons, &halt),
        }
        if is_routine { News::Routine } else { News::Any }
    }

    fn halt(&mut self, shared: &mut Shared, commons: &mut Commons, cause: &Halt) {
        tracing::error!(
            service = self.service.name(),
            virtual_peer = %self.replica.id(),
            cause = cause.to_string(),
            "this peer has stopped serving a virtual peer; restart it with the program that the other members run"
        );
        self.halted = true;
        self.desk.close(shared, &self.replica);
        self.duties.resign(shared, self.replica.id());
        self.migrate(shared, commons, Migration::cancel_checkpoint);
        // The others then write to this copy, are told that it is absent, and replace it.
        self.enrolled.peers().for_each(|peer| shared.network.send(peer, Message::Recheck));
    }

    fn report(&self, shared: &Shared) -> ShardReport {
        let (configuration, is_degraded) = (self.replica.configuration(), self.is_degraded(shared));
        let Summary { version, installed, placement, unready, .. } = self.feed.summary();
        let is_failing = |member: &PeerId| is_degraded && self.working(shared).all(|it| it != *member);
        let failing: Vec<_> = self.members().filter(is_failing).map(|it| it.to_string()).collect();
        let warnings = [
            self.witness.divergence(&self.replica).or(self.upgrader.failure.as_ref()).cloned(),
            unready.as_ref().map(ToString::to_string),
            (!failing.is_empty()).then(|| format!("silent or catching up: {}", failing.join(" "))),
        ];
        let warnings = Vec::from_iter(warnings.into_iter().flatten());
        ShardReport {
            service: self.service.clone(),
            placement: placement.as_ref().map(|it| (it.clone(), is_in_place(shared, &configuration, it))),
            wanted: self.migration.wanted(configuration.members.len()),
            configuration,
            leader: self.replica.leader().map(|it| it.peer),
            state: if is_degraded { State::Degraded } else { State::Healthy },
            version: Some(*version),
            module: installed.as_ref().map(|installed| installed.module.hash.clone()),
            warning: (!warnings.is_empty()).then(|| warnings.join("; ")),
        }
    }

    /// Answers what can be answered and, as leader, logs what is waiting. Returns when to be called again.
    pub fn serve(&mut self, shared: &mut Shared, commons: &Commons) -> Option<Time> {
        let may_propose = !self.is_swamped(&commons.wal);
        for (caller, attempt) in self.desk.advance(shared, &mut self.replica, &self.feed) {
            let result = CallResult::Done(Ok(codec::encode(&self.report(shared)).into()));
            let (id, decided) = (self.replica.id(), self.replica.log().decided());
            desk::send_answers(shared, id, decided, [(caller, Answer { attempt, result })]);
        }
        let Self { replica, feed, desk, duties, upgrader, witness, .. } = self;
        duties.advance(shared, replica, feed);
        let (upgrade, upgrade_wake) = upgrader.advance(shared, replica, feed, &self.kind);
        if let Some(version) = upgrade {
            desk.log(shared, replica, vec![LeaderInput::Upgrade(version)], Vec::new());
        }
        if may_propose && replica.is_open() && !upgrader.holds_writes() && !desk.holds_writes(shared.now) {
            // They could not be synced any sooner, and meanwhile more will come to share their entry.
            if !commons.wal.is_committing() {
                desk.propose(shared, replica, feed, &mut duties.inputs, self.migration.room());
            }
            if duties.timer_due(shared, replica, feed) == Some(shared.now) {
                desk.log(shared, replica, Vec::new(), Vec::new());
            }
        }
        let waiting = (!duties.inputs.is_empty()).then_some(shared.now);
        [waiting, upgrade_wake, duties.timer_due(shared, replica, feed), witness.advance(shared, replica)]
            .into_iter()
            .flatten()
            .min()
    }
}
