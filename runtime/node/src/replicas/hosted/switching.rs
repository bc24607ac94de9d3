//! A leader's decision whether its code may serve the shard, and the hand-over to members with other code.
//!
//! A hand-over holds writes, gets every outcome confirmed, logs the successors' methods, gives them the snapshot of that
//! position if they need it, and then passes the leadership on.

use std::{sync::Arc, time::Duration};

use momonga_base::{Format, PeerId, Time};
use momonga_model::{
    program::Build,
    provenance::{Author, Control, EntryTrailer, MethodList},
};

use super::HostedReplica;
use crate::{
    network::Network,
    replicas::{
        action::ReplicaEnv,
        code_switch::{CodeSwitch, HandOver, Phase},
        outcome_log::OutcomeLog,
        resources::ReplicaResources,
        successors::{self, Choice},
    },
};

/// A leader that does not serve looks again this often.
const LOOK_INTERVAL: Duration = Duration::from_millis(100);
/// Once one successor is ready, the others have this long. With a majority ready, the state is safe with the new code.
const OTHERS_PATIENCE: Duration = Duration::from_secs(10);
const TRANSFER_INTERVAL: Duration = Duration::from_millis(300);
/// After so many requests to take over, the leader resigns.
const MAX_TRANSFERS: u32 = 2;

impl HostedReplica {
    /// Whether it may log calls, if it leads.
    pub(super) fn is_serving(&self, network: &Network) -> bool {
        network.program.folder < Format::SECOND || self.switch.phase == Phase::Serving
    }

    /// Whether its state is the true one, and stays so while it leads.
    pub(super) fn may_read(&self, network: &Network) -> bool {
        self.is_serving(network) || self.switch.phase == Phase::HandingOver
    }

    /// Returns when to be called again.
    pub(super) fn advance_switch(
        &mut self,
        env: &mut ReplicaEnv,
        resources: &ReplicaResources,
    ) -> Option<Time> {
        let leader = self.replica.own_leadership().filter(|_| env.network.program.folder >= Format::SECOND);
        if leader != self.switch.leader {
            let barrier = self.replica.log().end();
            self.switch = CodeSwitch { leader, barrier, phase_since: env.now, ..CodeSwitch::default() };
            self.outcome_log = OutcomeLog::default();
        }
        leader?;
        self.choose_author(env.network, resources);
        if self.replica.is_open() {
            let phase = self.next_phase(env, resources);
            self.enter_phase(env.now, phase);
        }
        let look_due = match self.switch.phase {
            Phase::Settling | Phase::HandingOver => Some(env.now + LOOK_INTERVAL),
            Phase::Serving | Phase::Waiting(_) => None,
        };
        [look_due, self.tend_members(env), self.assess_code(env)].into_iter().flatten().min()
    }

    /// A reply may go before its digests are logged only if some member that survives this one could work them out.
    fn choose_author(&mut self, network: &Network, resources: &ReplicaResources) {
        let runner = self.applier.runner();
        let (alike, others): (Vec<_>, Vec<_>) =
            self.live_members(network).partition(|it| self.is_alike(network, *it));
        let may_acknowledge = others.is_empty() || alike.len() >= self.adopted.majority();
        let acknowledger = runner.run.filter(|_| may_acknowledge && !resources.is_stopping());
        self.outcome_log.author = Some(Author { build: runner.build, acknowledger });
        self.outcome_log.is_mixed = !others.is_empty();
    }

    fn enter_phase(&mut self, now: Time, phase: Phase) {
        if phase == self.switch.phase {
            return;
        }
        let (service, id) = (self.service.name(), self.replica.id());
        match &phase {
            Phase::Waiting(cause) => tracing::error!(service, virtual_peer = %id, "{cause}"),
            Phase::HandingOver => {
                tracing::info!(service, virtual_peer = %id, "handing over to members with other code")
            }
            Phase::Serving => self.switch.hand_over = None,
            Phase::Settling => {}
        }
        (self.switch.phase, self.switch.phase_since) = (phase, now);
        self.switch.standings.ask_at_once();
    }

    fn next_phase(&mut self, env: &mut ReplicaEnv, resources: &ReplicaResources) -> Phase {
        let barrier = self.switch.barrier;
        if self.replica.log().decided() < barrier || self.applier.is_catching_up(&self.replica, barrier) {
            return Phase::Settling;
        }
        if !self.switch.is_verified && !self.knows_the_time(env.network) {
            return Phase::Settling;
        }
        if !self.switch.is_verified
            && let Some(phase) = self.verify(env, resources)
        {
            return phase;
        }
        self.switch.is_verified = true;

        let (format, summary) = (env.network.program.folder, self.applier.summary());
        let own =
            self.kind.methods(summary.version).filter(|_| self.applier.runner().build != Build::ANY).cloned();
        if summary.format < format || summary.methods.is_none() && own.is_some() {
            return self.log_switch(env, own);
        }
        let (Some(own), Some(logged)) = (own, summary.methods.clone()) else { return Phase::Serving };
        let live = self.member_codes(env, &own);
        let Some(me) = live.iter().find(|member| member.peer == env.me().id) else { return Phase::Settling };
        let choice = match self.sole_successor(env.network) {
            Some(learner) => Choice::HandOver(vec![learner], None),
            None => successors::choose(me, &own, &logged, &live, self.members().count()),
        };
        self.switch.health.is_outvoted = matches!(choice, Choice::HandOver(..));
        match choice {
            Choice::Stay(methods) if methods == logged => Phase::Serving,
            Choice::Stay(methods) => self.log_switch(env, Some(methods)),
            Choice::HandOver(successors, methods) => {
                self.hand_over(env, successors, methods.filter(|it| *it != logged))
            }
        }
    }

    /// A leader stamps nothing before a majority's clocks agree, or it has heard those of all who run.
    fn knows_the_time(&self, network: &Network) -> bool {
        let is_known = |peer: &PeerId| *peer == network.me().id || network.clocks.knows(*peer);
        let agreeing = self.members().filter(is_known).filter(|peer| network.clock_error(*peer).is_none());
        let majority = self.adopted.majority();
        agreeing.count() >= majority
            || self.members().filter(is_known).count() >= majority
                && self.live_members(network).all(|peer| is_known(&peer))
    }

    fn log_switch(&mut self, env: &mut ReplicaEnv, methods: Option<Arc<MethodList>>) -> Phase {
        let control = Control::Switch { format: env.network.program.folder, methods };
        if let Some(trailer) = self.outcome_log.trailer(&self.applier.unconfirmed, Some(control)) {
            self.log_barrier(env, trailer);
        }
        Phase::Settling
    }

    /// The entry carries the digests that are due.
    pub(super) fn log_control(&mut self, env: &mut ReplicaEnv, control: Control) {
        let trailer = self.outcome_log.trailer(&self.applier.unconfirmed, Some(control));
        self.proposer.log(env, &mut self.replica, Vec::new(), Vec::new(), trailer);
    }

    /// Logs a control entry, and decides nothing more until that has run.
    pub(super) fn log_barrier(&mut self, env: &mut ReplicaEnv, trailer: EntryTrailer) {
        self.proposer.log(env, &mut self.replica, Vec::new(), Vec::new(), Some(trailer));
        self.switch.barrier = self.replica.log().end();
    }

    /// The version of the actor has changed at the end of the log, and with it the methods.
    pub(super) fn settle_again(&mut self, now: Time) {
        if self.switch.leader.is_some() {
            (self.switch.barrier, self.fast_path) = (self.replica.log().end(), None);
            self.enter_phase(now, Phase::Settling);
        }
    }

    /// `methods` are the successors', unless the log names them already.
    fn hand_over(
        &mut self,
        env: &mut ReplicaEnv,
        successors: Vec<PeerId>,
        methods: Option<Arc<MethodList>>,
    ) -> Phase {
        let standing = |peer: &PeerId| self.switch.standings.get(env.network, *peer);
        let is_known = |peer| standing(peer).is_some_and(|it| !it.is_catching_up && it.methods.is_some());
        if self.switch.hand_over.is_none() && (successors.is_empty() || !successors.iter().all(is_known)) {
            // Writes go on while a member that has just started loads its state.
            return if self.can_run_logged_methods() { Phase::Serving } else { Phase::Settling };
        }
        let end = self.replica.log().end();
        let is_drained = self.applier.applied() == end;
        let is_logged = methods.is_none() && self.switch.hand_over.as_ref().is_some_and(|it| it.is_logged);
        let is_final = is_logged && self.is_all_confirmed();
        let is_ready = |peer: &&PeerId| {
            is_final && standing(peer).is_some_and(|it| it.obstacle.is_none() && it.sound_to >= end)
        };
        let ready = Vec::from_iter(successors.iter().filter(is_ready).copied());

        let last = self.switch.hand_over.take();
        let first_ready =
            ready.first().map(|_| last.as_ref().and_then(|it| it.first_ready).unwrap_or(env.now));
        let is_done = first_ready.is_some_and(|since| {
            ready.len() >= successors.len().min(self.adopted.majority()) || env.now - since > OTHERS_PATIENCE
        });
        let position = is_final.then_some(end);
        if position.is_some() && position != last.and_then(|it| it.position) {
            self.switch.standings.ask_at_once();
            // Its probes tell the members that all is decided.
            self.replica.request_read_index();
        }
        if is_drained && !is_logged {
            let methods = methods.or_else(|| self.applier.summary().methods.clone());
            self.log_control(env, Control::HandOver { methods });
        }
        if let Some(successor) = env.rng.choice(ready).filter(|peer| is_done && self.has_member(*peer)) {
            self.pass_leadership(env, successor);
        }
        self.switch.hand_over =
            Some(HandOver { successors, is_logged: is_logged || is_drained, position, first_ready, is_done });
        Phase::HandingOver
    }

    /// Whether the whole log has run here, and holds the digests of all that.
    fn is_all_confirmed(&self) -> bool {
        self.applier.applied() == self.replica.log().end() && self.applier.unconfirmed.entries().is_empty()
    }

    /// To be called until it has worked.
    pub(super) fn pass_leadership(&mut self, env: &ReplicaEnv, successor: PeerId) {
        let (count, due) = self.switch.transfers;
        if env.now >= due {
            self.switch.transfers = (count + 1, env.now + TRANSFER_INTERVAL);
            self.step_down(env, (count < MAX_TRANSFERS).then_some(successor));
        }
    }

    /// For a peer that stops. A member of another build can take over only once all outcomes are confirmed.
    pub fn leave_leadership(&mut self, env: &ReplicaEnv, successor: PeerId) {
        if !self.switch.is_verified || self.is_all_confirmed() || self.is_alike(env.network, successor) {
            self.step_down(env, Some(successor));
        }
    }

    /// A member takes over on request only while all work. Otherwise it takes an election, which the fittest wins.
    fn step_down(&mut self, env: &ReplicaEnv, successor: Option<PeerId>) {
        match successor.filter(|_| self.live_members(env.network).eq(self.members())) {
            Some(successor) => self.replica.transfer_leadership(successor),
            None => self.resign(env.now),
        }
    }
}
