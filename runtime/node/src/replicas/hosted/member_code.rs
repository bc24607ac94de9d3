//! What a leader knows of its members' code: it asks them, gives a snapshot to those on standby, and sums up.

use std::{sync::Arc, time::Duration};

use momonga_base::{Format, PeerId, Time};
use momonga_model::{
    program::Build,
    provenance::{MethodList, Obstacle, ObstacleCause, PeerRun},
};

use super::HostedReplica;
use crate::{
    network::Network,
    replicas::{
        action::ReplicaEnv, code_switch::Phase, obstacles, standings::Urgency, successors::MemberCode,
    },
    wire::{
        Message,
        standing::{AskStanding, Standing},
    },
};

/// A repair takes only a moment, but an actor that is not deterministic should not pass unseen.
const DEGRADED_AFTER_FINDING: Duration = Duration::from_secs(10);

impl HostedReplica {
    /// The members that answer, and have their replicas. This one is among them.
    pub(super) fn live_members<'a>(&'a self, network: &'a Network) -> impl Iterator<Item = PeerId> + 'a {
        let is_live = |(index, peer): &(usize, PeerId)| {
            network.detector.is_live(*peer) && !self.replica.is_lost(*index)
        };
        self.members().enumerate().filter(is_live).map(|(_, peer)| peer)
    }

    /// As far as it matters to this shard. A peer that has not been heard from counts as having this one.
    fn build_of(&self, network: &Network, peer: PeerId) -> Build {
        let own = self.applier.runner().build;
        let matters = own != Build::ANY && network.program.folder >= Format::SECOND;
        network.program_of(peer).and_then(|program| program.build).filter(|_| matters).unwrap_or(own)
    }

    pub(super) fn is_alike(&self, network: &Network, peer: PeerId) -> bool {
        self.build_of(network, peer) == self.applier.runner().build
    }

    fn has_majority(&self, network: &Network, build: Build) -> bool {
        self.members().filter(|peer| self.build_of(network, *peer) == build).count()
            >= self.adopted.majority()
    }

    /// Whether most members had one other build when they were last heard from.
    pub(super) fn has_other_majority(&self, network: &Network) -> bool {
        let mut others = self.members().filter(|peer| !self.is_alike(network, *peer));
        others.any(|peer| self.has_majority(network, self.build_of(network, peer)))
    }

    /// As leader: whether this other member could serve in its place, and would not have to hand back.
    pub fn may_follow_as_leader(&self, network: &Network, peer: PeerId) -> bool {
        let is_in_minority =
            !self.is_alike(network, peer) && self.has_majority(network, self.applier.runner().build);
        let has_room = network.disks.room_of(peer) >= network.disks.room_of(network.me().id);
        peer != network.me().id && !is_in_minority && has_room && self.runs(network, peer) == Some(true)
    }

    /// Whether the member can run the log. `None` while it has yet to find out, or to say.
    fn runs(&self, network: &Network, peer: PeerId) -> Option<bool> {
        let Some(standing) = self.switch.standings.get(network, peer) else {
            return self.is_alike(network, peer).then_some(true);
        };
        (!standing.is_catching_up).then(|| standing.obstacle.is_none() && self.has_logged_methods(standing))
    }

    fn has_logged_methods(&self, standing: &Standing) -> bool {
        let logged = self.applier.summary().methods.as_ref();
        logged.is_none_or(|logged| standing.methods.as_ref().is_some_and(|methods| methods.covers(logged)))
    }

    /// The learner of another build that a sole member moves to, and whether it has caught up once. Nobody will be left
    /// to help it, so it needs a hand-over.
    pub(super) fn unlike_successor(&self, network: &Network) -> Option<(PeerId, bool)> {
        self.migration
            .successor()
            .filter(|(peer, _)| self.members().count() == 1 && !self.is_alike(network, *peer))
    }

    pub(super) fn sole_successor(&self, network: &Network) -> Option<PeerId> {
        self.unlike_successor(network).filter(|(_, has_caught_up)| *has_caught_up).map(|(peer, _)| peer)
    }

    pub(super) fn member_codes(&self, env: &ReplicaEnv, own: &Arc<MethodList>) -> Vec<MemberCode> {
        let (network, standings) = (env.network, &self.switch.standings);
        let code = |peer| {
            let told = standings.get(network, peer).and_then(|it| it.methods.clone());
            MemberCode {
                peer,
                build: self.build_of(network, peer),
                methods: if self.is_alike(network, peer) {
                    Some(own.clone())
                } else {
                    told.filter(|it| it.version == own.version)
                },
                uptime: if peer == env.me().id {
                    Some(env.now - Time::ZERO)
                } else {
                    standings.uptime(env.now, network, peer)
                },
            }
        };
        self.live_members(network).map(code).collect()
    }

    pub(super) fn handle_standing(&mut self, env: &ReplicaEnv, from: PeerId, standing: Standing) {
        let is_concerned = self.has_member(from) || self.sole_successor(env.network) == Some(from);
        if self.switch.leader.is_none() || !is_concerned {
            return;
        }
        if let Some(finding) = standing.obstacle.as_ref().and_then(|it| obstacles::nondeterminism(from, it)) {
            if self.switch.health.finding.is_none() {
                tracing::error!(service = self.service.name(), virtual_peer = %self.replica.id(), "{finding}");
            }
            self.switch.health.finding = Some((finding, env.now));
        }
        let differs =
            |it: &&Obstacle| matches!(it.cause, ObstacleCause::Diverged { builds_differ: true, .. });
        if let Some((obstacle, contact)) =
            standing.obstacle.as_ref().filter(differs).zip(env.network.contact(from))
            && !self.is_alike(env.network, from)
        {
            let run = PeerRun { peer: from, incarnation: contact.incarnation };
            self.switch.health.difference = Some((obstacles::describe(from, obstacle), run));
        }
        self.switch.standings.handle(env.now, env.network, from, standing);
    }

    /// Plans repairs, and asks the members whose standing is open. Returns when to be called again.
    pub(super) fn tend_members(&mut self, env: &mut ReplicaEnv) -> Option<Time> {
        let (network, me) = (env.network, env.me().id);
        let others =
            self.live_members(network).filter(|peer| *peer != me).chain(self.sole_successor(network));
        let mut others = Vec::from_iter(others);
        others.iter().for_each(|peer| self.plan_repair(env.now, network, *peer));
        others.retain(|peer| self.is_unsettled(network, *peer));
        if others.is_empty() {
            self.switch.standings.ask_at_once();
            return None;
        }
        let (is_due, next_due) = self.switch.standings.poll_ask(env.now);
        for peer in others {
            let offer = self.switch.standings.offer(peer, self.snapshot_position());
            if self.switch.standings.note_offer(peer, offer) || is_due {
                let (version, decided) = (self.applier.summary().version, self.replica.log().decided());
                let ask = AskStanding { version, decided, wants_testimony: !self.switch.is_verified, offer };
                env.send(peer, Message::AskStanding(self.replica.id(), ask));
            }
        }
        Some(next_due)
    }

    fn is_unsettled(&self, network: &Network, peer: PeerId) -> bool {
        let switch = &self.switch;
        let is_in_doubt = self.applier.obstacle().is_some()
            || self.applier.unconfirmed.first_foreign().is_some()
            || self.unshared_replay(network).is_some();
        if !switch.is_verified && (is_in_doubt || self.witness() == Some(peer)) || switch.hand_over.is_some()
        {
            return true;
        }
        match switch.standings.get(network, peer) {
            None => {
                self.outcome_log.is_mixed || !self.is_alike(network, peer) || !self.can_run_logged_methods()
            }
            Some(standing) => {
                let version = self.applier.summary().version;
                standing.is_catching_up
                    || standing.obstacle.is_some()
                    || standing.methods.as_ref().is_some_and(|methods| methods.version != version)
            }
        }
    }

    /// A member on standby gets a snapshot if it could go on from there, or to let go of its log.
    fn plan_repair(&mut self, now: Time, network: &Network, peer: PeerId) {
        let Some(standing) = self.switch.standings.get(network, peer) else { return };
        let hand_over = self.switch.hand_over.as_ref().filter(|it| it.successors.contains(&peer));
        let replay_end = self.unshared_replay(network);
        let (position, urgency) = match (hand_over, &self.switch.phase) {
            (Some(hand_over), _) => (hand_over.position, Urgency::Exact),
            // Its program may be able to run what this one cannot.
            (_, Phase::Waiting(_)) => {
                (Some(self.applier.applied()).filter(|it| *it == self.sound_to()), Urgency::Exact)
            }
            _ if replay_end.is_some() => (replay_end, Urgency::Exact),
            _ if !self.switch.is_verified => (None, Urgency::Paced),
            _ if standing.is_backlogged => (Some(self.applier.applied()), Urgency::Now),
            _ if self.has_logged_methods(standing) => (Some(self.applier.applied()), Urgency::Paced),
            _ => (None, Urgency::Paced),
        };
        let planned =
            position.and_then(|position| self.switch.standings.plan_repair(now, peer, position, urgency));
        self.wants_snapshot = self.wants_snapshot.max(planned.unwrap_or(0));
    }

    /// Sums up for `status`. Returns when to be called again.
    pub(super) fn assess_code(&mut self, env: &ReplicaEnv) -> Option<Time> {
        let (network, size) = (env.network, self.members().count());
        let live = Vec::from_iter(self.live_members(network).map(|peer| (peer, self.runs(network, peer))));
        let standby =
            Vec::from_iter(live.iter().filter(|(_, runs)| *runs == Some(false)).map(|(peer, _)| *peer));
        let finding_ends =
            self.switch.health.finding.as_ref().map(|(_, seen)| *seen + DEGRADED_AFTER_FINDING);
        let finding_ends = finding_ends.filter(|ends| env.now < *ends);
        let is_degraded = self.switch.is_under_way()
            || finding_ends.is_some()
            || live.iter().any(|(_, runs)| runs.is_none())
            || standby.len() * 2 > size
            || standby.iter().any(|peer| self.is_alike(network, *peer));

        let others = live.iter().filter(|(peer, _)| !self.is_alike(network, *peer)).count();
        let switch = match others {
            _ if self.switch.health.is_outvoted => {
                Some("handing over to the members with other code".to_owned())
            }
            0 => None,
            _ if self.has_majority(network, self.applier.runner().build) || !standby.is_empty() => Some(
                format!("another build is on {others} of {size} members, and takes over once it is on most"),
            ),
            _ => None,
        };
        let health = &mut self.switch.health;
        (health.is_degraded, health.standby, health.switch) = (is_degraded, standby, switch);
        health
            .difference
            .take_if(|(_, run)| network.contact(run.peer).is_none_or(|it| it.incarnation != run.incarnation));
        finding_ends
    }
}
