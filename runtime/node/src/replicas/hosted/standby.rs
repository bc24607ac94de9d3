//! A member whose program may not be the one that ran the log.
//!
//! At an obstacle it is on *standby*: it still logs and votes, but runs nothing. It tells the leader, takes the snapshot
//! that it is offered, and leaves the leadership to members that can do more.

use std::time::Duration;

use momonga_base::{Format, PeerId, Time};
use momonga_migration::{CodeLimits, Migration};
use momonga_model::provenance::{Obstacle, ObstacleCause};

use super::HostedReplica;
use crate::{
    network::Network,
    replicas::{
        action::ReplicaEnv, code_switch::Phase, obstacles, resources::ReplicaResources,
        standby_state::Progress,
    },
    wire::{
        Message,
        standing::{AskStanding, Standing, Testimony},
    },
};

/// A member on standby reminds a leader that has not asked for this long.
const REMIND_AFTER: Duration = Duration::from_secs(2);
const OFFER_LAPSES_AFTER: Duration = Duration::from_secs(5);
/// It asks for a later snapshot once its log is as large as its last one, or so many times the peer's usual log.
const MAX_BACKLOG_FACTOR: u64 = 4;

// How long a member lets others campaign first. Each step is longer than an election takes.
/// It could lead, but would first have to ask around, or hand over.
const DELAY_IF_UNFIT: Duration = Duration::from_millis(300);
const DELAY_ON_STANDBY: Duration = Duration::from_millis(600);
const DELAY_AFTER_RESIGNING: Duration = Duration::from_millis(1500);

impl HostedReplica {
    /// A member on standby may, since somebody has to tell operators why the shard waits.
    pub(super) fn may_lead(&self) -> bool {
        self.applier.has_state(&self.replica) || self.applier.obstacle().is_some()
    }

    pub(super) fn campaign_delay(&self, env: &ReplicaEnv, resources: &ReplicaResources) -> Duration {
        let delay = if self.applier.obstacle().is_some() {
            DELAY_ON_STANDBY
        } else if resources.is_stopping()
            || self.first_doubt().is_some()
            || !self.can_run_logged_methods()
            || self.has_other_majority(env.network)
        {
            DELAY_IF_UNFIT
        } else {
            Duration::ZERO
        };
        delay + if env.now < self.standby.resigned_until { DELAY_AFTER_RESIGNING } else { Duration::ZERO }
    }

    pub(super) fn resign(&mut self, now: Time) {
        self.standby.resigned_until = now + DELAY_AFTER_RESIGNING * 2;
        self.replica.resign();
    }

    pub(super) fn can_run_logged_methods(&self) -> bool {
        let logged = self.applier.summary().methods.as_ref();
        logged.is_none_or(|logged| self.kind.methods(logged.version).is_some_and(|own| own.covers(logged)))
    }

    /// The first entry whose author may have acknowledged another outcome than the one here.
    fn first_doubt(&self) -> Option<u64> {
        self.applier.unconfirmed.foreign().find(|it| it.author.acknowledger.is_some()).map(|it| it.position())
    }

    /// The state is known to have the acknowledged outcome of every entry below this.
    pub(super) fn sound_to(&self) -> u64 {
        self.first_doubt().unwrap_or(self.applier.applied())
    }

    pub(super) fn code_limits(&self, now: Time, network: &Network) -> CodeLimits {
        let has_obstacle = self.applier.obstacle().is_some();
        let is_replaying = self.applier.applied() < self.applier.runner().replay_end
            || self
                .applier
                .unconfirmed
                .entries()
                .front()
                .is_some_and(|it| it.position() < self.applier.runner().replay_end);
        let is_wanted =
            |&(least, lapses): &(u64, Time)| has_obstacle && now < lapses && self.snapshot_position() < least;
        CodeLimits {
            is_standby: has_obstacle || matches!(self.switch.phase, Phase::Waiting(_)),
            wanted_snapshot: self.standby.wanted_snapshot.filter(is_wanted).map(|(least, _)| least),
            distrusts_snapshot: self.applier.distrusts(self.migration.snapshot()),
            keeps_log: has_obstacle || is_replaying && network.program.folder >= Format::SECOND,
            holds_members: network.program.folder >= Format::SECOND && !self.switch.is_verified
                || self.holds_for_split(),
            holds_learner: self.unlike_successor(network).is_some()
                && !self.switch.hand_over.as_ref().is_some_and(|hand_over| hand_over.is_done),
        }
    }

    /// The executor has met the obstacle that the applier now has.
    pub(super) fn enter_standby(&mut self, env: &mut ReplicaEnv, resources: &mut ReplicaResources) {
        let Some(obstacle) = self.applier.obstacle() else { return };
        let (service, id) = (self.service.name(), self.replica.id());
        let (cause, if_no_member_can) =
            (obstacles::describe(env.me().id, obstacle), obstacles::ways_out(service, env.me().id));
        const TEXT: &str = "this peer runs nothing of a virtual peer until a member hands over its state";
        match obstacle.cause {
            ObstacleCause::Diverged { .. } => {
                tracing::error!(service, virtual_peer = %id, cause, if_no_member_can, "{TEXT}")
            }
            ObstacleCause::ChangedMethod { .. } => {
                tracing::info!(service, virtual_peer = %id, cause, if_no_member_can, "{TEXT}")
            }
            ObstacleCause::Replayed | ObstacleCause::Unchecked => {}
        }
        (self.held_chunk, self.standby.wanted_snapshot) = (None, None);
        (self.standby.catch_up_to, self.switch.is_verified) = (None, false);
        self.jobs.resign(env, id);
        self.migrate(env, resources, Migration::cancel_checkpoint);
    }

    /// For a leader that stops while its shard waits. No snapshot may have the entries that are in doubt. But the build
    /// that has logged them may need one from just before, since it cannot run the earlier ones.
    pub(super) fn go_back_to_sound_state(&mut self, env: &mut ReplicaEnv, resources: &mut ReplicaResources) {
        if let (Phase::Waiting(_), None) = (&self.switch.phase, self.applier.obstacle())
            && let Some(position) = self.applier.unconfirmed.first_foreign()
            && position > self.snapshot_position()
        {
            let obstacle = Obstacle { position, cause: ObstacleCause::Unchecked };
            self.applier.rewind_to(env, obstacle, self.migration.snapshot());
            self.enter_standby(env, resources);
        }
    }

    pub(super) fn handle_ask_standing(
        &mut self,
        env: &mut ReplicaEnv,
        resources: &ReplicaResources,
        from: PeerId,
        ask: AskStanding,
    ) {
        self.standby.asked = Some((from, ask));
        self.standby.catch_up_to.get_or_insert(ask.decided);
        if let Some(obstacle) = self.applier.obstacle() {
            self.standby.catch_up_to = Some(ask.decided);
            if let Some(offer) = ask.offer.filter(|offer| *offer > obstacle.position) {
                // An earlier offer still stands, since that snapshot may be on its way.
                let least = offer.max(self.snapshot_position() + 1);
                let fetched = self.standby.wanted_snapshot.filter(|_| self.migration.is_fetching());
                self.standby.wanted_snapshot =
                    Some((fetched.map_or(least, |it| it.0), env.now + OFFER_LAPSES_AFTER));
                self.migration.fetch_from(env.now, from);
            }
        }
        self.tell_standing(env, resources, from);
    }

    /// Tells the leader what has changed. Returns when to be called again.
    pub(super) fn advance_standby(
        &mut self,
        env: &mut ReplicaEnv,
        resources: &ReplicaResources,
    ) -> Option<Time> {
        let (progress, told) = (self.progress(), self.standby.told);
        if progress.obstacle_at.is_none() && told.is_none() {
            return None;
        }
        let leader = self.replica.leader().map(|leader| leader.peer);
        let leader =
            leader.or(self.standby.asked.map(|(peer, _)| peer).filter(|_| !self.replica.is_member()));
        let leader = leader.filter(|peer| *peer != env.me().id)?;
        let is_due =
            |(told, at)| told != progress || progress.obstacle_at.is_some() && env.now - at >= REMIND_AFTER;
        if told.is_none_or(is_due) {
            self.tell_standing(env, resources, leader);
        }
        progress.obstacle_at.and(self.standby.told).map(|(_, at)| at + REMIND_AFTER)
    }

    /// Whether the leader waits to hear that this member has come further.
    pub(super) fn owes_standing(&self) -> bool {
        let is_open = |told: Progress| told.is_catching_up || told.obstacle_at.is_none() && !told.has_arrived;
        !self.replica.is_leading() && self.standby.told.is_some_and(|(told, _)| is_open(told))
    }

    pub(super) fn testimony(&self, resources: &ReplicaResources) -> Testimony {
        Testimony {
            acknowledged: self.acknowledged.clone(),
            complete_runs: resources.history.complete_runs.clone(),
        }
    }

    fn progress(&self) -> Progress {
        let catch_up_to = self.standby.catch_up_to.unwrap_or(0);
        Progress {
            // A leader that cannot run the log may have no snapshot to give, and must not wait for this member.
            is_catching_up: self.applier.is_catching_up(&self.replica, catch_up_to) && !self.is_state_lost(),
            obstacle_at: self.applier.obstacle().map(|obstacle| obstacle.position),
            has_arrived: self.standby.asked.is_none_or(|(_, ask)| self.sound_to() >= ask.decided),
        }
    }

    fn tell_standing(&mut self, env: &mut ReplicaEnv, resources: &ReplicaResources, leader: PeerId) {
        let (progress, ask) = (self.progress(), self.standby.asked.map(|(_, ask)| ask));
        let version = ask.map_or(self.applier.summary().version, |ask| ask.version);
        let log_bytes = env.settings.storage.log_bytes;
        let max_bytes = self.snapshot_bytes().clamp(log_bytes, log_bytes * MAX_BACKLOG_FACTOR);
        let standing = Standing {
            uptime: env.now - Time::ZERO,
            methods: self.kind.methods(version).cloned(),
            is_catching_up: progress.is_catching_up,
            sound_to: self.sound_to(),
            obstacle: self.applier.obstacle().cloned(),
            is_backlogged: self.unapplied_bytes() > max_bytes,
            testimony: ask.filter(|ask| ask.wants_testimony).map(|_| self.testimony(resources)),
        };
        self.standby.told = Some((progress, env.now));
        env.send(leader, Message::Standing(self.replica.id(), Box::new(standing)));
    }
}
