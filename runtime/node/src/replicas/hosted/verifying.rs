//! Finds out whether a new leader's state has every outcome that was acknowledged.
//!
//! It has, if the log confirms each entry, or this build has run it before, or nobody can have replied to it. For the
//! last entries of a leader that was killed, that leader's *testimony* settles it: the digests in its file.

use std::time::Duration;

use momonga_base::{PeerId, planted};
use momonga_consensus::Entry;
use momonga_executor::RanEntry;
use momonga_model::{
    entry,
    entry::Command,
    provenance::{Author, Control, EntryDigests, EntryTrailer, ObstacleCause, PeerRun},
};

use super::HostedReplica;
use crate::{
    network::Network,
    replicas::{action::ReplicaEnv, code_switch::Phase, obstacles, resources::ReplicaResources},
    wire::standing::Testimony,
};

/// A leader that can do without a testimony waits this long for one.
const TESTIMONY_PATIENCE: Duration = Duration::from_millis(500);
/// A shard counts as waiting only after this long. A member that can run it may be just starting.
const WAITING_AFTER: Duration = Duration::from_millis(300);

impl HostedReplica {
    /// `None` once the state is verified. The log has been run as far as it can be.
    pub(super) fn verify(&mut self, env: &mut ReplicaEnv, resources: &ReplicaResources) -> Option<Phase> {
        if std::mem::take(&mut self.switch.has_logged_replay) {
            self.applier.accept_replay(self.switch.barrier);
            self.applier.advance(env, &self.replica, self.migration.snapshot());
            return Some(Phase::Settling);
        }
        if let Some(position) = self.unshared_replay(env.network) {
            self.wants_snapshot = self.wants_snapshot.max(position);
            return Some(Phase::Settling);
        }
        if self.applier.obstacle().is_none() && planted("lead-without-a-testimony") {
            return None;
        }
        if self.applier.obstacle().is_none() && self.take_testimony(env, resources) {
            return Some(Phase::Settling);
        }
        let cause = self.cause_of_doubt(env, resources)?;
        Some(self.seek_help(env, resources, &cause))
    }

    /// The end of this member's replay, until a majority has its snapshot. No program can derive that state from the log.
    pub(super) fn unshared_replay(&self, network: &Network) -> Option<u64> {
        let position = self.applier.runner().accepts_below;
        let has_it = |peer: &PeerId| {
            self.switch.standings.get(network, *peer).is_some_and(|it| it.sound_to >= position)
        };
        let is_open = self.applier.obstacle().is_none() && self.applier.summary().confirmed < position;
        let is_shared = || {
            self.snapshot_position() >= position
                && self.members().filter(has_it).count() + 1 >= self.adopted.majority()
        };
        (is_open && !is_shared()).then_some(position)
    }

    /// The peer that may have acknowledged entries that are unconfirmed here, unless that was this very run.
    pub(super) fn witness(&self) -> Option<PeerId> {
        let run = self.applier.unconfirmed.entries().front()?.author.acknowledger?;
        (Some(run) != self.applier.runner().run).then_some(run.peer)
    }

    /// Logs the witness's digests, so that every member compares them. Returns whether there is that to wait for.
    fn take_testimony(&mut self, env: &mut ReplicaEnv, resources: &ReplicaResources) -> bool {
        let entries = self.applier.unconfirmed.entries();
        let Some(run) = entries.iter().find_map(|entry| entry.author.acknowledger) else { return false };
        let mut digests = Vec::new();
        if entries.front().is_some_and(|entry| entry.author.acknowledger.is_none()) {
            // Every later reply has waited for this entry's digests, so nobody has been told one. A testimony would
            // rest on the witness's outcome of it, and no build could run a log with both.
            digests.extend(entries.iter().map(|entry| entry.digests.clone()));
        } else if self.witness().is_some() {
            let Some(Testimony { acknowledged, .. }) = self.testimony_of(env, resources, run.peer) else {
                // Even with one build, an actor that is not deterministic may have told another outcome.
                return self.live_members(env.network).any(|peer| peer == run.peer)
                    && self.switch.phase == Phase::Settling
                    && self.switch.phase_age(env.now) < TESTIMONY_PATIENCE;
            };
            let confirmed = self.applier.summary().confirmed;
            let told = acknowledged.digests.into_iter().filter(|told| told.position >= confirmed);
            let is_for = |(told, entry): &(EntryDigests, &RanEntry)| {
                told.position == entry.position()
                    && entry.author.acknowledger
                        == Some(PeerRun { incarnation: acknowledged.incarnation, ..run })
            };
            digests.extend(told.zip(entries).take_while(is_for).map(|(told, _)| told));
        }
        let Some(author) = self.outcome_log.author.filter(|_| !digests.is_empty()) else { return false };
        self.log_barrier(env, EntryTrailer { author, digests, control: Some(Control::Confirm) });
        true
    }

    fn testimony_of(
        &self,
        env: &ReplicaEnv,
        resources: &ReplicaResources,
        peer: PeerId,
    ) -> Option<Testimony> {
        if peer == env.me().id {
            return Some(self.testimony(resources));
        }
        self.switch.standings.get(env.network, peer)?.testimony.clone()
    }

    /// For an entry whose digests are not in the log.
    fn may_be_acknowledged(
        &self,
        env: &ReplicaEnv,
        resources: &ReplicaResources,
        author: Author,
        position: u64,
    ) -> bool {
        author.acknowledger.is_some_and(|run| {
            self.testimony_of(env, resources, run.peer).is_none_or(|it| !it.denies(run.incarnation, position))
        })
    }

    fn cause_of_doubt(&self, env: &ReplicaEnv, resources: &ReplicaResources) -> Option<String> {
        if let Some(obstacle) = self.applier.obstacle() {
            return Some(obstacles::describe(env.me().id, obstacle));
        }
        let is_doubtful = |it: &&RanEntry| self.may_be_acknowledged(env, resources, it.author, it.position());
        let doubtful = self.applier.unconfirmed.foreign().find(is_doubtful)?;
        let method = self.method_called_at(doubtful.position());
        Some(obstacles::describe_unknown_outcomes(doubtful.author.acknowledger?.peer, method.as_deref()))
    }

    fn method_called_at(&self, position: u64) -> Option<String> {
        let log = self.replica.log();
        let Entry::Data(bytes) = log.entries(position, position + 1).next()? else { return None };
        let (data, _) = entry::decode(bytes).ok()?;
        data.writes.iter().flat_map(|writes| &writes.writes).find_map(|write| match &write.command {
            Command::Call(call) => Some(call.method.to_owned()),
            _ => None,
        })
    }

    /// Makes way for a member that has come further. Failing that it replays the log itself, if that is safe or an
    /// operator has said so.
    fn seek_help(&mut self, env: &mut ReplicaEnv, resources: &ReplicaResources, cause: &str) -> Phase {
        let others = Vec::from_iter(self.live_members(env.network).filter(|peer| *peer != env.me().id));
        let known = |peer: &PeerId| {
            let standing = self.switch.standings.get(env.network, *peer)?;
            (!standing.is_catching_up && standing.testimony.is_some()).then_some((standing.sound_to, *peer))
        };
        let Some(sound_to) = others.iter().map(known).collect::<Option<Vec<_>>>() else {
            return Phase::Settling;
        };
        if let Some((_, best)) =
            sound_to.into_iter().max().filter(|(sound_to, _)| *sound_to > self.sound_to())
        {
            self.pass_leadership(env, best);
            return Phase::Settling;
        }
        let is_accepted = std::mem::take(&mut self.switch.is_replay_accepted);
        if is_accepted || self.is_rest_unacknowledged(env, resources) {
            let author = Author { build: self.applier.runner().build, acknowledger: None };
            self.log_barrier(
                env,
                EntryTrailer { author, digests: Vec::new(), control: Some(Control::Replayed) },
            );
            self.switch.has_logged_replay = true;
            return Phase::Settling;
        }
        if self.switch.phase == Phase::Settling && self.switch.phase_age(env.now) < WAITING_AFTER {
            return Phase::Settling;
        }
        let name = self.service.name();
        Phase::Waiting(format!(
            "{name:?} waits, with its data whole: {cause}; {}",
            obstacles::ways_out(name, env.me().id)
        ))
    }

    /// Whether nobody can have told the outcome of any entry that this state lacks. A leader that stops leaves such
    /// entries, if its members have stopped just before it.
    fn is_rest_unacknowledged(&self, env: &ReplicaEnv, resources: &ReplicaResources) -> bool {
        let (log, from) = (self.replica.log(), self.sound_to());
        let is_intact = |cause| !matches!(cause, &ObstacleCause::Diverged { .. } | &ObstacleCause::Unchecked);
        if from < log.start() || !self.applier.obstacle().is_some_and(|obstacle| is_intact(&obstacle.cause)) {
            return false;
        }
        (from..).zip(log.entries(from, log.end())).all(|(position, logged)| {
            let Entry::Data(bytes) = logged else { return true };
            let Ok((_, Some(EntryTrailer { author, digests, control }))) = entry::decode(bytes) else {
                return false;
            };
            digests.iter().all(|digests| digests.position < from)
                && (control.is_some() || !self.may_be_acknowledged(env, resources, author, position))
        })
    }
}
